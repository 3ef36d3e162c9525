"""Records to frames and back: bucketing, pickling, compressing, grouping, sorting and spilling."""
