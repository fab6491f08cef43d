"""The formats that results are saved in."""
