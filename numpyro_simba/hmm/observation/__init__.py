"""How likely each observed value is in each state."""
