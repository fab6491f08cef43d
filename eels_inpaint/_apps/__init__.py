"""Present: the command, the panel and the report."""
