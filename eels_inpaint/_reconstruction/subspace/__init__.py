"""From measured spectra to a few coefficients each. `pca.py` has the model and the order of the steps."""
