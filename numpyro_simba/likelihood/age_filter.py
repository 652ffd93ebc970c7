"""The filter of single individuals whose past matters: by ages, by entries, or by introductions.

It holds a log probability for each age class. Only the combinations of ages that can occur are
listed, so two ages that always agree cost one. A step along the ages is a shift, so it costs the
number of classes and not its square.
"""

import functools
import itertools
from collections.abc import Iterator, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int

from numpyro_simba._tracing.records import AnyArray, evolve, record, static
from numpyro_simba.hmm.ages import history
from numpyro_simba.hmm.ages.history import FIRST_ROW, Memory, Snapshot
from numpyro_simba.hmm.draws import Law, Noise, Occupancy
from numpyro_simba.hmm.observation.families import safe_log
from numpyro_simba.hmm.process import Clock, Process
from numpyro_simba.hmm.slots import longest_admission
from numpyro_simba.hmm.transitions.dynamics import Row
from numpyro_simba.likelihood.beliefs import PerBlock, log_sum

ByClass = Float[Array, "#classes #individuals"]
# A hidden state, and whether the group is waiting for its introduction.
Compartment = tuple[int, bool]
Passage = tuple[Compartment, Compartment]

# An age that began at row 0, and so equals the row.
SINCE_START = -1
_MOST_CLASSES = 30_000
# Each run is a piece of the compiled step.
_MOST_RUNS = 6


class AgeClass(NamedTuple):
    """`ages` has an entry for each clock, which is 0 outside the clock's states."""

    state: int
    is_waiting: bool
    ages: tuple[int, ...]


class Chart(NamedTuple):
    """What decides the classes.

    Attributes:
        targets: For each hidden state, those in which the next row can find someone still there.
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


class _Run(NamedTuple):
    """So many consecutive classes, and the source's classes that each move brings to each."""

    length: int
    sources: dict[Passage, Int[np.ndarray, "depth classes"]]


class AgeClasses:
    """Numbered by state, then by whether they are waiting, then by age.

    Attributes:
        places: The numbers of each compartment's classes.
        inflows: Each compartment's classes, cut into runs.
    """

    def __init__(self, chart: Chart) -> None:
        fresh = set(chart.fresh())
        found, frontier = set(fresh), list(fresh)
        while frontier:
            now = frontier.pop()
            new = {chart.after(now, *move) for move in chart.moves(*now[:2])} - found
            found |= new
            frontier += new
            if len(found) > _MOST_CLASSES:
                raise ValueError(
                    f"Someone in this model has several ages at once, with over {_MOST_CLASSES} "
                    "combinations, which no filter can hold. Use the exact route of infer, or "
                    "longer steps, or give a state that lies within a profile's or an emission's "
                    "states a rate, with stages=, in place of its stay."
                )
        listed = sorted(found)
        by_compartment = {x: list(own) for x, own in itertools.groupby(listed, lambda x: x[:2])}
        into: dict[AgeClass, dict[Passage, list[int]]] = {each: {} for each in listed}
        for source, own in by_compartment.items():
            for (number, now), target in itertools.product(enumerate(own), chart.moves(*source)):
                into[chart.after(now, *target)].setdefault((source, target), []).append(number)
        self.inflows = {x: _runs([*map(into.get, own)]) for x, own in by_compartment.items()}
        firsts = {x: listed.index(own[0]) for x, own in by_compartment.items()}
        self.places = {x: slice(i, i + len(by_compartment[x])) for x, i in firsts.items()}
        self.states, self.is_waiting, ages = map(np.array, zip(*listed, strict=True))
        self.ages = dict(zip(chart.clocks, ages.T.astype(np.int32), strict=True))
        self.is_fresh = np.array([each in fresh for each in listed])
        self.chart = chart

    def __len__(self) -> int:
        return len(self.states)


def _runs(inflows: list[Any]) -> list[_Run]:
    """Those of a run have equally many sources by each move, unless that would make many runs."""
    groups = itertools.groupby(inflows, lambda each: {move: len(x) for move, x in each.items()})
    alike, runs = [list(group) for _, group in groups], []
    for members in alike if len(alike) <= _MOST_RUNS else [inflows[:1], inflows[1:]]:
        sources = {}
        for move in dict.fromkeys(move for each in members for move in each):
            lists = (each.get(move, ()) for each in members)
            sources[move] = np.array(list(itertools.zip_longest(*lists, fillvalue=-1)), np.int32)
        runs.append(_Run(len(members), sources))
    return runs


@functools.lru_cache(maxsize=16)
def age_classes(chart: Chart) -> AgeClasses:
    """The same object for the same chart, so that JAX recognises it."""
    return AgeClasses(chart)


def at_row(ages: Int[Array | np.ndarray, "..."], t: Int[Array, ""] | int) -> Int[Array, "..."]:
    return jnp.where(ages == SINCE_START, t, ages)


