"""From pressures and rates to the probabilities of one step."""
