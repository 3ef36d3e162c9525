"""The front end for SQL and DataFrames."""
