"""Candidates for an individual's next path, among which the sweep chooses by their densities.

A path is first completed to a whole course, with imagined events before and after the study. They
have a prior of their own, which integrates to 1 and so changes no posterior. Shifting some of the
events then also brings an infection into the study, or takes one out.
"""

import itertools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from numpyro_simba._tracing.unchecked import take
from numpyro_simba.paths.events.courses import NEVER, Courses, EventTimes, Rows
from numpyro_simba.paths.steps import LOG_ZERO, along

Uniforms = Float[Array, "..."]

# An imagined event next to the study is so many rows from it on average.
_EDGE_GAP = 4
# So much of each law of gaps is uniform, so that none is ruled out. The rest is a table.
_UNIFORM_SHARE, _QUANTILES = 0.05, 256
# A course drawn afresh has its first event within so many rows of the study.
_MARGIN = 8
# So many of the shifts go in strides, which can cross rows on which nobody was infectious.
_STRIDING = 0.08


class Course(NamedTuple):
    """One of `Courses.table`, with the row at which each of its positions begins."""

    number: Int[Array, "..."]
    rows: list[Rows]


class Move(NamedTuple):
    """Shift the positions from `first` to `last`, or draw all from `first` on afresh."""

    first: int
    last: int
    is_fresh: bool


def moves_of(courses: Courses) -> list[Move]:
    table = courses.table
    earliest = 0 if courses.timed & set(table[:, 0]) else 1
    spans = itertools.combinations_with_replacement(range(earliest, table.shape[1]), 2)
    forks = {
        position + 1
        for sequence in courses.sequences
        for position, state in enumerate(sequence)
        if len(courses.targets[state]) > 1
    }
    return [Move(*span, False) for span in spans] + [Move(p, -1, True) for p in (0, *sorted(forks))]


class Gaps(NamedTuple):
    """A law of the rows spent in each state, and then that of an event beyond the study's edge."""

    quantiles: Int[Array, "laws quantiles"]
    log_masses: Float[Array, "laws gaps"]

    @staticmethod
    def like(ended: list[Float[Array, " gaps"] | None]) -> "Gaps":
        """From the chance that each state is over within 1, 2, ... rows, where that is known."""
        longest = max((len(each) for each in ended if each is not None), default=8 * _EDGE_GAP)
        edge = 1 - (1 - 1 / _EDGE_GAP) ** jnp.arange(1.0, longest + 1)
        chances = jnp.stack([edge if each is None else each for each in (*ended, None)])
        steps = jnp.round(jnp.nan_to_num(chances) * _QUANTILES).at[:, -1].set(_QUANTILES)
        places = jnp.arange(_QUANTILES)
        quantiles = (steps[:, :, None] <= places).sum(axis=1)
        shares = (quantiles[:, :, None] == jnp.arange(longest)).mean(axis=1, dtype=float)
        log_masses = jnp.log((1 - _UNIFORM_SHARE) * shares + _UNIFORM_SHARE / longest)
        return Gaps(1 + quantiles.astype(jnp.int32), log_masses)

    @property
    def edge(self) -> int:
        return len(self.quantiles) - 1

    def draw(self, law: Array | int, uniform: Uniforms) -> Rows:
        longest, share = self.log_masses.shape[1], _UNIFORM_SHARE
        place = _below(_QUANTILES, (uniform - share) / (1 - share))
        usual = take(self.quantiles.ravel(), law * _QUANTILES + place)
        return jnp.where(uniform < share, 1 + _below(longest, uniform / share), usual)

    def log_mass(self, law: Array | int, gap: Rows) -> Float[Array, "..."]:
        longest = self.log_masses.shape[1]
        found = take(self.log_masses.ravel(), law * longest + jnp.clip(gap, 1, longest) - 1)
        return jnp.where(gap <= longest, found, LOG_ZERO)


class Candidates(NamedTuple):
    """The `weights` are logs, to which the model's density is to be added."""

    times: EventTimes
    weights: Float[Array, "members candidates"]
    present: Int[Array, " members"]


