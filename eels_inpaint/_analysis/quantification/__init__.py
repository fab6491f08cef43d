"""From spectra to atomic per cent: `amounts.py` has the steps in their order."""
