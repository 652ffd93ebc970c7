"""The states of one individual's Markov chain once ages are part of them.

Only the combinations of ages that can occur are listed, so two ages that always agree cost one.
"""

import functools
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Int

from numpyro_simba._tracing.records import evolve
from numpyro_simba.hmm.process import Clock, Process

# An age that began at row 0 and so equals the row, and a move that leads to no listed class.
SINCE_START = NOWHERE = -1
_MOST_CLASSES = 30_000


class AgeClass(NamedTuple):
    """`ages` has an entry for each clock, which is 0 outside the clock's states."""

    state: int
    is_waiting: bool
    ages: tuple[int, ...]


class Chart(NamedTuple):
    """What decides the classes.

    Attributes:
        targets: For each hidden state, those in which the next row can find someone who stays.
        starts: The hidden states at row 0 and on arrival.
        introduced: The states that an index case enters, or None without introductions.
        num_ages: The last stands for all later ones.
    """

    declared_of: tuple[int, ...]
    targets: tuple[tuple[int, ...], ...]
    starts: tuple[int, ...]
    clocks: tuple[Clock, ...]
    stay_states: tuple[int, ...]
    introduced: tuple[int, ...] | None
    has_arrivals: bool
    num_ages: int

    @staticmethod
    def of(process: Process, num_ages: int) -> "Chart":
        dynamics, presence = process.dynamics, process.dynamics.presence
        settled = evolve(dynamics, presence=None)
        law = jax.eval_shape(lambda: settled.law(jnp.int32(0), process.initial, False))
        targets = [set(row) for row in law]
        for move in dynamics.stays:
            targets[move.source].add(move.target)
        arrivals = () if presence is None else presence.arrive or ()
        introduction = dynamics.introduction
        return Chart(
            dynamics.declared_of,
            tuple(tuple(sorted(each)) for each in targets),
            tuple(sorted({*dynamics.starts, *arrivals})),
            process.clocks,
            dynamics.stay_states,
            None if introduction is None else tuple(sorted(introduction.targets)),
            presence is not None,
            num_ages,
        )

    def fresh(self) -> list[AgeClass]:
        """At row 0 and on arrival."""
        flags = {self.introduced is not None, *[False] * self.has_arrivals}
        since = 0 if self.has_arrivals else SINCE_START

        def ages(state: int, age: int) -> tuple[int, ...]:
            own = age if state in self.stay_states else since
            return tuple(
                own if clock == (state,) else since * (self.declared_of[state] in clock)
                for clock in self.clocks
            )

        return [
            AgeClass(state, flag, ages(state, age))
            for state in self.starts
            for flag in sorted(flags)
            for age in range(self.num_ages if state in self.stay_states else 1)
        ]

    def moves(self, state: int, is_waiting: bool) -> list[tuple[int, bool]]:
        """Each next state, with whether the group is then still waiting for its introduction."""
        if is_waiting and state == 0:
            return [(0, True), *((j, False) for j in (0, *(self.introduced or ())))]
        return [(j, flag) for j in self.targets[state] for flag in sorted({False, is_waiting})]

    def after(self, now: AgeClass, state: int, is_waiting: bool) -> AgeClass:
        def older(clock: Clock, age: int) -> int:
            if not {self.declared_of[now.state], self.declared_of[state]} <= set(clock):
                return 0
            return age if age == SINCE_START else min(age + 1, self.num_ages - 1)

        return AgeClass(state, is_waiting, tuple(map(older, self.clocks, now.ages)))


class AgeClasses:
    """Numbered by state, then by whether they are waiting, then by age.

    Attributes:
        successors: The class to which each of `Chart.moves` leads, padded with `NOWHERE`.
    """

    def __init__(self, chart: Chart) -> None:
        found, frontier = set(fresh := chart.fresh()), list(fresh)
        while frontier:
            now = frontier.pop()
            new = {chart.after(now, *move) for move in chart.moves(*now[:2])} - found
            found |= new
            frontier += new
            if len(found) > _MOST_CLASSES:
                raise ValueError(
                    f"Someone in this model has several ages at once, with over {_MOST_CLASSES} "
                    "combinations, which no filter can hold. Use fewer, longer steps, or give a "
                    "state that lies within a profile's or an emission's states a rate, with "
                    "stages=, in place of its stay."
                )
        listed = sorted(found)
        number = {each: i for i, each in enumerate(listed)}
        moves = [[number[chart.after(x, *move)] for move in chart.moves(*x[:2])] for x in listed]
        width = max(map(len, moves))
        self.chart = chart
        self.states: Int[np.ndarray, " classes"] = np.array([x.state for x in listed], np.int32)
        self.is_waiting: Bool[np.ndarray, " classes"] = np.array([x.is_waiting for x in listed])
        self.is_fresh: Bool[np.ndarray, " classes"] = np.isin(
            range(len(listed)), [number[x] for x in fresh]
        )
        self.successors: Int[np.ndarray, "moves classes"] = np.array(
            [each + [NOWHERE] * (width - len(each)) for each in moves], np.int32
        ).T
        by_clock = np.array([x.ages for x in listed], np.int32).T
        self.ages: dict[Clock, Int[np.ndarray, " classes"]] = dict(
            zip(chart.clocks, by_clock, strict=True)
        )

    def __len__(self) -> int:
        return len(self.states)

    @property
    def stay_ages(self) -> Int[np.ndarray, " classes"]:
        """0 in a state without a stay."""
        return sum((self.ages[(k,)] for k in self.chart.stay_states), np.zeros(len(self), np.int32))


@functools.lru_cache(maxsize=16)
def age_classes(chart: Chart) -> AgeClasses:
    """The same object for the same chart, so that JAX recognises it."""
    return AgeClasses(chart)


def at_row(ages: Int[Array | np.ndarray, "..."], t: Int[Array, ""] | int) -> Int[Array, "..."]:
    return jnp.where(ages == SINCE_START, t, ages)
