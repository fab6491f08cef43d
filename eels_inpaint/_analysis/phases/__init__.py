"""What a sample is made of: how many phases it has, their spectra, their maps and their elements."""
