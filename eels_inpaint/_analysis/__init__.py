"""Analyse: from a fitted cube to numbers, on plain arrays."""
