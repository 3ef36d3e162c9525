"""The mathematics of Coded MapReduce. Pure: no Spark, sockets or files."""
