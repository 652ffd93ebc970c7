"""Estimates of the sensitivity and the variability of the score, from simulated data sets."""

from functools import cached_property
from typing import Literal, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, PRNGKeyArray

from numpyro_simba._tracing.staging import call_staged
from numpyro_simba.fitting.roots import response_steps
from numpyro_simba.likelihood.likelihood import Likelihood
from numpyro_simba.program import matrices
from numpyro_simba.program.objective import Objective, Square
from numpyro_simba.program.replicates import (
    Replicates,
    Rows,
    Squares,
    Trial,
    finite_scores,
    per_unit,
)
from numpyro_simba.program.space import ParameterSpace, Vector

Method = Literal["total", "hessian", "bartlett", "observed"]

_FEWEST_SLOPES = 8
_NUM_RESAMPLES = 100
_NUM_KEYS = 16
# The share of a slope that may come from a bend, and of a standard error that a step must keep.
_BEND, _SHORTEST = 0.1, 0.25
# An interval whose standard error is this uncertain covers 0.94 in place of 0.95.
_PRECISE = 0.15
# The level at which simulated scores count as missing zero.
BIAS_LEVEL = 1e-3
# The most of the variance, in any direction, that is put down to the keys.
_MOST_FROM_KEYS = 0.5
# A fit averages its score over about this many keys, or over as many times more simulations.
_KEYS_AVERAGED = 8


class Draws(NamedTuple):
    """Independent estimates, whose spread gives the Monte Carlo error.

    Attributes:
        scores: The factors' score on each simulated data set, or of each block of the real one.
        sensitivities: One estimate for each of some data sets.
        paired_scores: The scores of those data sets.
        num_zero: How many simulated data sets had zero likelihood, and are not among the scores.
        adjustment: What is added to their covariance.
        responses: Where the scores have a bias, estimates of the sensitivity plus its slope.
        response_steps: The steps along which those were measured.
    """

    method: Method
    scores: Float[np.ndarray, "draws parameters"]
    sensitivities: Float[np.ndarray, "estimates parameters parameters"]
    paired_scores: Float[np.ndarray, "estimates parameters"]
    num_zero: int
    adjustment: Square | float = 0.0
    responses: Squares = np.empty(0)
    response_steps: Square = np.empty(0)

    @property
    def sensitivity(self) -> Square:
        """How the mean score follows the truth. Without a bias, that is the mean curvature."""
        return matrices.with_responses(self.mean_curvature, self.responses, self.response_steps)

    @property
    def mean_curvature(self) -> Square:
        """The mean of `sensitivities`, with the score as a control variate on the diagonal.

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
        if self.method != "total" or len(self.sensitivities) < _FEWEST_SLOPES:
            return np.zeros(self.scores.shape[1])
        scale = matrices.standardised_eigh(self.variability)[2]
        root = matrices.inverse_root(self.variability, floor=1e-3) * scale[:, None]
        weight = root @ root.T
        x, y = self.paired_scores / scale, self.sensitivities / np.outer(scale, scale)
        x, y = x - x.mean(axis=0), np.diagonal(weight @ y @ weight, axis1=1, axis2=2)
        return -np.linalg.lstsq(weight**2 * (x.T @ x), (x * y).sum(axis=0))[0] * scale

    @property
    def variability(self) -> Square:
        if self.method in ("total", "hessian"):
            return matrices.covariance_of(self.scores) + self.adjustment
        count = 1 if self.method == "observed" else len(self.scores)
        return self.scores.T @ self.scores / count + self.adjustment

    def roughness(
        self, curvature: Square, generator: np.random.Generator, of_scores: bool = True
    ) -> Vector:
        """The standard errors' Monte Carlo error, by resampling the slopes and maybe the scores."""

        def resampled(rows: np.ndarray) -> np.ndarray:
            return generator.integers(max(len(rows), 1), size=len(rows))

        def errors() -> Vector:
            scores = self.scores[resampled(self.scores)] if of_scores else self.scores
            pairs = resampled(self.sensitivities)
            other = self._replace(
                scores=scores,
                sensitivities=self.sensitivities[pairs],
                paired_scores=self.paired_scores[pairs],
                responses=self.responses[resampled(self.responses)],
            )
            return matrices.sandwich(other.sensitivity, other.variability, curvature).plain_errors

        # A nearly singular resample or two would swamp a standard deviation.
        low, high = np.quantile([errors() for _ in range(_NUM_RESAMPLES)], [0.1, 0.9], axis=0)
        return (high - low) / 2.563


