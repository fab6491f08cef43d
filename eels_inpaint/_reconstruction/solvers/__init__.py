"""Spatial solvers: from coefficients at the measured pixels to full maps."""
