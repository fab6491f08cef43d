"""Read: from a file or a signal to an `Acquisition`, and from results back to files."""
