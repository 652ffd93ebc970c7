"""Questions put to a fitted model: hidden states, forecasts, checks and surfaces."""
