"""Intervals and tests from the Godambe information."""
