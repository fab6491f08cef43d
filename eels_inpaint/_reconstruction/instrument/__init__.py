"""Drift, lag, beam current, energy shift and afterglow: found from the scan itself, and undone."""
