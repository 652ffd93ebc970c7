"""Data sets simulated from a model, and the factors' scores on them."""

from collections.abc import Callable, Hashable, Iterable, Iterator, Sequence
from functools import cached_property
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float, PRNGKeyArray

from numpyro_simba._reporting import Progress
from numpyro_simba._tracing.records import AnyArray, evolve
from numpyro_simba._tracing.staging import Staged, call_staged
from numpyro_simba.hmm.checks import positive_int
from numpyro_simba.likelihood.likelihood import Likelihood
from numpyro_simba.program.objective import Data, Objective, Point, Square
from numpyro_simba.program.parallel import interruptibly
from numpyro_simba.program.space import Vector

Rows = Float[np.ndarray, "rows parameters"]
Squares = Float[np.ndarray, "estimates parameters parameters"]

# What averages over data sets, or only steers a step, can do with few simulations.
FEW_SIMULATIONS = 16
# Data sets held at once: so many, and no more than so many observations.
_BATCH, _MOST_CELLS = 32, 20_000_000


class Trial(NamedTuple):
    """Score the data set of this number at `guess`.

    It is simulated at `truth`. With None there, it is the real one, and the number picks the key.
    """

    number: int
    truth: Vector | None
    guess: Vector


class Replicates:
    """Numbered data sets with the real data's pattern of NaN, and their scores, each computed once.

    A number fixes the randomness, so nearby parameters give similar data sets. `accept` judges
    them at the space's own point.
    """

    def __init__(
        self,
        objective: Objective,
        next_key: Callable[[], PRNGKeyArray],
        progress: Progress,
        accept: Callable[..., ArrayLike] | None = None,
    ) -> None:
        self.objective, self.progress, self.accept = objective, progress, accept
        self._space, self._next_key = objective.space, next_key
        self._data_keys: list[list[PRNGKeyArray]] = []
        self.score_keys: list[PRNGKeyArray] = []
        self._known: dict[tuple[Hashable, ...], Point] = {}

    def scored_by(self, objective: Objective) -> "Replicates":
        """The same data sets, under a variant of the model."""
        return evolve(self, objective=objective, _known={})

    def data(self, number: int, z: Vector) -> Data:
        self._extend(number + 1)
        return self._draw(self._data_keys[number], z)

    def run(self, trials: Sequence[Trial]) -> list[Point]:
        """The factors' scores, which are NaN at zero likelihood."""
        objective = self.objective
        self._extend(max((trial.number + 1 for trial in trials), default=0))
        size = int(np.clip(_MOST_CELLS // sum(each.size for each in objective.data), 2, _BATCH))
        if objective.mesh is not None:
            size = objective.mesh.size
        distinct = {_identity(trial): trial for trial in trials}
        new = [trial for identity, trial in distinct.items() if identity not in self._known]
        for start in range(0, len(new), size):
            batch, jobs = new[start : start + size], []
            made: dict[tuple[Hashable, ...], Data] = {}
            for trial in batch:
                which = _identity(trial)[:2]
                if trial.truth is not None and which not in made:
                    made[which] = self.data(trial.number, trial.truth)
                jobs.append((trial.guess, self.score_keys[trial.number], made.get(which)))
            self._known.update(
                zip(map(_identity, batch), objective.factor_scores(jobs), strict=True)
            )
            self.progress.advance(len(batch))
        return [self._known[_identity(trial)] for trial in trials]

    def scores(self, trials: Sequence[Trial]) -> Rows:
        size = len(self.objective.space.point)
        return np.array([point.gradient for point in self.run(trials)]).reshape(-1, size)

    def simulated(self, z: Vector, count: int) -> list[Point]:
        """For each of the first data sets, simulated and scored at z."""
        return self.run([Trial(number, z, z) for number in range(count)])

    def real(self, z: Vector, num_keys: int) -> list[Point]:
        """For the real data, under each of so many keys if those matter."""
        return self.run([Trial(number, None, z) for number in self._keys(num_keys)])

    def real_sensitivity(self, z: Vector, steps: Square, num_keys: int) -> Square | None:
        """Minus the slope of the real data's score, or None if it is next to zero likelihood."""
        moved = (Trial(i, None, z - move) for i in self._keys(num_keys) for move in _both(steps))
        estimates = self.slopes(list(moved), steps)
        return estimates.mean(axis=0) if len(estimates) else None

    def responses(self, z: Vector, steps: Square, numbers: Iterable[int]) -> Squares:
        """How the score at z follows the parameters behind the data: one estimate per number.

        This is the slope of the estimating equation once its bias is removed.
        """
        return self.slopes([Trial(i, z + move, z) for i in numbers for move in _both(steps)], steps)

    def slopes(self, trials: Sequence[Trial], steps: Square) -> Squares:
        """The finite Jacobians from trials that go ahead, then behind, along each of `steps`."""
        scores = self.scores(trials).reshape(-1, 2, *steps.shape)
        estimates = per_unit((scores[:, 0] - scores[:, 1]) / 2, steps)
        return estimates[np.isfinite(estimates).all(axis=(1, 2))]

    def _keys(self, count: int) -> range:
        return range(count if self.objective.is_simulated else 1)

    def _extend(self, count: int) -> None:
        """Make sure that the first `count` data sets exist."""
        for _ in range(50 * count):
            if len(self._data_keys) >= count:
                return
            keys = [self._next_key() for _ in self._space.evaluations]
            if self.accept is None or self.accept(
                *map(_as_given, self._draw(keys, self._space.point))
            ):
                self._data_keys.append(keys)
                self.score_keys.append(self._next_key())
        if len(self._data_keys) < count:
            raise ValueError(
                f"accept kept {len(self._data_keys)} of {50 * count} simulated data sets. Loosen "
                "it, or check that the parameters can produce an outbreak like the real one."
            )

    def _draw(self, keys: list[PRNGKeyArray], z: Vector) -> Data:
        return interruptibly(call_staged, self._simulate, jnp.asarray(z, float), keys)

    @cached_property
    def _simulate(self) -> Staged:
        space = self._space

        def simulate(z: Array, keys: list[PRNGKeyArray]) -> Data:
            return space.weighting.replicate(space.run(z, jax.random.key(0)).evaluations, keys)

        return space.stage(simulate, [jax.random.key(0)] * len(space.evaluations))


def per_unit(changes: Squares, steps: Square) -> Squares:
    """Jacobians, from the change along each column of `steps`."""
    return np.swapaxes(np.linalg.inv(steps.T) @ changes, 1, 2)


def finite_scores(points: Sequence[Point]) -> Rows:
    scores = np.array([point.gradient for point in points])
    return scores[[point.is_finite for point in points]]


def cheap_variants(objective: Objective, num_simulations: int | None = None) -> Iterator[Objective]:
    """The objectives to try on simulated data sets, the cheapest first and the factors' own last.

    They take over the factors' mesh, to share out the data sets.
    """
    options = [each.options for each in objective.likelihoods]
    mesh = next((each.mesh for each in options if each.mesh is not None), None)
    most = max(each.num_simulations for each in options)

    def with_simulations(count: Callable[[int], int]) -> Objective:
        def vary(each: Likelihood) -> Likelihood:
            wanted = count(each.options.num_simulations) if each.is_simulated else 1
            return each.with_options(num_simulations=wanted, mesh=None)

        return Objective(objective.space, vary, mesh)

    if num_simulations is not None:
        yield with_simulations(lambda own: positive_int("num_simulations", num_simulations))
        return
    if most > FEW_SIMULATIONS:
        yield with_simulations(lambda own: min(own, FEW_SIMULATIONS))
    if most > 8 * FEW_SIMULATIONS:
        yield with_simulations(lambda own: min(own, 4 * FEW_SIMULATIONS))
    yield objective if mesh is None else with_simulations(lambda own: own)


def is_exact(objective: Objective) -> bool:
    """Whether no block acts on another, so that the score has no bias."""
    return all(each.layout.independent for each in objective.likelihoods)


def _both(steps: Square) -> Rows:
    return np.concatenate([steps.T, -steps.T])


def _identity(trial: Trial) -> tuple[Hashable, ...]:
    truth = None if trial.truth is None else trial.truth.tobytes()
    return trial.number, truth, trial.guess.tobytes()


def _as_given(obs: AnyArray) -> np.ndarray:
    return np.asarray(obs)[..., 0] if obs.shape[-1] == 1 else np.asarray(obs)
