"""A NumPyro model as a function of one vector: its sites, their space, and the objective."""
