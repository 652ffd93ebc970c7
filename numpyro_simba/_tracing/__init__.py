"""JAX plumbing shared by every room. Knows nothing of hidden Markov models."""
