"""Tables of test results, turned into the arrays a model observes."""

from numpyro_simba.data.panel import Panel
from numpyro_simba.data.read import read_panel

__all__ = ["Panel", "read_panel"]
