"""Records to frames and back: bucketing, pickling, compressing, sealing, grouping, sorting and spilling."""
