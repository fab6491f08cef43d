"""The errors of a fit, and how they propagate into any linear functional of its cube."""
