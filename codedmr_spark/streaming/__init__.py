"""The Hadoop Streaming front end. `runner.run_job` is the way in."""
