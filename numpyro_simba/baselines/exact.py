"""The forward algorithm over the whole population."""

import numpy as np
from jaxtyping import Array, Float

from numpyro_simba.factor.distribution import SimBaCLFactor
from numpyro_simba.hmm.arguments import Numbers
from numpyro_simba.hmm.model import IndividualHMM, process_of


def exact_log_likelihood(hmm: IndividualHMM, obs: Numbers) -> Float[Array, ""]:
    """The exact, differentiable log likelihood. A step costs K^(2N), so N must be small."""
    try:
        factor = SimBaCLFactor(hmm, blocks=np.zeros(hmm.num_individuals, int))
    except MemoryError:
        size, num_states = hmm.num_individuals, len(process_of(hmm).initial)
        raise MemoryError(
            f"{size} individuals have {num_states}^{size} joint "
            "states, too many for the exact algorithm. Use lookahead_particle_filter."
        ) from None
    return factor.log_prob(obs)
