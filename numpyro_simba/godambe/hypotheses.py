"""Hold the user's own quantities at given values, and test such restrictions."""

from collections.abc import Callable, Collection, Mapping, Sequence
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import ArrayLike, Bool, Float
from scipy import linalg, stats

from numpyro_simba._tracing.staging import call_staged, jacobian
from numpyro_simba.fitting.ascent import maximise
from numpyro_simba.godambe import intervals
from numpyro_simba.godambe.assessment import Assessment
from numpyro_simba.hmm.arguments import Numbers, ParameterValues
from numpyro_simba.hmm.checks import unknown_name
from numpyro_simba.program.matrices import Sandwich, standardised_eigh
from numpyro_simba.program.objective import Objective, Point, Square
from numpyro_simba.program.space import ParameterSpace, Params, Vector, element_names

Slopes = Float[np.ndarray, "elements parameters"]

_MOST_STEPS, _MOST_HALVINGS = 60, 20


class Quantities:
    """Sites or their elements, such as `"beta[0]"`. They may be deterministic.

    Attributes:
        own: The coordinates that stand for them, as far as any do.
        is_direct: Whether they are parameters that depend on no other coordinate. An interval
            whose end is another parameter does, as does an element of an ordered vector.
    """

    def __init__(self, space: ParameterSpace, labels: Collection[str]) -> None:
        self.space = space
        self._estimates = jax.device_get(space.constrain(space.point))
        self._places = {label: self._find(label) for label in labels}
        self.slopes = self.slopes_at(space.point)
        self.own: Bool[np.ndarray, " parameters"] = np.zeros(len(space.point), bool)
        touched = np.asarray(self.slopes.any(axis=0))
        self.are_parameters = all(map(self._is_parameter, labels))
        for label, (site, elements) in self._places.items():
            if self._is_parameter(label):
                self.own[space.slices[site]][elements if label != site else slice(None)] = True
                continue
            # A reparameterised site is set through the auxiliary one that replaced it.
            inner = [name for name in space.shapes if name.startswith(f"{site}_")]
            for place in map(space.slices.__getitem__, inner or space.shapes):
                self.own[place] |= touched[place]
        self.is_direct = self.are_parameters and not (touched & ~self.own).any()

    def targets(self, values: Mapping[str, Numbers]) -> Float[np.ndarray, " elements"]:
        parts = []
        for label, (_, elements) in self._places.items():
            value = np.ravel(np.asarray(values[label], float))
            if value.size not in (1, len(elements)):
                raise ValueError(f"{label!r} has {len(elements)} elements, got {values[label]}.")
            parts.append(np.broadcast_to(value, len(elements)))
        return np.concatenate(parts)

    def assigned(self, targets: Float[np.ndarray, "batch elements"]) -> np.ndarray:
        """A point for each row, the other parameters keeping their values. NaN if there is none."""
        space = self.space
        if not self.are_parameters:
            points = [self.solve(space.point, row, np.diag(1.0 * self.own)) for row in targets]
            return np.array([space.point * np.nan if z is None else z for z in points])
        params = {k: np.repeat(self._estimates[k][None], len(targets), 0) for k in space.shapes}
        columns = iter(targets.T)
        for site, elements in self._places.values():
            for element in elements:
                params[site].reshape(len(targets), -1)[:, element] = next(columns)
        return space.unconstrain(params)

    def solve(self, z: Vector, targets: np.ndarray, metric: Square) -> Vector | None:
        """Newton's method from z, by the steps that are shortest for this covariance."""
        gaps = self.values_at(z) - targets
        for _ in range(_MOST_STEPS):
            slopes = self.slopes_at(z)
            try:
                gain = np.linalg.solve(slopes @ metric @ slopes.T, slopes @ metric).T
            except np.linalg.LinAlgError:
                return None
            step = gain @ gaps
            size = np.max(abs(step) / np.maximum(abs(z), 1))
            if size < 1e-5:
                return z - step
            for share in 0.5 ** np.arange(_MOST_HALVINGS):
                trial = self.values_at(z - share * step) - targets
                if np.linalg.norm(gain @ trial) < np.linalg.norm(step):
                    z, gaps = z - share * step, trial
                    break
            else:  # rounding hides any further progress
                return z if size < 1e-3 else None
        return None

    def values_at(self, z: Vector) -> Float[np.ndarray, " elements"]:
        values = call_staged(self.space.values, jnp.asarray(z, float))
        return self._select(values, 1)[:, 0]

    def slopes_at(self, z: Vector) -> Slopes:
        return self._select(jacobian(self.space.values, jnp.asarray(z, float)), len(z))

    def _select(self, sites: Mapping[str, ArrayLike], width: int) -> np.ndarray:
        places = self._places.values()
        return np.concatenate(
            [np.asarray(sites[s], float).reshape(-1, width)[i] for s, i in places]
        )

    def _find(self, label: str) -> tuple[str, list[int]]:
        """The site, and the positions in its flattened value."""
        if label in self._estimates:
            return label, list(range(self._estimates[label].size))
        known = {site: element_names(site, v.shape) for site, v in self._estimates.items()}
        for site, names in known.items():
            if label in names:
                return site, [names.index(label)]
        raise unknown_name("parameter", label, (name for each in known.values() for name in each))

    def _is_parameter(self, label: str) -> bool:
        """Whether it can be set while the rest of its site stays, unlike a share of a simplex."""
        site, shapes = self._places[label][0], self.space.shapes
        return site in shapes and (label == site or shapes[site] == self._estimates[site].shape)


class HypothesisTest(NamedTuple):
    """A statistic to be read against chi-squared with `df` degrees of freedom."""

    statistic: float
    df: float
    p_value: float

    @staticmethod
    def _of(statistic: float, df: float) -> "HypothesisTest":
        return HypothesisTest(float(statistic), df, float(stats.chi2.sf(statistic, df)))


def wald_test(
    found: Assessment, restriction: ParameterValues | Callable[[Params], Numbers]
) -> HypothesisTest:
    space, sandwich = found.space, found.sandwich
    if callable(restriction):
        gaps, slopes = intervals.linearised(space, intervals.stage_quantity(space, restriction))
    else:
        # On the unconstrained scale the test agrees with the intervals.
        _, z, slopes = _restricted(space, sandwich, restriction)
        gaps = slopes @ (space.point - z)
    covariance = _covariance(slopes, sandwich)
    return HypothesisTest._of(gaps.ravel() @ np.linalg.solve(covariance, gaps.ravel()), gaps.size)


def likelihood_ratio_test(found: Assessment, restriction: ParameterValues) -> HypothesisTest:
    """The ratio is a weighted sum of chi-squares, which Satterthwaite's rule matches by one."""
    objective, space, sandwich = found.objective, found.space, found.sandwich
    key = jax.random.key(0)
    require_true_gradient(objective, "The likelihood-ratio test", "wald_test")
    quantities, z, slopes = _restricted(space, sandwich, restriction)
    targets, fixed = quantities.targets(restriction), quantities.own
    if not quantities.is_direct:
        # The coordinates that move the quantities most follow the others, to hold them in place.
        order = linalg.qr(slopes * sandwich.plain_errors, pivoting=True)[-1]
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
            gradient = point.gradient[~fixed] - point.gradient[fixed] @ following
            return Point(free, point.value, gradient)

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
    naive, robust = slopes @ sandwich.bread @ slopes.T, slopes @ sandwich.plain @ slopes.T
    weights = np.linalg.solve(naive, robust)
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
