"""What the driver does about lost, replaced and unwanted output of a map."""
