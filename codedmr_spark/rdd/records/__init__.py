"""Python records into frames and back: bucketing, grouping and sorting, within a memory limit."""