class ParametricBootstrap:
    """The simulations behind one interval, at one point. They can be added to.

    Attributes:
        num_scores: How many data sets to score. Each costs one gradient.
        num_slopes: How many sensitivities to draw, and how many responses if there is a bias. Each
            costs two gradients a parameter.
    """

    def __init__(self, method: Method, replicates: Replicates, z: Vector, count: int) -> None:
        self.method, self.replicates, self.z = method, replicates, z
        self.curvature = replicates.objective.outside_curvatures(z).sum(axis=0)
        self.num_scores, self.num_slopes = count, _slopes_for(count)
        replicates.progress.expect(count + len(z) * (2 * self.num_slopes + 5))

    def refine(self, max_datasets: int, generator: np.random.Generator) -> None:
        """Double the kind of draw that causes most of the error, until that or the budget ends."""
        while True:
            draws, most_slopes = self.draws(), _slopes_for(max_datasets)
            errors = matrices.sandwich(draws.sensitivity, draws.variability, self.curvature).errors
            whole = draws.roughness(self.curvature, generator)
            if not (rough := whole > _PRECISE * errors).any():
                return
            slopes = draws.roughness(self.curvature, generator, of_scores=False)
            are_slopes = np.sum((2 * slopes**2 - whole**2)[rough] / errors[rough] ** 2) > 0
            if are_slopes and self.num_slopes < most_slopes:
                self.num_slopes = min(2 * self.num_slopes, most_slopes)
                # Each sensitivity takes two data sets whose scores are known.
                self.num_scores = max(self.num_scores, 2 * self.num_slopes)
            elif not are_slopes and self.num_scores < max_datasets:
                self.num_scores = min(2 * self.num_scores, max_datasets)
            else:
                return

    @property
    def usable(self) -> list[int]:
        """The numbers of the data sets whose likelihood is not zero."""
        points = self.replicates.simulated(self.z, self.num_scores)
        return [number for number, point in enumerate(points) if point.is_finite]

    @property
    def num_zero(self) -> int:
        return self.num_scores - len(self.usable)

    def draws(self) -> Draws:
        """As many as are now asked for. Only what is new is computed."""
        usable = self.usable
        if len(usable) < len(self.z) + 2:
            raise self._too_few()
        scores, adjustment = self._scores(usable), self._scaled_variability
        if self.method == "total":
            estimates, paired = self._differences(usable[: 2 * self.num_slopes], self._steps)
            adjustment = adjustment - key_noise(self._real_scores(), scores)
        else:
            chosen = usable[: max(_FEWEST_SLOPES, self.num_scores // 10)]
            estimates, paired = self._papers_estimates(chosen), scores[: len(chosen)]
        if not len(estimates):
            raise self._too_few()
        draws = Draws(self.method, scores, estimates, paired, self.num_zero, adjustment)
        # A selection of the data sets has a bias of its own, and cannot move with the truth.
        whole = self.method == "total" and self.replicates.accept is None
        mean, count = scores.mean(axis=0), len(scores)
        if whole and matrices.is_clearly_nonzero(
            mean, matrices.covariance_of(scores), count, BIAS_LEVEL
        ):
            steps = response_steps(self._pilot[1])
            responses = self.replicates.responses(self.z, steps, usable[: self.num_slopes])
            return draws._replace(responses=responses, response_steps=steps)
        return draws

    def _real_scores(self) -> Rows:
        return finite_scores(self.replicates.real(self.z, _NUM_KEYS))

    def real_gradients(self) -> Rows:
        """The same with the priors and the other terms."""
        return self._real_scores() + self.replicates.objective.outside(self.z).gradient

    @cached_property
    def _scaled_variability(self) -> Square:
        return _from_scaled_data(self.replicates.objective.space, self.z)

    def real_sensitivity(self) -> Square | None:
        """Measured on the real data just as on the simulated ones."""
        return self.replicates.real_sensitivity(self.z, self._steps, 2)

    @cached_property
    def _pilot(self) -> tuple[Square, Square]:
        """Steps that stay clear of zero likelihood, and a rough covariance from taking them."""
        usable, z = self.usable, self.z
        variability = matrices.covariance_of(self._scores(usable))
        spread = matrices.inverse_root(variability + self.curvature, floor=1e-3)
        is_simulated = self.replicates.objective.is_simulated
        steps = matrices.bounded(spread if is_simulated else spread / 5, z)
        for _ in range(8):
            if len(estimates := self._differences(usable[:4], steps)[0]):
                rough = matrices.sandwich(estimates.mean(axis=0), variability, self.curvature).plain
                return steps, rough + spread @ spread.T / 4
            steps = steps / 4
        raise self._too_few()

    @cached_property
    def _steps(self) -> Square:
        """Steps of one standard error rise above the simulations' noise, if there is any."""
        safe, covariance = self._pilot
        if self.replicates.objective.is_simulated:
            longer = self._straight(matrices.bounded(matrices.axis_steps(covariance), self.z))
            if len(self._differences(self.usable[:4], longer)[0]):
                return longer
        return safe

    def _straight(self, steps: Square) -> Square:
        """Shortened where the score bends, since a long difference would overstate its slope."""
        smooth, z = self.smooth, self.z
        if smooth.objective.is_simulated:
            return steps
        far, near = (smooth.real_sensitivity(z, share * steps, 1) for share in (1, _SHORTEST))
        if far is None or near is None:
            return steps
        gap, whole = (
            abs(np.diag(steps.T @ x @ steps)) for x in (far - near, near + self.curvature)
        )
        # The error of a central difference grows as the square of its length.
        shares = np.sqrt(_BEND * whole / np.maximum(gap, 1e-300))
        return steps * np.clip(shares, _SHORTEST, 1)

    @cached_property
    def smooth(self) -> Replicates:
        """By mean field where that works, since the simulations' noise would hide a bend."""
        own = self.replicates
        if not own.objective.is_simulated:
            return own
        smooth = own.scored_by(Objective(own.objective.space, Likelihood.mean_field))
        return smooth if smooth.real(self.z, 1)[0].is_finite else own

    def _scores(self, numbers: list[int]) -> Rows:
        return self.replicates.scores([Trial(number, self.z, self.z) for number in numbers])

    def _differences(self, numbers: list[int], steps: Square) -> tuple[Squares, Rows]:
        """A sensitivity for each pair of data sets, and the pair's mean score.

        One steps behind and the other ahead. That is as accurate as a central difference, and
        averages over twice the data sets at the same cost.
        """
        z, numbers = self.z, numbers[: len(numbers) // 2 * 2]
        trials = [
            Trial(number, z, z + (1 if i % 2 else -1) * step)
            for i, number in enumerate(numbers)
            for step in steps.T
        ]
        here = self._scores(numbers).reshape(-1, 2, len(z))
        changes = self.replicates.scores(trials).reshape(-1, 2, *steps.shape) - here[:, :, None]
        estimates = per_unit((changes[:, 0] - changes[:, 1]) / 2, steps)
        kept = np.isfinite(estimates).all(axis=(1, 2))
        return estimates[kept], here.mean(axis=1)[kept]

    def _papers_estimates(self, numbers: list[int]) -> Squares:
        objective, replicates = self.replicates.objective, self.replicates

        def estimate(number: int) -> Square:
            replicates.progress.advance(1)
            arguments = self.z, replicates.score_keys[number], replicates.data(number, self.z)
            if self.method == "hessian":
                return -objective.hessian(*arguments) - self.curvature
            block_scores = objective.block_scores(*arguments)
            return block_scores.T @ block_scores

        return np.array(objective.map(estimate, numbers))

    def _too_few(self) -> ValueError:
        return ValueError(
            f"Too few simulations: {self.num_zero} of {self.num_scores} simulated data sets had "
            "zero likelihood, or the rest had right next to params. Raise num_simulations, "
            "or use simulation='mean_field'."
        )


def observed_draws(objective: Objective, curvature: Square, rng_key: PRNGKeyArray) -> Draws:
    z = objective.space.point
    sensitivity = -objective.hessian(z, rng_key) - curvature
    scores = objective.block_scores(z, rng_key)
    adjustment = _from_scaled_data(objective.space, z)
    return Draws("observed", scores, sensitivity[None], scores.sum(axis=0)[None], 0, adjustment)


def _slopes_for(num_datasets: int) -> int:
    return max(_FEWEST_SLOPES, num_datasets // 20)


def key_noise(real: Rows, simulated: Rows) -> Square:
    """Each simulated score has the noise of one key, and the estimate has averaged that away."""
    count, size = simulated.shape
    if len(real) < _KEYS_AVERAGED or count < 10 * size:
        return np.zeros((size, size))
    root = matrices.inverse_root(matrices.covariance_of(simulated), floor=1e-3)
    shares, directions = np.linalg.eigh(matrices.covariance_of(real @ root))
    directions = np.linalg.solve(root.T, directions)
    shares = np.clip(shares * (1 - 1 / _KEYS_AVERAGED), 0, _MOST_FROM_KEYS)
    return directions * shares @ directions.T


def _from_scaled_data(space: ParameterSpace, z: Vector) -> Square:
    """Ordinary data counted c times vary c times more than their curvature says."""
    scales = {name: space.sites[name]["scale"] for name in space.data_sites}
    scaled = [name for name, scale in scales.items() if scale is not None and np.max(scale) > 1]
    if not scaled:
        return np.zeros((len(z), len(z)))

    def excess(z: Array) -> Array:
        run = space.run(z, jax.random.key(0))
        terms = (scales[k] * jnp.maximum(scales[k] - 1, 0) * run.log_prob(k) for k in scaled)
        return sum(map(jnp.sum, terms), jnp.zeros(()))

    hessian = call_staged(space.stage(jax.hessian(excess)), jnp.asarray(z, float))
    return matrices.positive_part(-np.asarray(hessian, float))
