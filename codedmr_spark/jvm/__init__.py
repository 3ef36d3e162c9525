"""What the front ends share of Spark's internals: Janino, Py4J helpers, lineage and pinning."""
