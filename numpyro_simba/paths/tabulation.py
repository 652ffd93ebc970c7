"""From a population to the tables that the loops read, and to the density of its paths."""

import functools
from collections.abc import Sequence
from typing import Any, cast

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from numpyro_simba._tracing.records import is_traced, known, record, static
from numpyro_simba.data.assembly.time_axis import expand
from numpyro_simba.hmm.ages.durations import StayTable, log_tails
from numpyro_simba.hmm.mixing.contacts import Contacts, Links, contacts_of
from numpyro_simba.hmm.mixing.neighbours import Adjacency
from numpyro_simba.hmm.process import Clock
from numpyro_simba.hmm.transitions.dynamics import Pressure, RateDynamics
from numpyro_simba.paths import callbacks, hazards
from numpyro_simba.paths.callbacks import SENT, Paths, PerColumn
from numpyro_simba.paths.population import Grid, Population
from numpyro_simba.paths.tables import Evidence, Form, Numbers, Structure, Tabulated

_MOST_STATES = np.iinfo(np.int8).max
# The kinds of table, besides the rates and what is sent. Only a sweep reads the durations.
_OWN = ("arrival", "goes_on", "first_age", "ends", "index_case")
_DURATIONS = ("survival", "first_survival", "ending", "first_ending")
Spans = tuple[Int[np.ndarray, " spans"], ...]
# Those whose likelihood depends on an age: their columns, rows and clocks.
Results = Int[np.ndarray, "3 results"]


@record
class Tabulation:
    """Its methods take the population at any value of the parameters.

    Attributes:
        terms: The (move, pressure) pairs that have a slope. A pressure that a move's own state
            sends, such as a head count, has none: a proposal holds it fixed.
        varying: The moves whose hazards depend on the others' paths.
        is_affine: Whether the slopes are exact.
        is_listed: Whether the others act only through the links.
    """

    form: Form = static()
    grid: Grid
    structure: Structure
    terms: tuple[tuple[int, int], ...] = static()
    varying: tuple[int, ...] = static()
    is_affine: bool = static()
    is_listed: bool = static()

    def with_paths(self, numbers: Numbers, paths: Paths) -> Tabulated:
        count, spans = len(self.form.declared_of), self.structure.spans
        ages = jnp.zeros(len(spans), jnp.int32)
        if self.form.stays:
            ages += jnp.asarray(paths)[spans[:, 0], spans[:, 1]] // count
            paths = paths % count
        return Tabulated(self.form, self.structure, numbers, paths.astype(jnp.int8), ages)

    def log_density(self, population: Population, paths: Paths) -> Float[Array, ""]:
        """Of the paths, without the data."""
        return callbacks.log_density(self._exact(population, paths))

    def log_terms(self, population: Population, paths: Paths) -> tuple[PerColumn, PerColumn]:
        """The same by column: the sum of its finite terms, and the number of impossible ones."""
        return callbacks.terms(self._exact(population, paths))

    def near(self, population: Population, paths: Paths) -> Numbers:
        """Bases and slopes that are about right for paths like these."""
        if self.is_listed:
            under, felt = functools.partial(self._under, population), self._felt(population, paths)
            return hazards.linearised(under, felt, self.terms, self.varying)
        tables = hazards.along_paths(population.memory, paths, self.form.moves)
        return tables | {("base", m): hazards.as_proposal(tables["base", m]) for m in self.varying}

    def _felt(self, population: Population, paths: Paths) -> list[hazards.Series]:
        return list(callbacks.pressures(self.with_paths(_of_kinds(population, SENT), paths)))

    def affine(self, population: Population) -> Numbers:
        return _of_kinds(population, ("base", "slope"))

    def for_sweep(self, population: Population) -> Numbers:
        """All but the bases and slopes."""
        read = {r for _, r in self.terms}
        sent = {key: x for key, x in _of_kinds(population, SENT).items() if key[1] in read}
        return sent | _of_kinds(population, _OWN + _DURATIONS)

    def _exact(self, population: Population, paths: Paths) -> Tabulated:
        if self.is_affine:
            rates = self.affine(population) | _of_kinds(population, SENT)
        elif self.is_listed:
            rates = self._under(population, self._felt(population, paths))
        else:
            rates = hazards.along_paths(population.memory, paths, self.form.moves)
        return self.with_paths(rates | _of_kinds(population, _OWN), paths)

    def _under(self, population: Population, felt: Sequence[hazards.Series]) -> Numbers:
        dynamics = cast(RateDynamics, population.dynamics)
        return hazards.under_pressures(dynamics, felt, population.shape, self.form.moves)


