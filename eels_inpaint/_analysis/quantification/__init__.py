"""From spectra to atomic per cent. The steps, in their order:

- `amounts.py` chooses the edges to model, and decides which elements are detected.
- `model.py` cuts the energy range into segments, and fits each pixel.
- `segment.py` is the weighted least-squares fit of one segment.
- `systematic.py` gives the errors of that model.
- `percent.py` turns the amounts into atomic per cent, and `standards.py` calibrates them.
"""
