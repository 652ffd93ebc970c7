"""Cut a sweep into blocks that are proposed and tested in turn: of columns, and then of rows."""

from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int, PRNGKeyArray

from numpyro_simba.hmm.draws import open_uniforms
from numpyro_simba.paths.groups import SmallGroups

# A sweep tests at most so many, so that an iteration's time has a bound.
MOST_BLOCKS = 32
# Rows are cut only once the columns are in so many sets, and into windows no shorter than this.
_SETS_FIRST, _SHORTEST = 8, 4
# Some sweeps take whole paths of fewer columns. Each then sees the others nearly as they are, and
# can make a change that lasts to the end.
_HOW_OFTEN, _FINER = 0.2, 4


class Blocks(NamedTuple):
    """Each block is one of the `sets` of columns, in a window of `width` rows placed at random."""

    num_blocks: Int[Array, ""]
    sets: Float[Array, " columns"]
    num_sets: Float[Array, ""]
    width: Float[Array, ""]
    is_usual: Bool[Array, ""]
    num_times: int

    @staticmethod
    def of(
        rng_key: PRNGKeyArray,
        log_wanted: Float[Array, ""],
        is_tested: Bool[Array, ""],
        shape: tuple[int, ...],
        groups: SmallGroups,
    ) -> "Blocks":
        (size, num_times), wanted = shape, jnp.round(jnp.exp(log_wanted))
        uniforms = open_uniforms(rng_key, (size + 2,))
        is_usual = ~is_tested | (uniforms[-1] > _HOW_OFTEN)
        num_windows = jnp.floor(jnp.maximum(jnp.sqrt(wanted / _SETS_FIRST), wanted / size))
        num_windows = jnp.clip(num_windows * is_usual, 1, max(num_times // _SHORTEST, 1))
        num_sets = jnp.minimum(jnp.ceil(wanted / num_windows), size)
        count = jnp.minimum(num_sets * num_windows, MOST_BLOCKS).astype(jnp.int32)
        num_sets *= jnp.where(is_usual, 1, _FINER)
        # In half of the sweeps a small group stays in one block, and can be redrawn together.
        places = jnp.where(uniforms[-2] < 0.5, uniforms[:size], uniforms[groups.leaders])
        return Blocks(
            count,
            jnp.floor(places * num_sets),
            num_sets,
            num_times / num_windows,
            is_usual,
            num_times,
        )

    def columns(self, number: Int[Array, ""]) -> Bool[Array, " columns"]:
        return self.sets == number % self.num_sets

    def rows(self, rng_key: PRNGKeyArray) -> Bool[Array, " times"]:
        """A window that runs past the last row goes on from the first."""
        shifted = jnp.arange(self.num_times) + self.num_times * open_uniforms(rng_key, ())
        return shifted % self.num_times <= self.width
