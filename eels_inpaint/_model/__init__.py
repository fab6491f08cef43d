"""From measured spectra to factors and their errors, and the warnings about them."""
