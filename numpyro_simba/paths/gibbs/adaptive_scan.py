"""Spend a sweep where the paths change: on some individuals, and on some tiles of their history.

In a closed tile an individual keeps exerting the pressures that they did, so their neighbours need
not be read. What is open never depends on the paths, and everything is open now and then.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int, PRNGKeyArray

from numpyro_simba._tracing.records import AnyArray

# What hardly ever changes is still redrawn in about this share of the sweeps.
_RAREST = 0.02
_FIRST_VISITS = 6


class Visits(NamedTuple):
    """The first `num_used` of the chunks are redrawn, in order. They are padded with N."""

    chunks: Int[Array, "chunks chunk"]
    num_used: Int[Array, ""]
    is_open: Bool[Array, "individuals tiles"]


class AdaptiveScan(NamedTuple):
    """How often each tile has lately changed when it was open, and the visits so far."""

    changes: Float[Array, "individuals tiles"]
    visits: Float[Array, "individuals tiles"]

    @staticmethod
    def unknown(size: int, num_tiles: int) -> "AdaptiveScan":
        return AdaptiveScan(*jnp.zeros((2, size, num_tiles)))

    @property
    def chances(self) -> Float[Array, "individuals tiles"]:
        """In proportion to the square root of the changes, which is best for a random scan.

        A warm-up is too short to see the rare changes that matter. So the quiet individuals pool
        theirs, and a busy tile lends to the next, into which its event can slip.
        """
        is_quiet = self.changes.max(axis=1, keepdims=True) < 0.5
        pooled = (self.changes * is_quiet).sum(axis=0) / jnp.maximum(is_quiet.sum(), 1)
        padded = jnp.pad(self.changes, ((0, 0), (1, 1)))
        nearby = jnp.maximum(padded[:, :-2], padded[:, 2:])
        chances = jnp.maximum(3 * jnp.sqrt(self.changes + pooled), 1.5 * nearby)
        return jnp.where(self.visits < _FIRST_VISITS, 1.0, jnp.maximum(chances, _RAREST))

    def visits_for(
        self, rng_key: PRNGKeyArray, colours: Int[AnyArray, "colours width"], chunk: int
    ) -> Visits:
        """One number decides all of an individual's tiles, so a rare one opens with the others."""
        chances = self.chances
        uniforms = jax.random.uniform(rng_key, (len(chances), 1), minval=1e-6)
        waits = uniforms / chances
        firsts = jnp.append(waits.min(axis=1), jnp.inf)[colours]
        ordered = jnp.take_along_axis(colours, jnp.argsort(firsts, axis=1), axis=1)
        needed = jnp.ceil((firsts < 1).sum(axis=1) / chunk)
        is_used = (jnp.arange(ordered.shape[1] // chunk) < needed[:, None]).ravel()
        return Visits(ordered.reshape(-1, chunk)[jnp.argsort(~is_used)], is_used.sum(), waits < 1)

    def after(self, made: Visits, changed: Bool[Array, "individuals steps"]) -> "AdaptiveScan":
        visits = self.visits + made.is_open
        gap = changed.reshape(*visits.shape, -1).any(axis=-1) - self.changes
        return AdaptiveScan(self.changes + made.is_open * gap / jnp.clip(visits, 1, 25), visits)
