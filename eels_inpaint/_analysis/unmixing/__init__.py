"""VCA, SISAL and SUNSAL, on plain arrays."""
