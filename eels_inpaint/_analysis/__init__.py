"""The fit and its views, and the analyses that are built on it."""
