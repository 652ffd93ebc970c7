"""Who is redrawn together: small groups, by one filter, and blocks that pass one test."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int, PRNGKeyArray

from numpyro_simba.hmm.draws import open_uniforms
from numpyro_simba.hmm.mixing.contacts import Contacts, components
from numpyro_simba.hmm.mixing.neighbours import Adjacency, filled

_MOST_JOINT_STATES = 729
# In multiplications: one member's law, and what a sweep may spend on the groups, for each row of
# each member and besides.
_WORK_OF_A_LAW, _WORK_PER_CELL, _LEAST_WORK = 100, 20, 1e6
# A sweep tests at most so many, so that an iteration's time has a bound.
MOST_BLOCKS = 32
# Rows are cut only once the columns are in so many sets, and into windows no shorter than this.
_SETS_FIRST, _SHORTEST = 8, 4
# Some sweeps take whole paths of fewer columns. Each then sees the others nearly as they are, and
# can make a change that lasts to the end. They are rarer where one large block is accepted.
_HOW_OFTEN, _FINER = 0.2, 4


class SmallGroups(NamedTuple):
    """Each one's spans, padded with -1, and its chance in a sweep. `leaders` is by column."""

    members: Int[Any, "groups members"]
    chances: Float[Any, " groups"]
    leaders: Int[Any, " columns"]

    @staticmethod
    def none(size: int) -> "SmallGroups":
        return SmallGroups(np.zeros((0, 1), np.int32), np.zeros(0), np.arange(size))

    @staticmethod
    def of(
        contacts: Sequence[Contacts],
        columns: Int[np.ndarray, " spans"],
        shape: tuple[int, ...],
        num_states: int,
    ) -> "SmallGroups":
        """By as many of the pressures as leave most of the small groups small."""
        most = int(np.log(_MOST_JOINT_STATES + 0.5) / np.log(max(num_states, 2)))

        def small_groups(chosen: Sequence[Contacts]) -> Int[np.ndarray, " spans"]:
            labels = components(chosen, shape[0])[columns]
            sizes = np.bincount(labels)[labels]
            return np.where((sizes > 1) & (sizes <= most), labels, -1)

        alone = [(small_groups([each]) >= 0).sum() for each in contacts]
        if not any(alone):
            return SmallGroups.none(shape[0])
        local: list[Contacts] = []
        for r in np.argsort(alone)[::-1]:
            if (small_groups([*local, contacts[r]]) >= 0).sum() > 0.9 * max(alone):
                local.append(contacts[r])
        labels = small_groups(local)
        spans = np.flatnonzero(labels >= 0)
        listed = Adjacency.of(np.unique(labels[spans], return_inverse=True)[1])
        members, sizes = filled(spans, listed.table(listed.degrees.max()), -1), listed.degrees
        counts = float(num_states) ** sizes
        work = counts * (counts + _WORK_OF_A_LAW * sizes)
        allowed = _WORK_PER_CELL * sizes + _LEAST_WORK / shape[1] / len(sizes)
        leaders = np.arange(shape[0])
        leaders[columns[members[members >= 0]]] = np.repeat(columns[members[:, 0]], sizes)
        return SmallGroups(members, np.minimum(allowed / work, 1), leaders)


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
        is_usual = ~is_tested | (uniforms[-1] > _HOW_OFTEN * jnp.minimum(wanted / _FINER, 1))
        num_windows = jnp.floor(jnp.maximum(jnp.sqrt(wanted / _SETS_FIRST), wanted / size))
        num_windows = jnp.clip(num_windows * is_usual, 1, max(num_times // _SHORTEST, 1))
        num_sets = jnp.minimum(jnp.ceil(wanted / num_windows), size)
        count = jnp.minimum(num_sets * num_windows, MOST_BLOCKS).astype(jnp.int32)
        num_sets *= jnp.where(is_usual, 1, _FINER)
        # In half of the sweeps a small group stays in one block, and can be redrawn together.
        places = jnp.where(uniforms[-2] < 0.5, uniforms[:size], uniforms[groups.leaders])
        sets, width = jnp.floor(places * num_sets), num_times / num_windows
        return Blocks(count, sets, num_sets, width, is_usual, num_times)

    def columns(self, number: Int[Array, ""]) -> Bool[Array, " columns"]:
        return self.sets == number % self.num_sets

    def rows(self, rng_key: PRNGKeyArray) -> Bool[Array, " times"]:
        """A window that runs past the last row goes on from the first."""
        shifted = jnp.arange(self.num_times) + self.num_times * open_uniforms(rng_key, ())
        return shifted % self.num_times <= self.width
