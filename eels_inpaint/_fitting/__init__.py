"""Between files and numbers: check a call, run the reconstruction, and keep its result as a `FitState`."""
