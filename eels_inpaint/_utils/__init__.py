"""What every layer shares: types, warnings, limits, threads and atomic files."""