class AgeBelief(NamedTuple):
    """For each compartment, the logs of its classes' probabilities. They sum to 1, or else to 0."""

    logs: dict[Compartment, ByClass]
    totals: Occupancy
    offset: PerBlock

    def probabilities(self) -> Occupancy:
        return self.totals

    def log_evidence(self) -> PerBlock:
        return self.offset

    def emptied(self) -> "AgeBelief":
        """With no evidence. A step gives a newcomer fresh classes by itself."""
        return self._replace(offset=jnp.zeros_like(self.offset))

    @property
    def by_class(self) -> Float[Array, "classes individuals"]:
        return jnp.concatenate([self.logs[each] for each in sorted(self.logs)])


class RowEvidence(NamedTuple):
    """One row of `Likelihood.emissions`."""

    ordinary: Sequence[Array]
    on_entry: Sequence[Array]
    by_age: Sequence[Float[Array, "ages individuals"]]


def chart_of(process: Process) -> Chart:
    """As many ages as an admission has rows are exact.

    The exception is a stay that is under way at the start, if something reads its age.
    """
    num_ages = process.num_ages if process.read_under_way else longest_admission(process)
    return Chart.of(process, max(num_ages, 2))


@record
class AgeFilter:
    """`read` has the clock of each emission that depends on an age."""

    memory: Memory
    classes: AgeClasses = static()
    read: tuple[Clock, ...] = static()
    has_entries: bool = static()

    @staticmethod
    def of(process: Process, chart: Chart) -> "AgeFilter":
        read = tuple(each.states for channel in process.channels for each in channel.aged)
        memory = Memory.of(process, chart.num_ages)
        return AgeFilter(memory, age_classes(chart), read, process.has_entries)

    def at(self, t: Row) -> "AgeFilter":
        """For slots, with the tables of those who are in them at row t."""
        presence = self.memory.dynamics.presence
        if presence is None or (occupants := presence.individuals(t, None)) is None:
            return self
        stays = jax.tree.map(occupants.take, self.memory.stays)
        return evolve(self, memory=evolve(self.memory, stays=stays))

    def start(self, initial: Occupancy, terms: Sequence[Array]) -> AgeBelief:
        evidence, zeros = self._evidence(terms), jnp.zeros_like(initial[0])
        is_waiting = self.memory.dynamics.introduction is not None
        by_flag = {is_waiting: zeros, not is_waiting: zeros - jnp.inf}
        logs = self._fresh(FIRST_ROW, dict(enumerate(initial)), by_flag, evidence)
        return self._corrected(FIRST_ROW, logs, evidence, zeros)

    def step(self, belief: AgeBelief, t: Row, law: Law, terms: Sequence[Array]) -> AgeBelief:
        """From row t to the next, whose emissions are `terms`. `law` is that of the rates."""
        evidence, flows, declared_of = self._evidence(terms), {}, self.classes.chart.declared_of
        for (source, target), log in self._log_moves(t, law):
            is_entry = declared_of[source[0]] != declared_of[target[0]]
            seen = (evidence.on_entry if is_entry else evidence.ordinary)[target[0]]
            flows[source, target] = belief.logs[source] + (log + seen)
        logs = {
            target: jnp.concatenate([_arriving(flows, run, len(belief.offset)) for run in runs])
            for target, runs in self.classes.inflows.items()
        }
        if (presence := self.memory.dynamics.presence) is not None:
            fresh = self._fresh(t + 1, law[0], self._by_flag(t, belief), evidence)
            logs = {x: jnp.where(presence.continuing(t), logs[x], fresh[x]) for x in logs}
        return self._corrected(t + 1, logs, evidence, belief.offset)

    def sending(self, belief: AgeBelief, t: Row) -> list[Array | None]:
        """The mean of `history.sending`."""
        memory, results = self.memory, []
        for pressure, table in zip(memory.dynamics.pressures, memory.profiles, strict=True):
            total: Any = None if table is None else jnp.zeros_like(belief.offset)
            for x, logs in belief.logs.items():
                if table is not None and x[0] in pressure.sources:
                    weights = table[self._ages(x, memory.clock_of(pressure), t)]
                    total += jnp.dot(weights, jnp.exp(logs), precision="highest")
            results.append(total)
        return results

    def draw(self, noise: Noise, t: Row, logs: Float[Array, "classes individuals"]) -> Snapshot:
        """Each individual from their own probabilities."""
        classes, chosen = self.classes, history.draw_index(noise, logs)
        waiting = jnp.asarray(classes.is_waiting)[chosen] if classes.chart.introduced else None
        ages = {clock: at_row(each, t)[chosen] for clock, each in classes.ages.items()}
        return Snapshot(
            jnp.asarray(classes.states, jnp.int32)[chosen], ages, waiting, self.memory.num_ages
        )

    def _evidence(self, terms: Sequence[Array]) -> RowEvidence:
        count, aged = self.memory.num_states, len(terms) - len(self.read)
        return RowEvidence(terms[:count], terms[aged - count : aged], terms[aged:])

    def _ages(self, compartment: Compartment, clock: Clock, t: Row) -> AnyArray:
        ages = self.classes.ages[clock][self.classes.places[compartment]]
        return at_row(ages, t) if (ages == SINCE_START).any() else ages

    def _log_moves(self, t: Row, law: Law) -> Iterator[tuple[Passage, ByClass]]:
        introduction = self.memory.dynamics.introduction
        for source in self.classes.places:
            state, is_waiting = source
            for target in self.classes.chart.moves(*source):
                if introduction is None or not is_waiting:
                    yield (source, target), self._log_move(source, target[0], t, law[state])
                    continue
                hazard, count = self._introducing(t, state == 0)
                log = safe_log(1 - hazard if target[1] else hazard)
                if state != 0:
                    log += self._log_move(source, target[0], t, law[state])
                elif not target[1]:
                    chance = introduction.targets[target[0]] if target[0] else count - 1
                    log += safe_log(chance / count)
                yield (source, target), log

    def _introducing(self, t: Row, is_eligible: bool) -> tuple[Array, Array]:
        """The hazard of a waiting group, and its eligible members if all the others are."""
        introduction: Any = self.memory.dynamics.introduction
        there = history.continuing(self.memory.dynamics, t) * jnp.ones(len(introduction.groups))
        count = introduction.in_group(there) - there + is_eligible
        return introduction.hazard(t) * (count > 0), jnp.maximum(count, 1)

    def _log_move(self, source: Compartment, target: int, t: Row, row: dict[int, Array]) -> ByClass:
        """A stay can end only if no rate has fired."""
        state, table = source[0], self.memory.stays.get(source[0])
        if table is None or (target != state and target not in table.ends):
            return safe_log(row[target])
        logs = table.goes_on if target == state else table.ends[target]
        logs = safe_log(row[state]) + _rows(logs, self._ages(source, (state,), t))
        if target == state or target not in row:
            return logs
        return log_sum(jnp.stack(jnp.broadcast_arrays(logs, safe_log(row[target]))))

    def _by_flag(self, t: Row, belief: AgeBelief) -> dict[bool, Array]:
        """The log chance that the group is, and is not, still waiting at the next row."""
        alive = jnp.where(belief.offset == -jnp.inf, -jnp.inf, 0.0)
        if self.memory.dynamics.introduction is None:
            return {False: alive}
        waiting = sum(jnp.exp(logs).sum(axis=0) for x, logs in belief.logs.items() if x[1])
        waiting *= 1 - self._introducing(t, False)[0]
        return {True: safe_log(waiting), False: alive + safe_log(jnp.maximum(1 - waiting, 0))}

    def _fresh(
        self, t: Row, law: dict[int, Array], by_flag: dict[bool, Array], evidence: RowEvidence
    ) -> dict[Compartment, ByClass]:
        """Someone who is not there at row t has the age 0."""
        classes, there, logs = self.classes, history.present(self.memory.dynamics, t), {}
        for (state, flag), place in classes.places.items():
            log = safe_log(law.get(state, 0.0)) + by_flag[flag] + evidence.ordinary[state]
            if (table := self.memory.stays.get(state)) is not None:
                ages = classes.ages[(state,)][place]
                if_absent = np.where(ages == 0, 0.0, -np.inf)[:, None]
                log += jnp.where(there, _rows(table.first, ages), if_absent)
            logs[state, flag] = jnp.where(classes.is_fresh[place, None], log, -jnp.inf)
        return logs

    def _corrected(
        self, t: Row, logs: dict[Compartment, ByClass], evidence: RowEvidence, offset: PerBlock
    ) -> AgeBelief:
        declared_of = self.classes.chart.declared_of
        for clock, table in zip(self.read, evidence.by_age, strict=True):
            for x in (x for x in logs if declared_of[x[0]] in clock):
                logs[x] += _rows(table, self._ages(x, clock, t))
        by_state = [jnp.full_like(offset, -jnp.inf)[None]] * self.memory.num_states
        for state, group in itertools.groupby(logs, lambda x: x[0]):
            by_state[state] = log_sum(jnp.concatenate([logs[x] for x in group]))[None]
        total = log_sum(jnp.concatenate(by_state))
        level = jnp.where(total == -jnp.inf, 0.0, total)
        totals = tuple(jnp.exp(each[0] - level) for each in by_state)
        return AgeBelief({x: each - level for x, each in logs.items()}, totals, offset + total)


def _arriving(flows: dict[Passage, ByClass], run: _Run, size: int) -> ByClass:
    if not run.sources:
        return jnp.full((run.length, size), -jnp.inf, float)
    parts = [_rows(flows[move], table) for move, table in run.sources.items()]
    return log_sum(jnp.concatenate(parts))


def _rows(values: Array, index: AnyArray) -> Array:
    """A negative index, if it is known, gives an impossible row."""
    if not isinstance(index, np.ndarray):
        return values[index]
    flat = index.ravel()
    if flat[0] >= 0 and (np.diff(flat) == 1).all():
        return values[flat[0] : flat[-1] + 1].reshape(*index.shape, -1)
    return jnp.where(index[..., None] < 0, -jnp.inf, values[np.maximum(index, 0)])
