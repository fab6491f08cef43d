"""From measured spectra to a few coefficients each: spikes, noise model, PCA and rank."""
