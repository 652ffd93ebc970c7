"""From tables of values to a panel's arrays."""
