"""Point estimates: where to start, ascent, and roots of a simulated score."""
