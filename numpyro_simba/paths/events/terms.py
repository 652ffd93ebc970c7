"""The pieces of the log density of event times.

With hazards h that are affine in the pressures, an individual in a susceptible state contributes
`-h` for each step that they stay, and `log((1 - exp(-h)) * h_taken / h)` for the step on which
they leave. So an edge contributes its hazard times the rows of exposure, and one hazard to a log.
"""

import functools
from collections.abc import Callable, Sequence
from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from numpyro_simba._tracing.unchecked import take
from numpyro_simba.paths.events.courses import EventTimes
from numpyro_simba.paths.events.hazards import ByAge, Hazards, Profile, Stay, Structure
from numpyro_simba.paths.steps import LOG_ZERO, along

# Rows are held as floats here, so that all that a neighbour needs to know fits in one array.
Values = Float[Array, "..."]
NO_EVENT = -1
_ROUNDINGS, _NEGLIGIBLE = 16, 1e-7


class Period(NamedTuple):
    """Infectious from row `origin`, at age 0, up to `end`."""

    origin: Values
    end: Values

    def exposure(self, profile: Profile | None, start: Values, stop: Values) -> Values:
        """Infectiousness summed over the steps from row `start` up to `stop`."""
        first = jnp.maximum(start, self.origin)
        last = jnp.maximum(jnp.minimum(stop, self.end), first)
        if profile is None:
            return last - first
        return _by_age(profile.sums, last - self.origin) - _by_age(
            profile.sums, first - self.origin
        )

    def infectiousness(self, profile: Profile | None, row: Values) -> Values:
        weight = 1.0 if profile is None else _by_age(profile.weights, row - self.origin)
        return jnp.where(self.covers(row), weight, 0.0)

    def covers(self, row: Values) -> Bool[Array, "..."]:
        return (self.origin <= row) & (row < self.end)


class Risk(NamedTuple):
    """A time in a susceptible state. The steps from row `start` up to `stop` stay in it.

    Attributes:
        event: The number of the target reached on the step from `stop`. Past the rates' targets
            if only an introduction leads there, and `NO_EVENT` if the study ends first.
        background, background_taken: The hazards under no pressure, of any move and of that one.
        total, taken: What the others add to those on that step.
        largest: The most that `total` has been in this sweep, which bounds its rounding error.
    """

    start: Values
    stop: Values
    event: Values
    background: Values
    background_taken: Values
    total: Values
    taken: Values
    largest: Values

    def log_event(self, floor: Values | float) -> Values:
        """0 if there is none. Each dear result is used once, so that XLA makes it one loop."""
        tiny, taken = jnp.finfo(self.total.dtype).tiny, self.background_taken + self.taken
        is_real = (self.event != NO_EVENT) & (taken >= tiny / _NEGLIGIBLE)
        hazard = jnp.where(is_real, self.background + self.total, 1.0)
        # The share of the leavers is 1 below this, and its derivative would overflow.
        hazard = jnp.maximum(hazard, _NEGLIGIBLE)
        log = jnp.log(jnp.where(is_real, taken, 1.0) * -jnp.expm1(-hazard) / hazard)
        return jnp.where(is_real, log, jnp.where(self.event == NO_EVENT, 0.0, floor))

    def plus(self, hazards: Sequence[Values]) -> "Risk":
        """With more hazard towards each target on the step of the event."""
        total, taken = self.total + sum(hazards), self.taken + along([*hazards, 0.0], self.event)
        return self._replace(total=total, taken=taken, largest=jnp.maximum(self.largest, total))

    def minus(self, hazards: Sequence[Values]) -> "Risk":
        """Exactly 0 is left of what was all of it: no pressure must mean no infection."""
        left = self.total - sum(hazards), self.taken - along([*hazards, 0.0], self.event)
        residue = _ROUNDINGS * jnp.finfo(self.total.dtype).eps * self.largest
        total, taken = (jnp.where(each > residue, each, 0.0) for each in left)
        return self._replace(total=total, taken=taken)


class Summary(NamedTuple):
    """All that the others' terms read of a path.

    Attributes:
        introduced: The log chance of its first move, were that its group's introduction.
    """

    periods: list[Period]
    risks: list[Risk]
    introduced: Values | None


