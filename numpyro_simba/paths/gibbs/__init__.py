"""Individual forward filtering and backward sampling, where every contact is listed."""
