"""Estimates of the sensitivity and variability matrices, with the draws behind them."""

from collections.abc import Callable
from typing import Any, Literal, NamedTuple

import numpy as np
from jaxtyping import Float, PRNGKeyArray

from numpyro_simba.godambe.sandwich import sandwich
from numpyro_simba.program.differences import (
    bounded,
    inverse_root,
    negative_jacobian,
    square_root,
    standardised_eigh,
)
from numpyro_simba.program.objective import Data, Objective, Square
from numpyro_simba.program.space import Vector

Method = Literal["total", "hessian", "bartlett", "observed"]

# Each sensitivity costs about two gradients a parameter, so only this share of data sets gets one.
_SENSITIVITY_SHARE, _FEWEST_SENSITIVITIES = 10, 8
# Data sets held at once.
_BATCH = 8


class Draws(NamedTuple):
    """Independent estimates, whose spread gives the Monte Carlo error.

    Attributes:
        scores: The factors' score on each simulated data set, or of each block of the real one.
        sensitivities: One estimate for each of some data sets.
        paired_scores: The scores of those data sets.
        num_zero: How many simulated data sets had zero likelihood, and are not among the scores.
    """

    method: Method
    scores: Float[np.ndarray, "draws parameters"]
    sensitivities: Float[np.ndarray, "estimates parameters parameters"]
    paired_scores: Float[np.ndarray, "estimates parameters"]
    num_zero: int

    @property
    def sensitivity(self) -> Square:
        """The mean estimate, with the score as a control variate on the diagonal.

        For a weakly identified parameter that removes most of the noise.
        """
        centre, spread = self.scores.mean(axis=0), self.scores.std(axis=0)
        expected = np.clip(0, centre - spread / 2, centre + spread / 2)
        luck = self.paired_scores.mean(axis=0) - expected
        return self.sensitivities.mean(axis=0) + np.diag(self._control_slopes() * luck)

    def _control_slopes(self) -> Vector:
        """Minus the slopes by which the diagonal follows the score, by least squares.

        Errors are measured against the variability. Entry by entry, the slopes would fit the
        well-known directions and add noise to the weak ones, which decide the intervals.
        """
        if self.method != "total" or len(self.sensitivities) < _FEWEST_SENSITIVITIES:
            return np.zeros(self.scores.shape[1])
        scale = standardised_eigh(self.variability)[2]
        root = inverse_root(self.variability, floor=1e-3) * scale[:, None]
        weight = root @ root.T
        x, y = self.paired_scores / scale, self.sensitivities / np.outer(scale, scale)
        x, y = x - x.mean(axis=0), np.diagonal(weight @ y @ weight, axis1=1, axis2=2)
        return -np.linalg.lstsq(weight**2 * (x.T @ x), (x * y).sum(axis=0))[0] * scale

    @property
    def variability(self) -> Square:
        if self.method in ("total", "hessian"):
            return np.atleast_2d(np.cov(self.scores.T))
        return self.scores.T @ self.scores / (1 if self.method == "observed" else len(self.scores))

    def resampled(self, generator: np.random.Generator) -> "Draws":
        many, few = (generator.integers(n, size=n) for n in map(len, self[1:3]))
        return self._replace(
            scores=self.scores[many],
            sensitivities=self.sensitivities[few],
            paired_scores=self.paired_scores[few],
        )


class Simulator:
    """Data sets from the model at z, with the real data's pattern of NaN. Each is its key."""

    def __init__(self, objective: Objective, accept: Callable[..., Any] | None) -> None:
        self.objective, self.accept = objective, accept

    def __call__(self, keys: list[PRNGKeyArray]) -> Data:
        evaluations = self.objective.space.evaluations
        return [each.replicate(key) for each, key in zip(evaluations, keys, strict=True)]

    def accepted_keys(
        self, count: int, next_key: Callable[[], PRNGKeyArray]
    ) -> list[list[PRNGKeyArray]]:
        kept = []
        for _ in range(50 * count):
            keys = [next_key() for _ in self.objective.data]
            if self.accept is None or self.accept(*map(_as_given, self(keys))):
                kept.append(keys)
            if len(kept) == count:
                return kept
        raise ValueError(
            f"accept kept {len(kept)} of {50 * count} simulated data sets. Loosen it, or check "
            "that the parameters can produce an outbreak like the real one."
        )


def observed_draws(objective: Objective, curvature: Square, rng_key: PRNGKeyArray) -> Draws:
    z = objective.space.point
    sensitivity = -objective.hessian(z, rng_key) - curvature
    scores = objective.block_scores(z, rng_key)
    return Draws("observed", scores, sensitivity[None], scores.sum(axis=0)[None], 0)


def simulated_draws(
    method: Method,
    objective: Objective,
    curvature: Square,
    simulate: Simulator,
    datasets: list[tuple[list[PRNGKeyArray], PRNGKeyArray]],
    advance: Callable[[int], Any],
) -> Draws:
    """Each of `datasets` is the keys of the data and the key of the likelihood's simulations."""
    z = objective.space.point

    points, batch = [], objective.mesh.size if objective.mesh is not None else _BATCH
    for start in range(0, len(datasets), batch):
        chosen = datasets[start : start + batch]
        points += objective.factor_scores([(z, key, simulate(keys)) for keys, key in chosen])
        advance(len(chosen))
    usable = [dataset for dataset, point in zip(datasets, points, strict=True) if point.is_finite]
    scores = np.array([point.gradient for point in points if point.is_finite]).reshape(-1, len(z))
    draws = Draws(method, scores, np.empty(0), np.empty(0), len(datasets) - len(usable))
    if len(usable) < len(z) + 2:
        return draws

    def with_estimates(chosen: slice, steps: Square) -> Draws:
        def estimate(dataset: Any) -> Square | None:
            advance(1)
            data, key = simulate(dataset[0]), dataset[1]
            if method == "hessian":
                return -objective.hessian(z, key, data) - curvature
            if method == "bartlett":
                block_scores = objective.block_scores(z, key, data)
                return block_scores.T @ block_scores
            return negative_jacobian(
                lambda points: objective.factor_scores([(p, key, data) for p in points]),
                z,
                steps,
            )

        # The differences of one data set are already taken side by side.
        estimates = list((map if method == "total" else objective.map)(estimate, usable[chosen]))
        kept = [i for i, each in enumerate(estimates) if each is not None]
        return draws._replace(
            sensitivities=np.array([estimates[i] for i in kept]), paired_scores=scores[chosen][kept]
        )

    steps = inverse_root(draws.variability + curvature, floor=1e-3)
    if method == "total" and objective.is_simulated:
        # Steps of one standard error rise above the simulations' noise. A pilot finds their size.
        pilot = with_estimates(slice(-2, None), bounded(steps, z)).sensitivities
        if len(pilot):
            rough = sandwich(pilot.mean(axis=0), draws.variability, curvature).finite_covariance
            steps = square_root(rough + steps @ steps.T / 4)
    elif method == "total":
        steps = steps / 5
    count = max(_FEWEST_SENSITIVITIES, len(datasets) // _SENSITIVITY_SHARE)
    return with_estimates(slice(count), bounded(steps, z))


def _as_given(obs: Any) -> np.ndarray:
    return np.asarray(obs[..., 0] if obs.shape[-1] == 1 else obs)
