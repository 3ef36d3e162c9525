"""Races against Spark's own shuffle, and the figures that show them."""
