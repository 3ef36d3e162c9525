"""What the front ends share of records and frames: pickling, compressing, sealing, routing and spilling."""
