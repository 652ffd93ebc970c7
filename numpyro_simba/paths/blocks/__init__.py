"""Metropolis-Hastings sweeps for any model: a block of individuals at a time."""
