"""Reading signals, placing their spectra on a grid, and saving; Dask chunks."""