def _of_kinds(population: Population, kinds: tuple[str, ...]) -> Numbers:
    return {key: x for key, x in (population.tables or {}).items() if key[0] in kinds}


def _sent(population: Population, pressures: list[Pressure], contacts: list[Contacts]) -> Numbers:
    numbers: Numbers = {}
    for r, (pressure, links) in enumerate(zip(pressures, contacts, strict=True)):
        numbers["weights", r] = _column(1.0 if links.weights is None else links.weights).T
        numbers["send", r] = jnp.asarray(pressure.weight, float).T
        if (profile := population.memory.profiles[r]) is not None:
            # The age in a stay can start at its cap, and the loops read on from there.
            more = population.shape[1] * (set(pressure.sources) <= set(population.memory.stays))
            numbers["profile", r] = jnp.pad(profile, (0, more), "edge")[None]
    return numbers


def _own(population: Population, form: Form, spans: Spans) -> Numbers:
    """The tables that do not involve the others."""
    dynamics, (column, first, _) = population.dynamics, spans
    numbers: Numbers = {("arrival", k): _column(prob) for k, prob in enumerate(population.initial)}
    if dynamics.presence is not None:
        who = population.grid.individuals(first, column)
        for k, prob in enumerate(population.initial):
            later = _column((dynamics.presence.arrive or {}).get(k, 0.0))
            later = later[who] if len(later) > 1 else later
            numbers["arrival", k] = jnp.where(first[:, None] == 0, _column(prob)[column], later)
    for state, table in population.memory.stays.items():
        numbers |= _stay(state, table, form)
    if dynamics.introduction is not None:
        for target, prob in dynamics.introduction.targets.items():
            numbers["index_case", form.moves.index((0, target))] = _column(prob)
    return numbers


def _column(values: Any) -> Float[Array, "#columns 1"]:
    return jnp.asarray(values, float).reshape(-1, 1)


def _stay(state: int, table: StayTable, form: Form) -> Numbers:
    """The law of a first age is stationary: after d steps, the masses from the age d on remain."""

    survival = jnp.cumsum(jnp.pad(table.goes_on[:-1], ((1, 0), (0, 0))), axis=0)
    numbers: Numbers = {
        ("goes_on", state): table.goes_on.T,
        ("first_age", state): table.first.T,
        ("survival", state): survival.T,
        ("first_survival", state): log_tails(table.first, -jnp.inf).T,
    }
    for target, ends in table.ends.items():
        move = form.moves.index((state, target))
        numbers["ends", move], numbers["ending", move] = ends.T, (survival + ends).T
        numbers["first_ending", move] = log_tails(table.first + ends, -jnp.inf).T
    return numbers


