"""What a fit shows, as signals."""
