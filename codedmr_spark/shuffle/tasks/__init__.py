"""What runs in a Python worker."""
