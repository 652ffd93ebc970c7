"""Tables of test results, turned into the arrays a model observes."""

from numpyro_simba.data.panel import Panel
from numpyro_simba.data.read import read_panel
from numpyro_simba.data.stays import read_stays

__all__ = ["Panel", "read_panel", "read_stays"]
