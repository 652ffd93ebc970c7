"""The loops as functions of NumPy arrays."""

import contextlib
import math
from collections.abc import Iterable, Iterator
from typing import Any

import numpy as np
from jaxtyping import Bool, Float, Int

from numpyro_simba.paths import tables
from numpyro_simba.paths.loops import density, joint_filter, pressures, records, segments, sweep
from numpyro_simba.paths.loops.records import Model, Paths, Received, Values, Work
from numpyro_simba.paths.tables import Catalogue, Evidence, Tabulated

# The share of a profile that may be left out of what it sends, which is below its rounding.
_LOST_TAIL = 1e-8
_NOTHING = np.empty((0, 0, 0))
# Fresh pages would cost more than the work on them, so a call borrows an earlier one's memory.
# XLA's threads forget a `threading.local` between calls.
_IDLE: list[dict[str, np.ndarray]] = []


@contextlib.contextmanager
def load(*arguments: Any) -> Iterator["Loaded"]:
    """Its results last only as long as the context."""
    try:
        memory = _IDLE.pop()
    except IndexError:
        memory = {}
    yield Loaded(memory, *arguments)
    _IDLE.append(memory)


def _records(fields: Int[np.ndarray, "records fields"], dtype: np.dtype) -> np.ndarray:
    return fields.astype(dtype[0], copy=False).reshape(-1).view(dtype)


