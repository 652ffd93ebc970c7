"""Tables of test results, turned into the arrays a model observes."""

from .panel import Panel
from .read import read_panel

__all__ = ["Panel", "read_panel"]
