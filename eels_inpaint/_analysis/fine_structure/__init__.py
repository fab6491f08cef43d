"""What the shape of an edge tells: peaks, ratios, white lines and the shares of reference spectra."""
