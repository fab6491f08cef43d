"""Ionisation cross-sections of EELS edges.

- `atom.py` solves the free atom for its bound and continuum states.
- `bethe.py` turns those into oscillator strengths, and integrates them over the spectrometer's aperture.
- `shells.py` lists the edges of each element, and adapts the free atom's cross-section to a solid.
- `tables.py` chooses between that calculation, exspy's tables, and a file that was calculated beforehand.
"""
