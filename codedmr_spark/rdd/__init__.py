"""The front end for RDDs."""
