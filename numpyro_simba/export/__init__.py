"""Labelled arrays and ArviZ data."""
