"""Tests of restrictions on the parameters."""

from collections.abc import Callable, Mapping, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from scipy import stats

from numpyro_simba.fitting.ascent import maximise
from numpyro_simba.godambe import intervals
from numpyro_simba.godambe.sandwich import Sandwich
from numpyro_simba.hmm.checks import unknown_name
from numpyro_simba.program.differences import standardised_eigh
from numpyro_simba.program.objective import Objective, Point
from numpyro_simba.program.space import ParameterSpace, Params, Vector


class HypothesisTest(NamedTuple):
    """A statistic to be read against chi-squared with `df` degrees of freedom."""

    statistic: float
    df: float
    p_value: float

    @staticmethod
    def _of(statistic: float, df: float) -> "HypothesisTest":
        return HypothesisTest(float(statistic), df, float(stats.chi2.sf(statistic, df)))


def wald_test(
    space: ParameterSpace,
    sandwich: Sandwich,
    restriction: Mapping[str, Any] | Callable[[Params], Any],
) -> HypothesisTest:
    if callable(restriction):
        gaps, slopes = intervals.linearised(space, intervals.stage_quantity(space, restriction))
    else:
        # On the unconstrained scale the test agrees with the intervals.
        fixed, z = _restricted(space, restriction)
        gaps, slopes = (space.point - z)[fixed], np.eye(len(z))[fixed]
    _require_identified(slopes, sandwich)
    covariance = slopes @ sandwich.finite_covariance @ slopes.T
    if standardised_eigh(covariance)[0][0] < 1e-9:
        raise ValueError("Some restrictions repeat others or involve no parameter: remove them.")
    return HypothesisTest._of(gaps.ravel() @ np.linalg.solve(covariance, gaps.ravel()), gaps.size)


def likelihood_ratio_test(
    objective: Objective, sandwich: Sandwich, restriction: Mapping[str, Any]
) -> HypothesisTest:
    """The ratio is a weighted sum of chi-squares, which Satterthwaite's rule matches by one."""
    require_true_gradient(objective, "The likelihood-ratio test", "wald_test")
    space, key = objective.space, jax.random.key(0)
    fixed, z = _restricted(space, restriction)
    _require_identified(np.eye(len(z))[fixed], sandwich)

    def evaluate(points: Sequence[Vector]) -> list[Point]:
        def one(free: Vector) -> Point:
            whole = z.copy()
            whole[~fixed] = free
            point = objective(whole, key)
            return Point(free, point.value, point.gradient[~fixed])

        return objective.map(one, points)

    (best,) = evaluate([z[~fixed]])
    if not best.is_finite:
        raise ValueError(f"The restricted fit cannot start. {objective.diagnose(z, key)}")
    if not fixed.all():
        names = np.array(space.names)[~fixed].tolist()
        outcome = maximise(evaluate, best, names, 1000, lambda point: None)
        if not outcome.converged:
            raise ValueError(f"The restricted fit did not converge. {outcome.message}")
        best = outcome.point
    ratio = 2 * (objective(space.point, key).value - best.value)
    if ratio < -0.1:
        raise ValueError("The restricted fit beats params, so params is not the maximum: refit.")
    block = np.ix_(fixed, fixed)
    weights = np.linalg.solve(sandwich.bread[block], sandwich.plain[block])
    total, squares = np.trace(weights), np.trace(weights @ weights)
    return HypothesisTest._of(max(ratio, 0) * total / squares, float(total**2 / squares))


def require_true_gradient(objective: Objective, what: str, remedy: str) -> None:
    if objective.is_simulated:
        raise ValueError(
            f"{what} needs an estimate that maximises the likelihood's value, and a simulated "
            f"factor's does not. Use simulation='mean_field', or {remedy}."
        )


def _require_identified(slopes: np.ndarray, sandwich: Sandwich) -> None:
    if intervals.moves_along_flat(slopes, sandwich).any():
        raise ValueError("The restriction involves a direction that is not identified.")


def _restricted(space: ParameterSpace, restriction: Mapping[str, Any]) -> tuple[np.ndarray, Vector]:
    """Which coordinates are fixed, and the estimate with their values put in."""
    if not isinstance(restriction, Mapping) or not restriction:
        raise TypeError(f"restriction must be a dict such as {{'beta': 0.0}}, got {restriction!r}.")
    fixed, (z,) = assign(space, {label: [value] for label, value in restriction.items()})
    if not np.isfinite(z).all():
        raise ValueError(
            f"{restriction} is not strictly inside the support. At an edge the chi-squared "
            "reference does not hold: compare the two models with `compare` instead."
        )
    return fixed, np.where(fixed, z, space.point)


def assign(space: ParameterSpace, changes: Mapping[str, Any]) -> tuple[np.ndarray, np.ndarray]:
    """Set sites or their elements to each of a batch of constrained values.

    Returns:
        Which coordinates were set, and one unconstrained point for each of the batch.
    """
    count = len(next(iter(changes.values())))
    params = {
        k: np.repeat(np.array(v)[None], count, 0) for k, v in space.params(space.point).items()
    }
    jacobians = intervals.jacobian(space.values, jnp.asarray(space.point, float))
    fixed = np.zeros(len(space.point), bool)
    for label, values in changes.items():
        if label not in params and label not in space.names:
            raise unknown_name("parameter", label, space.names)
        site = label if label in params else label.rpartition("[")[0]
        place, elements = space.slices[site], params[site].reshape(count, -1)
        if label == site:
            elements[:], fixed[place] = np.reshape(values, (count, -1)), True
        elif intervals.is_elementwise(np.asarray(jacobians[site]), place):
            index = space.names.index(label)
            elements[:, index - place.start], fixed[index] = values, True
        else:
            raise ValueError(f"The elements of {site!r} constrain each other: set them together.")
    return fixed, space.unconstrain(params)
