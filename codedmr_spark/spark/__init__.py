"""The coded shuffle as Spark sees it: transforms, tasks, settings and reports."""
