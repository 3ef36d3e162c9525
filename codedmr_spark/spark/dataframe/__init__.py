"""The front end for DataFrames."""
