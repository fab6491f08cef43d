"""From a file or a signal to an acquisition; Dask chunks."""
