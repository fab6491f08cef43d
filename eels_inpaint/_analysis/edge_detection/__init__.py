"""Finding the edges in spectra, and naming them."""
