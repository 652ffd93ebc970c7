"""Fitting a NumPyro model that holds the factor, and everything asked of it afterwards."""