class Proposer(NamedTuple):
    courses: Courses
    gaps: Gaps
    num_times: int

    @property
    def num_uniforms(self) -> int:
        """What `candidates` needs for each member, and again for each of their candidates."""
        return self.courses.table.shape[1] + 4

    def candidates(
        self,
        now: EventTimes,
        moves: Int[Array, " members"],
        own: Float[Array, "uniforms members 1"],
        uniforms: Float[Array, "uniforms members candidates"],
        store: Callable[..., Any],
    ) -> Candidates:
        """Paths in a fixed order, with the present one at a random place among them.

        Shifts range over a window of offsets that is placed at random, so choosing among them is a
        Gibbs step. Fresh courses are weighted by the inverse of their chance of being drawn.
        """
        count = uniforms.shape[2]
        now = EventTimes(*([rows[:, None] for rows in each] for each in now))
        whole, moves = store(self._completed, now, own[1:-1]), moves[:, None]
        first, last, is_fresh = (
            take(jnp.array(x), moves) for x in zip(*moves_of(self.courses), strict=True)
        )
        before = _below(count, own[0])
        longest = 2 * self.num_times // count
        stride = jnp.where(own[-1] < _STRIDING, 1 + _below(longest + 1, own[-1] / _STRIDING), 1)
        offsets = stride * (jnp.arange(count, dtype=jnp.int32) - before)
        shifted = [
            jnp.where((first <= p) & (p <= last) & _is_finite(rows), rows + offsets, rows)
            for p, rows in enumerate(whole.rows)
        ]
        is_new = is_fresh & (offsets != 0)

        def either() -> Course:
            fresh = self._fresh(whole, moves, first, uniforms)
            pairs = zip(fresh.rows, shifted, strict=True)
            number = jnp.where(is_new, fresh.number, whole.number)
            return Course(number, [jnp.where(is_new, *pair) for pair in pairs])

        chosen = store(either)
        log_chance = jnp.where(is_fresh, self._log_chance(chosen, first), 0.0)
        # A path that could not have been drawn afresh cannot be left that way either.
        is_kept = is_fresh & (self._log_chance(whole, first) < LOG_ZERO / 2) & (offsets != 0)
        weights = self._log_prior(chosen) - jnp.where(log_chance < LOG_ZERO / 2, 0.0, log_chance)
        return Candidates(
            self._event_times(chosen), jnp.where(is_kept, LOG_ZERO, weights), before[:, 0]
        )

    def _states(self, number: Array) -> list[Array]:
        return [along(list(column), number) for column in self.courses.table.T]

    def _is_timed(self, states: Array) -> Bool[Array, "..."]:
        return along([k in self.courses.timed for k in range(self.courses.num_states + 1)], states)

    def _completed(self, now: EventTimes, uniforms: Uniforms) -> Course:
        """A draw from the prior of the imagined events."""
        courses, num_times, gaps = self.courses, self.num_times, self.gaps
        states = range(courses.num_states)
        seen = [now.is_seen(state, num_times) for state in states]
        rank = np.argsort(courses.order)
        earliest = along(rank, _first_where(seen, courses.order))
        latest = along(rank, _first_where(seen, courses.order[::-1]))
        fits = []
        for sequence in courses.sequences:
            agrees = (
                seen[k] | (rank[k] < earliest) | (rank[k] > latest) if k in sequence else ~seen[k]
                for k in states
            )
            fits.append(jnp.stack(list(agrees)).all(axis=0))
        passed = jnp.cumsum(jnp.stack(fits), axis=0, dtype=jnp.int32)
        number = (passed <= _below(passed[-1], uniforms[0])).sum(axis=0, dtype=jnp.int32)

        course = self._states(number)
        is_seen = [along([*seen, False], state) for state in course]
        # A state that is seen has no imagined length, so its number serves for the study's end.
        lengths = [
            gaps.draw(jnp.where(known, gaps.edge, state), uniform)
            for known, state, uniform in zip(is_seen, course, uniforms[1:-1], strict=True)
        ]
        rows = [along([*now.entries, NEVER], state) for state in course]
        is_later = [along([*rank, NEVER], state) > latest for state in course]
        for p in range(1, len(rows)):
            after = jnp.where(is_seen[p - 1], num_times - 1, rows[p - 1]) + lengths[p - 1]
            is_real = course[p] < courses.num_states
            rows[p] = jnp.where(is_later[p] & is_real, after, rows[p])
        for p in reversed(range(len(rows))):
            is_first = is_seen[p] & (rows[p] <= 0)
            is_earlier = ~(is_seen[p] | is_later[p])
            edge = 1 - gaps.draw(gaps.edge, uniforms[-1])
            rows[p] = jnp.where(is_first & ~self._is_timed(course[p]), edge, rows[p])
            if p + 1 < len(rows):
                rows[p] = jnp.where(is_earlier, rows[p + 1] - lengths[p], rows[p])
        rows[0] = jnp.where(self._is_timed(course[0]), rows[0], -NEVER)
        return Course(number, rows)

    def _log_prior(self, course: Course) -> Float[Array, "..."]:
        """Of the imagined events, given the rest. LOG_ZERO if the events are out of order."""
        gaps, num_times, sequences = self.gaps, self.num_times, self.courses.sequences
        beginnings, endings = (
            [
                -np.log(len({part(s, s.index(k)) for s in sequences if k in s}))
                for k in range(self.courses.num_states)
            ]
            for part in (lambda s, p: s[:p], lambda s, p: s[p:])
        )
        total = jnp.where(course.rows[0] <= 0, 0.0, LOG_ZERO)
        exits = [*course.rows[1:], jnp.asarray(NEVER)]
        for state, entry, exit_ in zip(
            self._states(course.number), course.rows, exits, strict=True
        ):
            is_seen = (exit_ > 0) & (entry < num_times)
            is_first, is_last = is_seen & (entry <= 0), is_seen & (exit_ >= num_times)
            is_imagined = ~is_seen & _is_finite(entry) & _is_finite(exit_)
            has_imagined_entry = is_first & _is_finite(entry) & ~self._is_timed(state)
            total += (
                jnp.where((exit_ > entry) | (entry == NEVER), 0.0, LOG_ZERO)
                + jnp.where(is_imagined, gaps.log_mass(state, exit_ - entry), 0.0)
                + jnp.where(has_imagined_entry, gaps.log_mass(gaps.edge, 1 - entry), 0.0)
                + jnp.where(
                    is_last & _is_finite(exit_), gaps.log_mass(gaps.edge, exit_ - num_times + 1), 0
                )
                + jnp.where(is_first, along(beginnings, state), 0.0)
                + jnp.where(is_last, along(endings, state), 0.0)
            )
        return total

    def _fresh(self, whole: Course, moves: Array, first: Array, uniforms: Uniforms) -> Course:
        """Other states from position `first` on, and other rows for the events after that."""
        siblings, counts = _siblings(self.courses)
        which = whole.number * counts.shape[1] + moves
        slot = _below(take(jnp.ravel(counts), which), uniforms[0])
        number = take(jnp.ravel(siblings), which * siblings.shape[2] + slot)
        course, rows = self._states(number), list(whole.rows)
        lengths = [self.gaps.draw(*pair) for pair in zip(course, uniforms[4:], strict=True)]
        anchor = _below(self.num_times + 2 * _MARGIN, uniforms[1]) - _MARGIN
        for p in range(1, len(rows)):
            drawn = anchor if p == 1 else rows[p - 1] + lengths[p - 1]
            drawn = jnp.where(course[p] < self.courses.num_states, drawn, NEVER)
            rows[p] = jnp.where(p > first, drawn, rows[p])
        start = jnp.where(self._is_timed(course[0]), rows[1] - lengths[0], -NEVER)
        rows[0] = jnp.where(first == 0, start, rows[0])
        return Course(number, rows)

    def _log_chance(self, course: Course, first: Array) -> Float[Array, "..."]:
        """Of `_fresh` giving these rows. All its courses are as likely."""
        states, rows, span = self._states(course.number), course.rows, self.num_times + 2 * _MARGIN
        is_within = (rows[1] >= -_MARGIN) & (rows[1] < span - _MARGIN)
        anchor = jnp.where(is_within, -np.log(span), LOG_ZERO)
        total = jnp.where((first == 0) & _is_finite(rows[1]), anchor, 0.0)
        for p in range(1, len(rows)):
            is_drawn = (p > first) & _is_finite(rows[p]) & _is_finite(rows[p - 1])
            total += jnp.where(
                is_drawn, self.gaps.log_mass(states[p - 1], rows[p] - rows[p - 1]), 0
            )
        return total

    def _event_times(self, course: Course) -> EventTimes:
        """A state that is skipped begins and ends where the next one begins."""
        courses, rank = self.courses, np.argsort(self.courses.order)
        ranks = np.append(rank, courses.num_states)[courses.table]
        rows = [*course.rows, NEVER]
        bounds = [
            along([rows[p] for p in (ranks < r).sum(axis=1)], course.number)
            for r in range(courses.num_states)
        ]
        bounds.append(jnp.full_like(bounds[0], NEVER))
        return EventTimes([bounds[r] for r in rank], [bounds[r + 1] for r in rank])


def _siblings(
    courses: Courses,
) -> tuple[Int[np.ndarray, "courses moves slots"], Int[np.ndarray, "courses moves"]]:
    """The courses that agree with each before a move's first position, and how many there are."""
    table = courses.table
    firsts = [move.first for move in moves_of(courses)]
    agree = np.stack([(table[:, None, :p] == table[:, :p]).all(axis=-1) for p in firsts], axis=1)
    return np.argsort(~agree, axis=-1, kind="stable").astype(np.int32), agree.sum(-1, np.int32)


def _first_where(conditions: list[Array], order: tuple[int, ...]) -> Array:
    found = jnp.zeros((), jnp.int32)
    for state in reversed(order):
        found = jnp.where(conditions[state], state, found)
    return found


def _is_finite(rows: Rows | int) -> Bool[Array, "..."]:
    return jnp.abs(rows) < NEVER


def _below(count: Array | int, uniform: Uniforms) -> Rows:
    """A whole number from 0 to `count` - 1."""
    return jnp.clip((uniform * count).astype(jnp.int32), 0, count - 1)
