"""The shuffle's every use of a private part of Spark. It is tested on the oldest and newest supported PySpark."""