class Loaded:
    """A model with its paths, and its numbers in the order of their keys."""

    def __init__(
        self, memory: dict[str, np.ndarray], given: Tabulated, catalogue: Catalogue
    ) -> None:
        form, structure, numbers = given.form, given.structure, given.numbers.values()
        self._memory, self._form, self._results = memory, form, structure.results
        self._shape = shape = given.states.shape
        listed, places = catalogue
        values = Values(self._room("values", places["end"][-1:]), places)
        np.concatenate([0.0, *numbers], axis=None, out=values.flat)
        self._gradient = Values(self._room("gradient", values.flat.shape), places)
        contacts = (
            _records(structure.spans, tables.SPAN),
            _records(structure.links, tables.LINK),
            structure.sends,
            structure.feels,
            structure.members.astype(int),
            structure.member_starts,
        )
        self.model = Model._make((*listed, values, *contacts))
        ends = self._room("ends", shape, np.int32)
        self.paths = Paths(given.states.copy(), given.first_ages.copy(), ends)
        num_states, num_times = len(form.declared_of), shape[1]
        room = (
            np.empty((len(form.moves), num_times)),
            *np.empty((4, num_times)),
            np.empty(num_times, np.int32),
            np.empty((num_times, num_states), bool),
            np.empty((num_states, num_times + 1)),
            np.empty(num_states, int),
        )
        self._work = Work._make(room)

        # There are no cells if nothing is sent.
        count = form.num_cells if self.model.pressures["send"].any() else 0
        kept = np.zeros((count, 2), np.int32)
        kept[:, 1] = shape[1]
        both = self._room("cells", (2, count, shape[1]))
        self._cells, self._by_cell = (Received(each, np.empty(count), kept) for each in both)

    def _room(self, name: str, shape: Any, dtype: Any = np.float64) -> np.ndarray:
        size = math.prod(shape)
        if name not in self._memory or len(self._memory[name]) < size:
            self._memory[name] = np.empty(size, dtype)
        return self._memory[name][:size].reshape(shape)

    def gradients(self, wanted: Iterable[int]) -> list[np.ndarray]:
        """Zeros for these tables, to which the next `density` or `felt_transposed` adds."""
        found = [_table(self._gradient, number) for number in wanted]
        for each in found:
            each.fill(0)
        return found

    def density(self, through_cells: bool = False) -> density.Terms:
        """The terms. Their total's gradients in what is sent need `through_cells`."""
        terms, flags = np.zeros((self._shape[0], 2)), np.empty(len(self.model.spans), bool)
        given = self.model, self.paths, self._cells, self._by_cell
        density.log_density(
            *given, terms, self._gradient, through_cells, flags, _NOTHING, self._work
        )
        return terms

    def felt(self) -> pressures.Felt:
        felt = self._room("felt", (len(self._form.sources), *self._shape))
        felt.fill(0)
        pressures.feel_all(self.model, self.paths, self._cells, felt, self._work)
        return felt

    def felt_transposed(self, by_felt: pressures.Felt) -> None:
        wide = self._room("felt", by_felt.shape)
        wide[...] = by_felt
        pressures.transpose_feeling(
            self.model, self.paths, wide, self._by_cell, self._gradient, self._work
        )

    def codes(self, oldest: int) -> Int[np.ndarray, "columns times"]:
        """The paths with their ages."""
        if not self._form.stays:
            return self.paths.states
        codes = self.paths.states.astype(np.int32)
        segments.encode(self.model, self.paths, oldest, codes)
        return codes

    def affected(self, is_open: Bool[np.ndarray, " columns"]) -> Int[np.ndarray, " columns"]:
        """Labels of sets whose steps depend on no open path outside the set."""
        roots = np.arange(len(is_open) + self._form.num_cells)
        sweep.join_affected(self.model, is_open, roots)
        return roots[: len(is_open)]

    def redraw(self, evidence: Evidence, asked: Any) -> Int[np.ndarray, " spans"]:
        """Sweep the paths in place, as a `callbacks.Request` asks. Gives each `first_active`."""
        model, paths, work = self.model, self.paths, self._work
        generator, groups = np.random.default_rng(asked.seed), asked.groups[asked.is_filtered]
        stream, are_groups_first = divmod(int(generator.integers(2**33)), 2)
        results = _records(self._results, tables.RESULT)
        data = records.Data._make((*evidence, results, *self._ageing(asked.typical)))
        cells = self._augmented(math.exp(asked.log_leak))
        chances, firsts = asked.chances.astype(float), asked.firsts.astype(int)
        is_visited, is_needed = asked.is_open[model.spans["column"]], np.zeros(len(firsts), bool)
        is_needed[groups[groups >= 0]] = True
        # A group's move can fill in or blank a path, so its members must not be spared beforehand.
        chances[is_needed] = 1
        sweep.begin(model, paths, cells, chances, is_visited, is_needed, stream, work)

        def together() -> None:
            shuffled = generator.permutation(groups).astype(int)
            joint = self._joint(groups.shape[1])
            joint_filter.redraw_groups(model, data, paths, cells, shuffled, joint, work)

        if len(groups) and are_groups_first:
            together()
        order = generator.permutation(np.flatnonzero(is_visited))
        rooms = self._filter("waiting"), self._filter("released"), paths.states[0].copy(), work
        sweep.visit_all(model, data, paths, cells, order, chances, firsts, *rooms)
        if len(groups) and not are_groups_first:
            together()
        start = model.spans["column"], model.spans["first"]
        return np.where(paths.states[start] == 0, paths.ends[start], start[1])

    def _ageing(self, typical: Int[np.ndarray, "columns times"]) -> tuple[np.ndarray, ...]:
        """With the time in each clock as in some typical paths, which must not follow the chain."""
        model, num_times = self.model, typical.shape[1]
        remaining = np.ones((len(model.clocks), num_times))
        for clock in np.flatnonzero(model.clocks["is_left"]):
            inside = model.in_clock[clock][typical % len(model.states)]
            changes = np.flatnonzero(np.diff(inside, prepend=False, append=False))
            lengths = np.sort(changes[1::2] - changes[::2])
            longer = len(lengths) - np.searchsorted(lengths, np.arange(num_times), side="right")
            # One more time in it is imagined, so that nothing is ruled out.
            remaining[clock] = (longer + 0.5 * 0.9 ** np.arange(num_times)) / (len(lengths) + 1)
        count = len(model.pressures)
        expected, reach, peak = np.zeros((count, num_times)), np.zeros(count, int), np.ones(count)
        for r in np.flatnonzero(model.pressures["profile"]):
            profile = _table(model.values, model.pressures["profile"][r])[0]
            expected[r] = profile[:num_times] * remaining[model.pressures["clock"][r]]
            tails = np.cumsum(expected[r, ::-1])
            reach[r], peak[r] = np.count_nonzero(tails > _LOST_TAIL * tails[-1]), profile.max()
        return remaining, expected, reach, peak

    def _augmented(self, leak: float) -> records.Cells:
        count = self._form.num_groups
        return records.Cells(
            self._cells,
            self._by_cell,
            self._room("hits", self._cells.by_row.shape, np.int32),
            np.empty_like(self._cells.rows),
            self._room("waited", self._shape, np.float32),
            self._room("cause", self._shape, np.int16),
            np.empty(count, int),
            self._room("held", (count, self._shape[1]), np.int32),
            leak,
        )

    def _filter(self, name: str) -> records.Filter:
        model, (size, num_times) = self.model, self._shape
        most_hits = size * num_times * model.pressures["profile"].any()
        num_ages = model.values.places["length"][model.states["first_age"]].max()
        num_options = 2 * len(model.moves) * num_times + len(model.states) + num_ages
        return records.Filter(
            np.empty((num_times, len(model.states)), records.MESSAGE),
            np.empty((num_times, len(model.moves)), records.EXIT),
            np.empty((len(model.states), num_times)),
            np.empty(len(model.states)),
            np.empty((len(model.pressures), num_times)),
            self._room(name, (most_hits,), records.HIT),
            np.zeros(1, int),
            np.empty(num_times),
            np.empty(num_options, records.OPTION),
            np.empty(num_options),
        )

    def _joint(self, width: int) -> records.Joint:
        num_states, sends = len(self.model.states), self.model.sends
        count = num_states**width
        return records.Joint(
            self._room("joint", (self._shape[1], count)),
            np.empty(count),
            np.zeros((count, width), int),
            np.empty((width, num_states)),
            np.empty((width, num_states)),
            np.empty(width, int),
            np.empty(width * (sends[:, -1] - sends[:, 0]).max(), records.CONTACT),
        )


def _table(values: Values, number: int) -> Float[np.ndarray, "#columns #rows"]:
    start, end, _, length = values.places[number].item()
    return values.flat[start:end].reshape(-1, max(length, 1)) if end > start else np.empty((1, 0))
