"""Pictures. Each function draws on `ax`, or on a new figure, and returns the axes."""

from numpyro_simba.plots.epidemic import heatmap, incidence, positives, prevalence, risk_map
from numpyro_simba.plots.estimation import ellipse, surface, trace
from numpyro_simba.plots.transmission import infectors, reproduction_number, sources

__all__ = [
    "ellipse",
    "heatmap",
    "incidence",
    "infectors",
    "positives",
    "prevalence",
    "reproduction_number",
    "risk_map",
    "sources",
    "surface",
    "trace",
]
