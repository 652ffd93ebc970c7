"""Simulation-based composite likelihood for individual-based hidden Markov models in NumPyro."""

from numpyro_simba import models
from numpyro_simba.data import Panel, read_panel
from numpyro_simba.factor.distribution import SimBaCLFactor
from numpyro_simba.hmm.emissions import UNREPORTED, Reported
from numpyro_simba.hmm.mixing import Groups, Homogeneous, Mixing
from numpyro_simba.hmm.model import IndividualHMM
from numpyro_simba.hmm.network import Network
from numpyro_simba.hmm.spatial import Spatial
