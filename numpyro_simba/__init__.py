"""Simulation-based composite likelihood for individual-based hidden Markov models in NumPyro."""

from numpyro_simba import baselines, models, plots
from numpyro_simba._reporting import InferenceWarning
from numpyro_simba._version import __version__ as __version__
from numpyro_simba.analysis.comparison import compare
from numpyro_simba.analysis.infer import infer
from numpyro_simba.analysis.result import Analysis, load
from numpyro_simba.answers.fit_check import FitCheck, check_fit
from numpyro_simba.answers.forecasts import Forecast, forecast
from numpyro_simba.answers.likelihood_checks import (
    SimulationCheck,
    check_simulations,
    likelihood_surface,
)
from numpyro_simba.answers.sources import Sources
from numpyro_simba.answers.states import StateEstimates, estimate_states
from numpyro_simba.data import Panel, read_panel, read_stays
from numpyro_simba.factor.distribution import SimBaCLFactor
from numpyro_simba.fitting.fit import MAPResult, fit_map
from numpyro_simba.godambe.hypotheses import HypothesisTest
from numpyro_simba.godambe.normal_approximation import GodambeLaplace, godambe_laplace
from numpyro_simba.hmm.mixing.counts import Groups, Homogeneous
from numpyro_simba.hmm.mixing.matrix import Mixing
from numpyro_simba.hmm.mixing.network import Network, read_contacts
from numpyro_simba.hmm.mixing.spatial import Spatial
from numpyro_simba.hmm.model import IndividualHMM
from numpyro_simba.hmm.observation.emissions import UNREPORTED, Reported
from numpyro_simba.hmm.simulation import Simulation
from numpyro_simba.paths.kernel import PathGibbs

__all__ = [
    "UNREPORTED",
    "Analysis",
    "FitCheck",
    "Forecast",
    "GodambeLaplace",
    "Groups",
    "Homogeneous",
    "HypothesisTest",
    "IndividualHMM",
    "InferenceWarning",
    "MAPResult",
    "Mixing",
    "Network",
    "Panel",
    "PathGibbs",
    "Reported",
    "SimBaCLFactor",
    "Simulation",
    "SimulationCheck",
    "Sources",
    "Spatial",
    "StateEstimates",
    "baselines",
    "check_fit",
    "check_simulations",
    "compare",
    "estimate_states",
    "fit_map",
    "forecast",
    "godambe_laplace",
    "infer",
    "likelihood_surface",
    "load",
    "models",
    "plots",
    "read_contacts",
    "read_panel",
    "read_stays",
]
