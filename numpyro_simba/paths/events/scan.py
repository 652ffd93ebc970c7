"""An adaptive random scan: try each kind of move on those whose paths it changes."""

from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int

# What hardly ever changes a path is still tried in about this share of the sweeps.
_RAREST = 0.015
_MEMORY, _FIRST_TRIALS = 25, 2
# The chance of a visit, per square root of the share of the visits that change a path.
_EAGERNESS = 1.2


class Scan(NamedTuple):
    """How often each move has lately changed each individual's path, and its trials so far."""

    changes: Float[Array, "moves individuals"]
    trials: Float[Array, "moves individuals"]

    @staticmethod
    def unknown(num_moves: int, size: int) -> "Scan":
        return Scan(*jnp.zeros((2, num_moves, size)))

    def choose(self, uniforms: Float[Array, " individuals"]) -> Int[Array, " individuals"]:
        """Each one's move, or the number of moves for none. It does not depend on the paths.

        The chances follow the square root of the changes, which is best for a random scan. A
        warm-up is too short to see rare changes, so the quiet individuals pool theirs.
        """
        is_quiet = self.changes.max(axis=0) < 0.1
        pooled = jnp.dot(self.changes, is_quiet.astype(float)) / jnp.maximum(is_quiet.sum(), 1)
        changes = self.changes + pooled[:, None] + 1e-9
        wanted = _EAGERNESS * jnp.sqrt(changes.max(axis=0)) * changes**2 / (changes**2).sum(axis=0)
        wanted += jnp.where(self.trials < _FIRST_TRIALS, 1.0, 0.0)
        wanted += _RAREST / len(wanted)
        passed = jnp.cumsum(wanted, axis=0)
        return (passed <= uniforms * jnp.maximum(passed[-1], 1)).sum(axis=0, dtype=jnp.int32)

    def after(
        self, moves: Int[Array, " individuals"], changed: Float[Array, " individuals"]
    ) -> "Scan":
        tried: Bool[Array, "moves individuals"] = moves == jnp.arange(len(self.trials))[:, None]
        trials = self.trials + tried
        step = tried * (changed - self.changes) / jnp.clip(trials, 1, _MEMORY)
        return Scan(self.changes + step, trials)
