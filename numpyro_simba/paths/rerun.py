"""Run each separate part of the population again from some row, and let its data accept that.

Where few or no data follow, an epidemic is all or nothing, and no single path can change that.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int, PRNGKeyArray

from numpyro_simba._tracing.records import AnyArray, known, record
from numpyro_simba.hmm.draws import Noise, open_uniforms
from numpyro_simba.hmm.simulation import draw_paths
from numpyro_simba.paths.callbacks import Paths
from numpyro_simba.paths.population import Population

# A run that ignores the data is hardly ever accepted by more observations than this.
_MOST_OBSERVED = 64
# The move is left out if it could reach less than this share of the population.
_LEAST_REACH = 0.02
# It is made on the first few sweeps, and later on at least this share of them.
_FIRST_TRIES, _RAREST = 30, 1 / 16
# Finite, so that a difference of impossible things is not NaN.
_LOG_ZERO = -1e30


class Jumps(NamedTuple):
    """The recent mean squared jumps of the parts' time in each state, by a sweep and by a rerun."""

    by_sweep: Float[Array, ""]
    by_rerun: Float[Array, ""]
    tries: Float[Array, ""]

    @property
    def chance(self) -> Float[Array, ""]:
        """Of a rerun: 1 if it goes at least half as far as a sweep."""
        ratio = (2 * self.by_rerun + 1e-9) / (self.by_sweep + 1e-9)
        return jnp.where(self.tries < _FIRST_TRIES, 1.0, jnp.maximum(ratio, _RAREST))

    def after(self, by_sweep: Array, by_rerun: Array) -> "Jumps":
        """Weighs the later tries more, since the first jumps only leave the start."""
        weight = jnp.maximum(4 / (self.tries + 4), 0.02)
        return Jumps(
            self.by_sweep + weight * (by_sweep - self.by_sweep),
            self.by_rerun + weight * (by_rerun - self.by_rerun),
            self.tries + 1,
        )


@record
class Rerun:
    """`parts` never meet. Each has so many rows up to its last observation."""

    parts: Int[AnyArray, " columns"]
    num_seen: Int[AnyArray, " parts"]

    @staticmethod
    def of(
        population: Population,
        parts: Int[np.ndarray, " columns"],
        is_filtered: Bool[np.ndarray, " columns"],
    ) -> "Rerun | None":
        """None unless some parts, not filtered at every sweep, have few data or none at the end."""
        if (observed := known(population.observed)) is None:
            return None
        num_seen = np.zeros(parts.max() + 1, np.int32)
        np.maximum.at(num_seen, parts, (observed.T * np.arange(1, len(observed) + 1)).max(axis=1))
        is_sparse = np.bincount(parts, observed.sum(axis=0)) <= _MOST_OBSERVED
        # One or two rows are within a sweep's reach.
        could_gain = (is_sparse | (num_seen < len(observed) - 2)) & (np.bincount(parts) > 1)
        is_useful = (could_gain[parts] & ~is_filtered).mean() >= _LEAST_REACH
        return Rerun(parts, num_seen) if is_useful else None

    def now_and_then(
        self,
        rng_key: PRNGKeyArray,
        population: Population,
        before: Paths,
        swept: Paths,
        jumps: Jumps,
    ) -> tuple[Paths, Jumps]:
        """As often as it repays its cost, beside the sweep that led from `before`."""

        def jump(old: Paths, new: Paths) -> Float[Array, ""]:
            count = population.num_states
            old, new = (jax.nn.one_hot(each % count, count, axis=1) for each in (old, new))
            return (self._totals((new - old).sum(axis=2)) ** 2).sum()

        def rerun() -> tuple[Paths, Jumps]:
            moved = self._move(rng_key, population, swept)
            return moved, jumps.after(jump(before, swept), jump(swept, moved))

        return jax.lax.cond(
            open_uniforms(rng_key, ()) < jumps.chance, rerun, lambda: (swept, jumps)
        )

    def _totals(self, values: Float[Array, "columns ..."]) -> Float[Array, "parts ..."]:
        return jax.ops.segment_sum(values, self.parts, len(self.num_seen))

    def _move(self, rng_key: PRNGKeyArray, population: Population, paths: Paths) -> Paths:
        size, num_times = paths.shape
        individuals, seeds = Noise.of(rng_key, num_times + 1, size)
        own = Noise(individuals[: len(self.num_seen)], seeds[-1])
        # A third start after the data, a third from nothing, and the rest anywhere between.
        share = jnp.clip(3 * own.uniform() - 1, 0, 1)
        num_kept = jnp.round(share * self.num_seen)[self.parts]
        rows, noise = jnp.arange(num_times, dtype=jnp.int32), Noise(individuals, seeds[:-1])
        given = jnp.where(rows[:, None] < num_kept, paths.T.astype(jnp.int32), -1)
        drawn = draw_paths(population.memory, population.initial, noise, rows, given)[0]
        proposed = drawn.T.astype(paths.dtype)
        new, old = (jnp.maximum(population.log_emissions(x), _LOG_ZERO) for x in (proposed, paths))
        kept = jnp.log(own.uniform(1)) < self._totals((new - old).sum(axis=0))
        return jnp.where(kept[self.parts, None], proposed, paths)
