"""From a call to a fit, and the file of a fit."""
