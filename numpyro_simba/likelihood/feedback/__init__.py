"""How likely the moves of the others would have been, had a block been in another state."""
