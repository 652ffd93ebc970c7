"""The composite likelihood in pure JAX. `recursion` is the place to start reading."""
