"""Paths as a few event times, for models in which nobody returns to an earlier state."""
