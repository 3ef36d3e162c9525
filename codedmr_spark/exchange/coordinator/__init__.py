"""What one agent decides for all: the version of each split, and who sends what."""
