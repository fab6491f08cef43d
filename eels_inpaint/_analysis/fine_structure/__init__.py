"""What the shape of an edge tells: peaks, ratios and shares of references."""
