"""What a model is: states, mixing, transitions, emissions and simulation."""
