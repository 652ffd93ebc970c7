"""An adaptive random scan: try each kind of move on those whose paths it changes.

Whoever has been infected is always visited, and the others only now and then. An unseen case thus
comes and goes quickly, at little cost. Each candidate is weighted by its own chance of a visit,
which keeps the posterior unchanged.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int

# What hardly ever changes a path is still tried in about this share of the sweeps.
_RAREST = 0.015
_MEMORY, _FIRST_TRIALS = 25, 2
# The chance of a visit, per square root of the share of the visits that change a path.
_EAGERNESS = 0.8


class Turns(NamedTuple):
    """Each one's move, or the number of moves for none, and their chance of one if uninfected."""

    moves: Int[Array, " individuals"]
    chances: Float[Array, " individuals"]


class Scan(NamedTuple):
    """How often each move has lately changed each individual's path, and its trials so far."""

    changes: Float[Array, "moves individuals"]
    trials: Float[Array, "moves individuals"]

    @staticmethod
    def unknown(num_moves: int, size: int) -> "Scan":
        return Scan(*jnp.zeros((2, num_moves, size)))

    def choose(
        self, uniforms: Float[Array, " individuals"], is_infected: Bool[Array, " individuals"]
    ) -> Turns:
        """A warm-up is too short to see rare changes, so the quiet individuals pool theirs."""
        is_quiet = self.changes.max(axis=0) < 0.1
        pooled = jnp.dot(self.changes, is_quiet.astype(float)) / jnp.maximum(is_quiet.sum(), 1)
        changes = self.changes + pooled[:, None] + 1e-9
        wanted = _EAGERNESS * jnp.sqrt(changes.max(axis=0)) * changes**2 / (changes**2).sum(axis=0)
        wanted += jnp.where(self.trials < _FIRST_TRIALS, 1.0, _RAREST / len(wanted))
        passed = jnp.cumsum(wanted, axis=0)
        level = uniforms * jnp.where(is_infected, passed[-1], jnp.maximum(passed[-1], 1))
        return Turns((passed <= level).sum(axis=0, dtype=jnp.int32), jnp.minimum(passed[-1], 1))

    def after(self, turns: Turns, changed: Float[Array, " individuals"]) -> "Scan":
        tried = turns.moves == jnp.arange(len(self.trials))[:, None]
        trials = self.trials + tried
        step = tried * (changed - self.changes) / jnp.clip(trials, 1, _MEMORY)
        return Scan(self.changes + step, trials)