def tabulate(population: Population) -> tuple[Tabulation, Population, list[Contacts] | None]:
    """For a population whose data are known. It comes back with its `tables` and `evidence`."""
    dynamics, (size, num_times) = population.dynamics, population.shape
    contacts, pressures, states = None, [], range(population.num_states)
    reads = {(i, j): [0] for i in states for j in states if i != j}
    if isinstance(dynamics, RateDynamics):
        reads = hazards.pressures_read(dynamics, size)
        found = [contacts_of(each.mixing, (num_times, size)) for each in dynamics.pressures]
        if all(found):
            contacts, pressures = cast(list[Contacts], found), dynamics.pressures
    clocks = _watched(population, pressures)
    form = _form(population, list(reads), pressures, contacts or [], clocks)
    read = [(m, r) for m, move in enumerate(form.moves) for r in reads.get(move, ())]
    terms = tuple((m, r) for m, r in read if pressures and form.moves[m][0] not in form.sources[r])

    if is_traced(population.grid):
        raise ValueError(
            "The mask of .present depends on a parameter, so the hidden paths would change their "
            "length with it. Give the mask as data."
        )
    grid = jax.tree.map(np.asarray, population.grid)
    spans = spans_of(grid, population.shape)
    results, by_age = _aged_results(population, clocks)
    groups = None if dynamics.introduction is None else np.asarray(dynamics.introduction.groups)
    structure, order = structure_of(spans, contacts or (), groups, results, num_times)
    peaks = by_age.max(axis=1)
    relative = jnp.where(peaks[:, None] > -jnp.inf, by_age - peaks[:, None], 0)
    evidence = Evidence(population.stacked_emissions(), relative[order], peaks[order])

    tables = _own(population, form, spans) | _sent(population, pressures, contacts or [])
    rates = cast(RateDynamics, dynamics)
    is_affine = contacts is not None and len(terms) == len(read) and hazards.are_affine(rates)
    if is_affine:
        tables |= hazards.affine_tables(rates, population.shape, form.moves, terms)
    varying = tuple(sorted({m for m, _ in read}))
    tabulation = Tabulation(form, grid, structure, terms, varying, is_affine, contacts is not None)
    return tabulation, population._replace(tables=tables, evidence=evidence), contacts


def _form(
    population: Population,
    by_hazard: list[hazards.Move],
    pressures: list[Pressure],
    contacts: list[Contacts],
    clocks: list[Clock],
) -> Form:
    dynamics, introduction = population.dynamics, population.dynamics.introduction
    if population.num_states > _MOST_STATES:
        raise ValueError(
            f"The model has {population.num_states} states and stages, and the exact sampler takes "
            f"{_MOST_STATES}. Replace a long chain of stages by stay=dist.Gamma(...)."
        )
    moves = by_hazard + [(move.source, move.target) for move in dynamics.stays]
    moves += [] if introduction is None else [(0, target) for target in introduction.targets]
    hidden = list(enumerate(dynamics.declared_of))
    return Form(
        dynamics.declared_of,
        tuple(sorted(set(moves))),
        dynamics.stay_states,
        tuple(each.sources for each in pressures),
        tuple(each.weights is None for each in contacts),
        tuple(tuple(k for k, declared in hidden if declared in clock) for clock in clocks),
        tuple(clocks.index(population.memory.clock_of(p)) if p.profile else -1 for p in pressures),
        sum(each.num_cells for each in contacts),
        0 if introduction is None else introduction.num_groups,
    )


def _watched(population: Population, pressures: list[Pressure]) -> list[Clock]:
    """The sets of declared states whose age a profile or an emission reads."""
    aged = population.likelihood.by_age
    read = [each.states for channel in (aged.channels if aged else ()) for each in channel.aged]
    return sorted({*read, *(population.memory.clock_of(p) for p in pressures if p.profile)})


def _aged_results(
    population: Population, clocks: list[Clock]
) -> tuple[np.ndarray, Float[Array, "results ages"]]:
    """The results whose likelihood depends on an age, and its log at each."""
    aged, memory, tables = population.likelihood.by_age, population.memory, []
    if aged is None:
        return results_of([], []), jnp.zeros((0, 1), jnp.float32)
    emissions = [(c, each) for c, channel in enumerate(aged.channels) for each in channel.aged]
    obs = known(aged.obs)
    observed = [
        np.ones(aged.obs.shape[:2], bool) if obs is None else ~np.isnan(obs[..., c])
        for c, _ in emissions
    ]
    is_stay = any(each.states == (k,) for _, each in emissions for k in memory.stays)
    ages = np.arange(memory.num_ages if is_stay else len(aged.obs))
    for (c, emission), cells in zip(emissions, observed, strict=True):

        def at(age: Array, c: int = c, emission: Any = emission, cells: Any = cells) -> Array:
            channel: Any = aged.channels[c]
            logs = channel.log_term(emission.at_age(age * emission.dt), aged.obs[..., c])
            return logs[np.nonzero(cells)]

        tables.append(jax.lax.map(at, ages).T)
    results = results_of(observed, [clocks.index(each.states) for _, each in emissions])
    return results, jnp.concatenate(tables).astype(jnp.float32)


