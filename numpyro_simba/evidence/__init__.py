"""The likelihood with the paths summed out, and then the parameters. Start at `annealing.py`."""
