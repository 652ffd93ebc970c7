"""The only place where the likelihood meets NumPyro's handlers."""
