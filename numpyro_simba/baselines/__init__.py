"""The full likelihood, exactly or by particle filters, to check the composite one against."""

from numpyro_simba.baselines.exact import exact_log_likelihood
from numpyro_simba.baselines.particles import (
    ParticleResult,
    auxiliary_particle_filter,
    block_particle_filter,
    lookahead_particle_filter,
)

__all__ = [
    "ParticleResult",
    "auxiliary_particle_filter",
    "block_particle_filter",
    "exact_log_likelihood",
    "lookahead_particle_filter",
]