class Individuals(NamedTuple):
    """Some individuals' tables, each with one or more paths."""

    structure: Structure
    hazards: Hazards
    members: Array

    def of(self, values: Array) -> Array:
        return values[0] if len(values) == 1 else take(values, self.members)

    def summary(self, times: EventTimes) -> Summary:
        """Without the others' hazards."""
        num_times, introduced = self.structure.num_times, None
        periods = [self._period(times, states) for states, _ in self.structure.periods]
        risks, pairs = [], zip(self.structure.susceptible, self.hazards.background, strict=True)
        for (state, targets), background in pairs:
            start, end = times.seen(state, num_times)
            event = jnp.where((end > start) & (end < num_times), len(targets), NO_EVENT)
            for number, target in enumerate(targets):
                event = jnp.where(times.moves(state, target, num_times), number, event)
            own, zeros = [self.of(each) for each in background], jnp.zeros(event.shape)
            fields = start, jnp.maximum(end - 1, start), event, sum(own), along([*own, 0.0], event)
            risks.append(Risk._make(zeros + each for each in (*fields, 0, 0, 0)))
        if self.hazards.introduced is not None:
            introduced = jnp.full(times.entries[0].shape, LOG_ZERO)
            for target, log in self.hazards.introduced.items():
                introduced = jnp.where(times.moves(0, target, num_times), self.of(log), introduced)
        return Summary(periods, risks, introduced)

    def own_terms(
        self, initial: Float[Array, "states individuals"], times: EventTimes, floor: Values | float
    ) -> Values:
        """The first state, and the steps from states that are not susceptible."""
        num_times, total = self.structure.num_times, jnp.zeros(())

        def soft(log: Values) -> Values:
            return jnp.where(log <= LOG_ZERO / 2, floor, log)

        for state, targets in enumerate(self.structure.courses.targets):
            (first, end), is_seen = times.seen(state, num_times), times.is_seen(state, num_times)
            term = jnp.where(first == 0, jnp.maximum(self.of(initial[state]), LOG_ZERO), 0.0)
            if (step := self.hazards.steps.get(state)) is not None:
                staying, moves = self.of(step[state]), {j: self.of(x) for j, x in step.items()}
                term += jnp.maximum(end - first - 1, 0) * soft(staying)
                if (stay := self.hazards.stays.get(state)) is not None:
                    lasted, ends = self._stay(stay, first - times.entries[state], first, end, soft)
                    term += lasted
                    for j, log in ends.items():
                        ended = staying + log
                        moves[j] = jnp.logaddexp(moves[j], ended) if j in moves else ended
                for target in targets:
                    term += jnp.where(times.moves(state, target, num_times), soft(moves[target]), 0)
            total += jnp.where(is_seen, term, 0.0)
        return total

    def _stay(
        self, stay: Stay, first_age: Array, first: Array, end: Array, soft: Callable[[Array], Array]
    ) -> tuple[Values, dict[int, Values]]:
        """The log chance of lasting through these rows, and of each end on the step after."""
        last_age = first_age + end - first - 1

        def at(table: ByAge, age: Array) -> Values:
            column = 0 if table.shape[1] == 1 else self.members
            return take(table.ravel(), jnp.clip(age, 0, len(table) - 1) * table.shape[1] + column)

        start = jnp.where(first_age < len(stay.start), at(stay.start, first_age), LOG_ZERO)
        lasted = jnp.where(first == 0, start, 0.0) + at(stay.lasts, last_age)
        lasted -= jnp.where(lasted > LOG_ZERO / 2, at(stay.lasts, first_age), 0.0)
        return soft(lasted), {j: at(table, last_age) for j, table in stay.ends.items()}

    def _period(self, times: EventTimes, states: tuple[int, ...]) -> Period:
        num_times = self.structure.num_times
        seen = [(times.is_seen(k, num_times), *times.seen(k, num_times)) for k in states]
        # Only the age in a stay can start before row 0.
        if len(states) == 1 and states[0] in self.structure.courses.timed:
            seen = [(seen[0][0], times.entries[states[0]], seen[0][2])]
        origin = functools.reduce(jnp.minimum, (jnp.where(s, a, num_times) for s, a, _ in seen))
        end = functools.reduce(jnp.maximum, (jnp.where(s, b, 0) for s, _, b in seen))
        return Period(origin.astype(float), end.astype(float))


def departure(risk: Risk, num_times: int) -> Values:
    """The row from which the state is left, or the number of rows if it never is."""
    return jnp.where(risk.event == NO_EVENT, num_times, risk.stop)


def log_risk(
    risk: Risk, introduced: Values | None, introduction: Values | None, floor: Values | float
) -> Values:
    """All of a susceptible state's terms but the escapes from senders.

    Args:
        introduced: The log chance of the event if it is the introduction.
        introduction: The row from which the group's first member left this state.
    """
    start, event = risk.start, risk.log_event(floor)
    if introduced is not None and introduction is not None:
        start, is_index = introduction + 1, (risk.event != NO_EVENT) & (risk.stop == introduction)
        event = jnp.where(is_index, jnp.where(introduced > LOG_ZERO / 2, introduced, floor), event)
    return event - risk.background * jnp.maximum(risk.stop - start, 0)


def _by_age(table: Float[Array, " ages"], age: Values) -> Values:
    return take(table, jnp.clip(age, 0, len(table) - 1).astype(jnp.int32))
