"""The courses that a disease can take: every sequence of states from a first one to a last."""

import graphlib
from collections.abc import Collection, Iterator
from dataclasses import dataclass
from functools import cached_property
from itertools import islice
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Int

from numpyro_simba._tracing.unchecked import take
from numpyro_simba.paths.steps import Paths, along

Rows = Int[Array, "..."]

# Stands for a row that never comes, and its negative for one that never was.
NEVER = 2**20
_MOST_COURSES, _MOST_STATES = 32, 12


class EventTimes(NamedTuple):
    """State k lasts from row `entries[k]` up to `exits[k]`, which are equal if it is skipped.

    Rows outside the study may appear. An entry before row 0 gives the age at row 0.
    """

    entries: list[Rows]
    exits: list[Rows]

    def seen(self, state: int, num_times: int) -> tuple[Rows, Rows]:
        """The first row and the end of the part that lies within the study."""
        return jnp.clip(self.entries[state], 0, num_times), jnp.clip(
            self.exits[state], 0, num_times
        )

    def is_seen(self, state: int, num_times: int) -> Bool[Array, "..."]:
        first, end = self.seen(state, num_times)
        return end > first

    def moves(self, source: int, target: int, num_times: int) -> Bool[Array, "..."]:
        """Whether this move is made within the study."""
        both = self.is_seen(source, num_times) & self.is_seen(target, num_times)
        return both & (self.entries[target] == self.exits[source])


@dataclass(frozen=True)
class Courses:
    """An acyclic graph of states.

    Attributes:
        targets: For each state, those that can follow it.
        timed: The states that have a stay.
    """

    targets: tuple[tuple[int, ...], ...]
    timed: frozenset[int]

    @staticmethod
    def of(
        num_states: int, moves: Collection[tuple[int, int]], timed: Collection[int]
    ) -> "Courses | None":
        """None if a state can be entered twice, or if there are too many courses to list."""
        targets = (sorted({j for i, j in moves if i == state}) for state in range(num_states))
        courses = Courses(tuple(map(tuple, targets)), frozenset(timed))
        try:
            _ = courses.order
        except graphlib.CycleError:
            return None
        is_small = num_states <= _MOST_STATES and len(courses.sequences) <= _MOST_COURSES
        return courses if is_small and moves else None

    @property
    def num_states(self) -> int:
        return len(self.targets)

    @cached_property
    def order(self) -> tuple[int, ...]:
        """The states, so that every move leads to a later one."""
        return tuple(graphlib.TopologicalSorter(dict(enumerate(self.targets))).static_order())[::-1]

    @cached_property
    def sequences(self) -> list[tuple[int, ...]]:
        def continued(sequence: tuple[int, ...]) -> Iterator[tuple[int, ...]]:
            if not self.targets[sequence[-1]]:
                yield sequence
            for state in self.targets[sequence[-1]]:
                yield from continued((*sequence, state))

        entered = {state for targets in self.targets for state in targets}
        found = (s for first in self.order if first not in entered for s in continued((first,)))
        return list(islice(found, _MOST_COURSES + 1))

    @cached_property
    def table(self) -> Int[np.ndarray, "courses positions"]:
        """`sequences`, padded with the number of states."""
        longest = max(map(len, self.sequences))
        padded = [[*s, *[self.num_states] * (longest - len(s))] for s in self.sequences]
        return np.array(padded, np.int32)

    def is_one_period(self, states: Collection[int]) -> bool:
        """Whether no course leaves these states and comes back to them."""
        places = (np.flatnonzero(np.isin(sequence, list(states))) for sequence in self.sequences)
        return all((np.diff(each) == 1).all() for each in places)

    def times_of(self, paths: Paths) -> EventTimes:
        """By bisection, since the states only ever advance."""
        (size, num_times), rank = paths.shape, np.argsort(self.order)
        firsts, ranks = jnp.arange(size) * num_times, jnp.arange(1, self.num_states)[:, None]

        def narrow(number: Array, before: Rows) -> Rows:
            trial = before + (1 << (num_times.bit_length() - 1 - number))
            states = (
                take(paths.ravel(), firsts + jnp.minimum(trial, num_times) - 1) % self.num_states
            )
            return jnp.where((trial <= num_times) & (along(rank, states) < ranks), trial, before)

        start = jnp.zeros((len(ranks), size), jnp.int32)
        inner = jax.lax.fori_loop(jnp.int32(0), jnp.int32(num_times.bit_length()), narrow, start)
        bounds = [start[0], *inner, start[0] + num_times]
        ages = paths[:, :1].astype(jnp.int32) // self.num_states
        if self.timed:
            bounds = [jnp.where(bound == 0, -ages[:, 0], bound) for bound in bounds]
        return EventTimes([bounds[r] for r in rank], [bounds[r + 1] for r in rank])

    def paths_of(self, times: EventTimes, num_times: int, num_ages: int) -> Int[Array, "... times"]:
        """With the age in a stay, as hidden paths hold it."""
        rows, codes = jnp.arange(num_times, dtype=jnp.int32), jnp.zeros((), jnp.int32)
        for state in self.order:
            age = rows - times.entries[state][..., None]
            code = (
                state + self.num_states * jnp.minimum(age, num_ages - 1)
                if state in self.timed
                else state
            )
            codes = jnp.where(age >= 0, code, codes)
        return codes
