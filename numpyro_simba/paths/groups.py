"""Choose the small groups whose paths are also redrawn together, by `loops/joint_filter.py`."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Float, Int

from numpyro_simba.hmm.mixing.contacts import Contacts, components
from numpyro_simba.hmm.mixing.neighbours import Adjacency, filled

_MOST_JOINT_STATES = 729
# In multiplications: one member's law, and what a sweep may spend on the groups, for each row of
# each member and besides.
_WORK_OF_A_LAW, _WORK_PER_CELL, _LEAST_WORK = 100, 20, 1e6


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
