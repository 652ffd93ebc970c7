"""The last step of `infer` and of `Analysis.resume`: the doubts that hold on either route."""

import jax
import numpy as np
from scipy import special

from numpyro_simba._reporting import warn_of
from numpyro_simba.analysis.estimates import Estimates
from numpyro_simba.fitting.applicability import long_steps
from numpyro_simba.fitting.search import measurable, support_widths
from numpyro_simba.program.objective import Objective
from numpyro_simba.program.replicates import Rows
from numpyro_simba.program.space import Mask, ParameterSpace

ASKED_FOR = "It was asked for."
NEITHER = "Neither route can be trusted here."
_PRIOR_DECIDES = (
    "The prior decides the answer for {}: over a quarter of the posterior lies at values so "
    "large, or so small, that the data cannot tell one from another. Use a prior that keeps to "
    "plausible values."
)
# A prior is vague over a stretch if its log changes by less than this.
_VAGUE = 1.5
# Far out: a tail that spans this much of the unconstrained scale, or so many events a step.
_FAR, _LARGE = 6.0, 10.0


def with_reason(sampled: Estimates, reason: str) -> Estimates:
    """`reason` may be that of an earlier run of the same chains."""
    reason = reason.removesuffix(f" {NEITHER}")
    is_lost = sampled.doubts and reason != ASKED_FOR
    return sampled._replace(reason=f"{reason} {NEITHER}" if is_lost else reason)


def concluded(space: ParameterSpace, estimates: Estimates) -> Estimates:
    """With those doubts, and a warning for each doubt."""
    if not estimates.is_interrupted:
        if names := ", ".join(decided_by_prior(space, np.vstack(list(estimates.z)))):
            estimates = estimates.doubting("prior decides", _PRIOR_DECIDES.format(names))
        for sentence in long_steps(space.run(estimates.centre, jax.random.key(0)).evaluations):
            estimates = estimates.doubting("long steps", sentence)
    warn_of(*estimates.doubts)
    return estimates


def decided_by_prior(space: ParameterSpace, z: Rows) -> list[str]:
    """The parameters of which a quarter of the draws lie far out, and just follow a vague prior."""
    if not z.size:
        return []
    objective, middle = Objective(space.with_jacobian()), np.median(z, axis=0)

    def log_prior(along: Mask, values: np.ndarray) -> np.ndarray:
        points = (np.where(along, value, middle) for value in values)
        return np.nan_to_num([objective.outside(point).value for point in points], nan=-np.inf)

    def follows_prior(along: Mask, quartile: float, decile: float) -> bool:
        """If the data are silent, 0.4 of the prior beyond the quartile lies beyond the decile."""
        logs = log_prior(along, quartile + (decile - quartile) * (np.arange(80) + 0.5) / 10)
        return bool(special.softmax(logs)[10:].sum() < 0.6)

    def is_flat_up_to_a_large_value(along: Mask, lower: float, upper: float) -> bool:
        """As `Uniform(0, 100)` is. It piles its mass up where a rate saturates."""
        quartiles = space.params(np.where(along, [[lower], [upper]], middle)).values()
        low, high = np.concatenate([np.reshape(x, (2, -1)) for x in quartiles], axis=1)
        below = lower - np.array([0, 2, 4])
        jacobians = below - 2 * np.logaddexp(0, below) * np.isfinite(support_widths(space)[along])
        is_large = high > np.maximum(2 * abs(low), _LARGE * np.exp(measurable(space)[1]))
        return bool(is_large.any()) and np.ptp(log_prior(along, below) - jacobians) < _VAGUE

    decided = []
    for i, name in enumerate(space.names):
        along = np.arange(len(middle)) == i
        falling, rising = np.quantile(z[:, i], [[0.25, 0.1, 0.025], [0.75, 0.9, 0.975]])
        tails = [each for each in (falling, rising) if abs(each[2] - each[0]) > _FAR]
        may_pile_up = space.is_constrained[i] and rising[0] - falling[0] > np.log(2)
        if may_pile_up and is_flat_up_to_a_large_value(along, falling[0], rising[0]):
            tails.append(rising)
        decided += [name] * any(follows_prior(along, *tail[:2]) for tail in tails)
    return decided
