"""Spatial solvers: from the coefficients at the measured pixels to full maps.

`base.py` says what a solver takes and returns, and `methods.py` lists them. `gp/` is the default.
"""
