"""From a file to a HyperSpy signal."""
