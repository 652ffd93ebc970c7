"""Widen the variance of a parameter whose likelihood has a long tail.

The log of a small background rate is the usual case. The data rule out large values but never 0,
so a high estimate comes with a misleadingly small standard error. The likelihood is then close to
normal in exp(power * z) and not in z.
"""

import numpy as np

from numpyro_simba.program.matrices import Sandwich, bounded
from numpyro_simba.program.objective import Square
from numpyro_simba.program.replicates import Replicates, Trial
from numpyro_simba.program.space import Vector

# The tail is followed this many standard errors out, since with a flat prior it never ends.
_REACH = 8
# The number of steps out at which the tail is checked.
_FAR = 3
# A bend this slight over one standard error widens by under 1%, and is not followed.
_SLIGHT = 0.04
_NUM_KEYS = 3


def widened(result: Sandwich, replicates: Replicates, z: Vector, curvature: Square) -> Sandwich:
    """To each parameter's mean square about z, under its tail and its prior."""
    objective, errors = replicates.objective, result.plain_errors
    steps = np.diag(bounded(np.diag(errors), z))
    keys = range(_NUM_KEYS if objective.is_simulated else 1)

    def mean_scores(points: np.ndarray) -> np.ndarray:
        scores = replicates.scores([Trial(key, None, point) for point in points for key in keys])
        return scores.reshape(len(points), len(keys), -1).mean(axis=1)

    def own_scores(offsets: Vector) -> Vector:
        """Each parameter's score when it alone is moved."""
        return np.diag(mean_scores(z + np.diag(offsets)))

    here = mean_scores(z[None])[0]
    behind, ahead = own_scores(-steps), own_scores(steps)
    powers = np.array(list(map(fitted_power, behind, here, ahead, steps)))
    powers[abs(powers * errors) < _SLIGHT] = 0
    # The score is steep on one side. Far out on the other it should bear out the tail.
    steep = np.sign(powers) * steps
    steep_scores, far_scores = np.where(powers > 0, ahead, behind), own_scores(-_FAR * steep)
    slopes = objective.outside(z).gradient
    variances = errors**2
    for i in np.flatnonzero(~result.unidentified & (powers != 0) & np.isfinite(far_scores)):
        power = confirmed_power(powers[i], here[i], steep[i], steep_scores[i], far_scores[i])
        offsets, weights = tail_density(errors[i], power, slopes[i], curvature[i, i])
        variances[i] = np.average(offsets**2, weights=weights)
    return result._replace(widening=np.maximum(variances - errors**2, 0))


def fitted_power(behind: float, here: float, ahead: float, step: float) -> float:
    """The power for which three scores, a step apart, come from a normal likelihood; else 0.

    Such a score is (here - information * (a - 1) / power) * a, where a = exp(power * offset).
    Eliminating the information between the two sides leaves a cubic in a.
    """
    if step == 0 or not np.isfinite([behind, here, ahead]).all():
        return 0.0
    roots = np.roots([behind, -here, -here, ahead])
    powers = np.log(roots.real[(roots.imag == 0) & (roots.real > 0)]) / step
    return float(min(powers, key=abs, default=0.0))


def confirmed_power(most: float, here: float, step: float, steep: float, far: float) -> float:
    """The power, up to `most`, that best predicts the `far` score from the `steep` one."""
    powers = most * np.linspace(0.01, 1, 100)
    near_growth, far_growth = np.exp(powers * step), np.exp(-_FAR * powers * step)
    information = (here - steep / near_growth) / (near_growth - 1)
    predicted = (here - information * (far_growth - 1)) * far_growth
    return float(powers[np.argmin(abs(predicted - far))])


def tail_density(
    error: float, power: float, prior_slope: float, prior_curvature: float
) -> tuple[np.ndarray, np.ndarray]:
    """Offsets from the estimate, and the density at each."""
    from_prior = np.clip(prior_curvature, 0, error**-2)
    offset = np.linspace(-_REACH, _REACH, 321) * error
    bent = np.expm1(np.minimum(power * offset, 30)) / power
    # At the estimate the likelihood's slope cancels the priors'.
    log_likelihood = -(error**-2 - from_prior) * bent**2 / 2 - prior_slope * bent
    log_density = log_likelihood + prior_slope * offset - from_prior * offset**2 / 2
    return offset, np.exp(np.minimum(log_density, 0))
