"""The account of every shuffle, and its reports, summaries and figures in Spark's UI."""
