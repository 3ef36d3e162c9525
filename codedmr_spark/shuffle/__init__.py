"""One coded shuffle: how it is planned, its tasks, its recovery and its report."""
