"""Atoms, cross-sections, backgrounds, edges and thickness, on plain arrays."""