def spans_of(grid: Grid, shape: tuple[int, ...]) -> Spans:
    """Their columns, first rows and ends, in that order."""
    if grid.present is None:
        return np.arange(shape[0]), np.zeros(shape[0], int), np.full(shape[0], shape[1])
    there, goes_on = grid.present.T, np.pad(grid.continuing.T, ((0, 0), (1, 1)))
    column, first = np.nonzero(there & ~goes_on[:, :-1])
    return column, first, np.nonzero(there & ~goes_on[:, 1:])[1] + 1


def structure_of(
    spans: Spans,
    contacts: Sequence[Contacts],
    groups: Int[np.ndarray, " columns"] | None,
    results: Results,
    num_times: int,
) -> tuple[Structure, Int[np.ndarray, " results"]]:
    """With the order in which it lists the results. `groups` are those of the introductions."""
    column, first, _ = spans
    firsts = np.cumsum([0, *(each.num_cells for each in contacts)])
    sent, sends = _by_span([each.sends for each in contacts], firsts, spans, num_times)
    felt, feels = _by_span([each.feels for each in contacts], firsts, spans, num_times)
    group = np.full(len(column), -1) if groups is None else groups[column]
    members = Adjacency.of(group[group >= 0])
    places = results[0] * num_times + results[1]
    owners = np.searchsorted(column * num_times + first, places, side="right") - 1
    seen = Adjacency.of(owners, len(column))
    arrays = (
        np.stack([*spans, group, seen.starts[:-1], seen.starts[1:]], axis=1),
        np.concatenate([sent, felt]),
        sends,
        feels + len(sent),
        *members,
        results[1:, seen.edges].T,
    )
    return Structure._make(np.ascontiguousarray(each, np.int32) for each in arrays), seen.edges


def _by_span(
    every: Sequence[Links], first_cells: Int[np.ndarray, " pressures"], spans: Spans, num_times: int
) -> tuple[Int[np.ndarray, "links fields"], Int[np.ndarray, "spans pressures_and_one"]]:
    """Links cut at the ends of the spans and at the last step, by span and then by pressure."""
    (column, first, end), count = spans, len(every)
    owners, records = [np.zeros(0, int)], [np.zeros((0, 4), np.int32)]
    for r, links in enumerate(every):
        offset = links.who.astype(np.int64) * num_times
        low = np.searchsorted(column * num_times + end, offset + links.first, side="right")
        high = np.searchsorted(column * num_times + first, offset + links.end)
        link, span = expand(low, high - 1)
        fields = (
            first_cells[r] + links.cell[link],
            np.maximum(links.first[link], first[span]),
            np.minimum(links.end[link], np.minimum(end[span], num_times - 1)),
            links.weight[link],
        )
        owners.append(span * count + r)
        records.append(np.stack(fields, axis=1, dtype=np.int32))
    listed = Adjacency.of(np.concatenate(owners), len(column) * count)
    starts = listed.starts[np.arange(len(column))[:, None] * count + np.arange(count + 1)]
    return np.concatenate(records)[listed.edges], starts


def results_of(
    observed: Sequence[Bool[np.ndarray, "times columns"]], clocks: Sequence[int]
) -> Results:
    """For each emission that depends on an age in turn, the cells in which it has a result."""
    found = [np.zeros((3, 0), int)]
    for cells, clock in zip(observed, clocks, strict=True):
        rows, columns = np.nonzero(cells)
        found.append(np.stack([columns, rows, np.full_like(rows, clock)]))
    return np.concatenate(found, axis=1)
