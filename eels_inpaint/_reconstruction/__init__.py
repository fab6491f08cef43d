"""Reconstruct: from measured spectra to a few maps times a few spectra, with their errors.

It works on plain arrays. `pipeline.py` has the whole way.
"""
