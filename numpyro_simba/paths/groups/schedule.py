"""Follow any sweeper with moves of whole groups, as often as they repay their cost."""

import functools
from typing import NamedTuple, Protocol

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, PRNGKeyArray, PyTree

from numpyro_simba._tracing.records import record
from numpyro_simba.hmm.uniforms import derived_key, open_uniforms
from numpyro_simba.paths.parts import Parts
from numpyro_simba.paths.population import Population, Relaxation, Sweeper
from numpyro_simba.paths.steps import Paths

# Every move is made on the first few sweeps, and later on at least this share of them.
_FIRST_TRIES, _RAREST = 30, 1 / 16


class GroupMove(Protocol):
    """A Markov kernel on one factor's paths that leaves their conditional law unchanged."""

    @property
    def units(self) -> Parts:
        """The sets of individuals that it moves together."""

    def __call__(self, rng_key: PRNGKeyArray, population: Population, paths: Paths) -> Paths: ...


class Jumps(NamedTuple):
    """The recent mean squared jumps of the units' time in each state, by a sweep and by a move."""

    by_sweep: Float[Array, ""]
    by_move: Float[Array, ""]
    tries: Float[Array, ""]

    @property
    def chance(self) -> Float[Array, ""]:
        """That the move is made: 1 if it goes at least half as far as a sweep."""
        ratio = (2 * self.by_move + 1e-9) / (self.by_sweep + 1e-9)
        return jnp.where(self.tries < _FIRST_TRIES, 1.0, jnp.maximum(ratio, _RAREST))

    def after(self, by_sweep: Array, by_move: Array) -> "Jumps":
        """Weighs the later tries more, since the first jumps only leave the start."""
        weight = jnp.maximum(4 / (self.tries + 4), 0.02)
        return Jumps(
            self.by_sweep + weight * (by_sweep - self.by_sweep),
            self.by_move + weight * (by_move - self.by_move),
            self.tries + 1,
        )


@record
class WithGroupMoves:
    """A `Sweeper`."""

    sweeper: Sweeper
    moves: tuple[GroupMove, ...]

    def extras(self, population: Population) -> PyTree:
        return self.sweeper.extras(population)

    def log_terms(self, population: Population, paths: Paths) -> list[Array]:
        return self.sweeper.log_terms(population, paths)

    def start(self, paths: Paths, num_states: int) -> tuple[PyTree, list[Jumps]]:
        return self.sweeper.start(paths, num_states), [Jumps(*jnp.zeros(3)) for _ in self.moves]

    def sweep(
        self,
        rng_key: PRNGKeyArray,
        population: Population,
        paths: Paths,
        tuning: tuple[PyTree, list[Jumps]],
        relaxation: Relaxation,
    ) -> tuple[Paths, tuple[PyTree, list[Jumps]], Float[Array, ""]]:
        sweep_key, *keys = (derived_key(rng_key, n) for n in range(1 + len(self.moves)))
        swept, tuned, share = self.sweeper.sweep(
            sweep_key, population, paths, tuning[0], relaxation
        )
        uniform, jump = open_uniforms(rng_key, ()), functools.partial(_jump, population)

        def make(move: GroupMove, key: PRNGKeyArray, now: Paths, jumps: Jumps) -> PyTree:
            moved = move(key, population, now)
            return moved, jumps.after(jump(move.units, paths, swept), jump(move.units, now, moved))

        now, records = swept, []
        for move, key, jumps in zip(self.moves, keys, tuning[1], strict=True):
            made = functools.partial(make, move, key)
            now, jumps = jax.lax.cond(uniform < jumps.chance, made, lambda *x: x, now, jumps)
            records.append(jumps)
        return now, (tuned, records), share


def _jump(population: Population, units: Parts, before: Paths, after: Paths) -> Float[Array, ""]:
    count = population.num_states
    old, new = (jax.nn.one_hot(each % count, count, axis=1) for each in (before, after))
    return (units.totals((new - old).sum(axis=2)) ** 2).sum()
