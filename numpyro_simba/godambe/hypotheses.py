"""Tests of restrictions on the parameters."""

from collections.abc import Callable, Mapping, Sequence
from typing import NamedTuple

import jax
import numpy as np
from scipy import linalg, stats

from numpyro_simba.fitting.ascent import maximise
from numpyro_simba.godambe import intervals
from numpyro_simba.godambe.restrictions import Quantities, Slopes
from numpyro_simba.hmm.arguments import Numbers, ParameterValues
from numpyro_simba.program.matrices import Sandwich, standardised_eigh
from numpyro_simba.program.objective import Objective, Point, Square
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
    restriction: ParameterValues | Callable[[Params], Numbers],
) -> HypothesisTest:
    if callable(restriction):
        gaps, slopes = intervals.linearised(space, intervals.stage_quantity(space, restriction))
    else:
        # On the unconstrained scale the test agrees with the intervals.
        _, z, slopes = _restricted(space, sandwich, restriction)
        gaps = slopes @ (space.point - z)
    covariance = _covariance(slopes, sandwich)
    return HypothesisTest._of(gaps.ravel() @ np.linalg.solve(covariance, gaps.ravel()), gaps.size)


def likelihood_ratio_test(
    objective: Objective, sandwich: Sandwich, restriction: ParameterValues
) -> HypothesisTest:
    """The ratio is a weighted sum of chi-squares, which Satterthwaite's rule matches by one."""
    require_true_gradient(objective, "The likelihood-ratio test", "wald_test")
    space, key = objective.space, jax.random.key(0)
    quantities, z, slopes = _restricted(space, sandwich, restriction)
    targets, fixed = quantities.targets(restriction), quantities.own
    if not quantities.is_direct:
        # The coordinates that move the quantities most follow the others, to hold them in place.
        order = linalg.qr(slopes * np.sqrt(np.diag(sandwich.plain)), pivoting=True)[-1]
        fixed = np.isin(np.arange(len(z)), order[: len(slopes)])

    def evaluate(points: Sequence[Vector]) -> list[Point]:
        def one(free: Vector) -> Point:
            start = z.copy()
            start[~fixed] = free
            if quantities.is_direct:
                point = objective(start, key)
                return Point(free, point.value, point.gradient[~fixed])
            if (whole := quantities.solve(start, targets, np.diag(1.0 * fixed))) is None:
                return Point(free, -np.inf, free * np.nan)
            point, here = objective(whole, key), quantities.slopes_at(whole)
            following = np.linalg.lstsq(here[:, fixed], here[:, ~fixed])[0]
            return Point(
                free, point.value, point.gradient[~fixed] - point.gradient[fixed] @ following
            )

        return objective.map(one, points)

    (best,) = evaluate([z[~fixed]])
    if not best.is_finite:
        raise ValueError(f"The restricted fit cannot start. {objective.diagnose(z, key)}")
    if not fixed.all():
        names = np.array(space.names)[~fixed].tolist()
        outcome = maximise(evaluate, best, names, 1000)
        if not outcome.converged:
            raise ValueError(f"The restricted fit did not converge. {outcome.message}")
        best = outcome.point
    ratio = 2 * (objective(space.point, key).value - best.value)
    if ratio < -0.1:
        raise ValueError("The restricted fit beats params, so params is not the maximum: refit.")
    weights = np.linalg.solve(
        slopes @ sandwich.bread @ slopes.T, slopes @ sandwich.plain @ slopes.T
    )
    total, squares = np.trace(weights), np.trace(weights @ weights)
    return HypothesisTest._of(max(ratio, 0) * total / squares, float(total**2 / squares))


def require_true_gradient(objective: Objective, what: str, remedy: str) -> None:
    if objective.is_simulated:
        raise ValueError(
            f"{what} needs an estimate that maximises the likelihood's value, and a simulated "
            f"factor's does not. Use simulation='mean_field', or {remedy}."
        )


def _covariance(slopes: Slopes, sandwich: Sandwich) -> Square:
    """That of the restricted quantities, if they can be tested."""
    if intervals.moves_along_flat(slopes, sandwich).any():
        raise ValueError("The restriction involves a direction that is not identified.")
    covariance = slopes @ sandwich.finite_covariance @ slopes.T
    if standardised_eigh(covariance)[0][0] < 1e-9:
        raise ValueError("Some restrictions repeat others or involve no parameter: remove them.")
    return covariance


def _restricted(
    space: ParameterSpace, sandwich: Sandwich, restriction: ParameterValues
) -> tuple[Quantities, Vector, Slopes]:
    """A point near the estimate that meets the restriction, and the directions that break it."""
    if not isinstance(restriction, Mapping) or not restriction:
        raise TypeError(f"restriction must be a dict such as {{'beta': 0.0}}, got {restriction!r}.")
    quantities = Quantities(space, restriction)
    targets, own = quantities.targets(restriction), quantities.own
    _covariance(np.eye(len(own))[own] if quantities.is_direct else quantities.slopes, sandwich)
    z: Vector | None
    if quantities.is_direct:
        z = np.where(own, quantities.assigned(targets[None])[0], space.point)
    else:
        z = quantities.solve(space.point, targets, sandwich.finite_covariance)
    if z is None or not np.isfinite(z).all():
        raise ValueError(
            f"{restriction} is not strictly inside the support. At an edge the chi-squared "
            "reference does not hold: compare the two models with `compare` instead."
        )
    return quantities, z, np.eye(len(z))[own] if quantities.is_direct else quantities.slopes_at(z)
