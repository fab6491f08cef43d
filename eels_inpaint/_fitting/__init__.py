"""Between reading and reconstruction: from a signal and its options to the state of a fit, and its file."""
