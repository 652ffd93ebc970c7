"""The sweep of event times, and their density."""

import functools
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int, PRNGKeyArray, PyTree

from numpyro_simba._tracing.records import AnyArray, record, static
from numpyro_simba._tracing.staging import stored
from numpyro_simba._tracing.unchecked import take
from numpyro_simba.hmm.uniforms import derived_key, open_uniforms
from numpyro_simba.paths.events.candidates import Gaps, Proposer, moves_of
from numpyro_simba.paths.events.courses import EventTimes
from numpyro_simba.paths.events.graph import Graph
from numpyro_simba.paths.events.hazards import Hazards, Structure, hazards_of
from numpyro_simba.paths.events.scan import Scan, Turns
from numpyro_simba.paths.events.terms import NO_EVENT, Individuals, departure, log_risk
from numpyro_simba.paths.events.visit import Draw, Table, Visit, Visitor
from numpyro_simba.paths.population import Population, Relaxation
from numpyro_simba.paths.steps import LOG_ZERO, Paths

_CANDIDATES, _BATCH = 32, 32
# The other draws are plain, which brings a path back from the tails.
_REFLECTED = 0.85


class _Progress(NamedTuple):
    """Each has one more row than there are individuals, for the padding to write to."""

    table: Table
    times: EventTimes
    changed: Float[Array, " individuals"]


@record
class EventSweeper:
    """A `Sweeper` for which a path costs its neighbours, not its neighbours times its rows."""

    structure: Structure = static()
    graph: Graph

    def extras(self, population: Population) -> Hazards:
        return hazards_of(self.structure, population, self.graph.receivers, self.graph.senders)

    def start(self, paths: Paths, num_states: int) -> Scan:
        return Scan.unknown(len(moves_of(self.structure.courses)), len(paths))

    def log_terms(self, population: Population, paths: Paths) -> list[Array]:
        """The log density in pieces: for each individual, and then for each edge."""
        hazards, num_times = population.extras, self.structure.num_times
        times, everyone = self.structure.courses.times_of(paths), self._everyone(population)
        summary, escaped = self.graph.exposed(everyone.summary(times), hazards)
        total = everyone.own_terms(population.initial, times, LOG_ZERO)
        total += population.log_emissions(paths).sum(axis=1)
        introduction = None
        if summary.introduced is not None:
            own, parts = departure(summary.risks[0], num_times), self.graph.parts
            introduction = jax.ops.segment_min(own, parts, self.graph.num_parts)[parts]
            ties = jax.ops.segment_sum(1.0 * (own == introduction), parts, self.graph.num_parts)
            total += jnp.where((ties[parts] == 1) & (introduction < num_times), 0.0, LOG_ZERO)
        for number, risk in enumerate(summary.risks):
            first = introduction if number == 0 else None
            total += log_risk(risk, summary.introduced, first, LOG_ZERO)
        total = jnp.where(total <= LOG_ZERO / 2, -jnp.inf, total)
        return [total * jnp.where(hazards.is_valid, 1.0, jnp.nan), -escaped]

    def sweep(
        self,
        rng_key: PRNGKeyArray,
        population: Population,
        paths: Paths,
        tuning: Scan,
        relaxation: Relaxation,
    ) -> tuple[Paths, Scan, Float[Array, ""]]:
        courses, hazards, size = self.structure.courses, population.extras, len(paths)
        uniforms = open_uniforms(rng_key, (size + 1,))
        times = courses.times_of(paths)
        turns = tuning.choose(uniforms[:size], self._is_infected(times))
        is_due = turns.moves < len(tuning.trials)
        count, batch = is_due.sum(), min(size, _BATCH)
        # Either way along the individuals, which makes the sweep reversible.
        places = jnp.cumsum(is_due) - 1
        places = jnp.where(uniforms[-1] < 0.5, places, count - 1 - places)
        due = jnp.full(size + -size % batch, size, jnp.int32)
        due = due.at[jnp.where(is_due, places, len(due))].set(jnp.arange(size), mode="drop")

        summary, _ = self.graph.exposed(self._everyone(population).summary(times), hazards)
        fields, tree = jax.tree.flatten(summary)
        padding = jax.tree.map(
            lambda x: jnp.pad(x, (0, 1), constant_values=NO_EVENT), (fields, times)
        )
        start = _Progress(jnp.stack(padding[0], axis=1).ravel(), padding[1], jnp.zeros(size + 1))
        unpack = lambda fields: jax.tree.unflatten(tree, list(fields))  # noqa: E731
        visitor = Visitor(hazards.profiles, unpack, self.structure.num_times, relaxation.floor)
        proposer = Proposer(courses, self._gaps(hazards), self.structure.num_times)

        def visit_batch(number: Array, progress: _Progress) -> _Progress:
            members = due.reshape(-1, batch)[number]
            key = derived_key(rng_key, number)
            return self._visit(key, population, proposer, visitor, members, turns, progress)

        end = jax.lax.fori_loop(0, -(-count // batch), visit_batch, start)
        times, changed = jax.tree.map(lambda x: x[:size], (end.times, end.changed))
        moved = courses.paths_of(times, self.structure.num_times, population.memory.num_ages)
        return moved.astype(paths.dtype), tuning.after(turns, changed), jnp.ones(())

    def _visit(
        self,
        rng_key: PRNGKeyArray,
        population: Population,
        proposer: Proposer,
        visitor: Visitor,
        members: Int[Array, " members"],
        turns: Turns,
        progress: _Progress,
    ) -> _Progress:
        """Prepare the members' candidates together, and then choose for each in turn."""
        graph, hazards, num_times = self.graph, population.extras, self.structure.num_times
        moves, index = turns.moves, jnp.minimum(members, len(turns.moves) - 1)
        store = functools.partial(stored, members[0] < len(moves))
        shape = 1 + proposer.num_uniforms, len(members), 1 + _CANDIDATES
        own, uniforms = store(lambda: jnp.split(open_uniforms(rng_key, shape), [1], axis=2))
        now = jax.tree.map(lambda rows: take(rows, index), progress.times)
        own_moves = jnp.minimum(take(moves, index), len(moves_of(proposer.courses)) - 1)
        times, scores, present = store(
            proposer.candidates, now, own_moves, own[1:], uniforms[1:], store
        )
        these = Individuals(self.structure, hazards, index[:, None])
        scores += these.own_terms(population.initial, times, visitor.floor)
        scores += self._emissions(population, index, times)
        rarity = jnp.where(self._is_infected(times), take(turns.chances, index)[:, None], 1.0)
        scores -= jnp.log(rarity)
        candidates = jnp.stack(jax.tree.leaves(these.summary(times)), axis=1)

        def links(edges: AnyArray) -> PyTree:
            edges = take(edges, members)
            return jax.tree.map(
                lambda x: jnp.where(edges >= 0, take(x, jnp.maximum(edges, 0)), 0.0), hazards.edges
            )

        visits = Visit(
            take(graph.neighbours, members),
            *(links(graph.inward), links(graph.outward), candidates, scores),
            Draw(
                present,
                own[0, :, 0],
                (uniforms[0, :, 0] < _REFLECTED) & (visitor.floor <= LOG_ZERO),
            ),
        )
        table, outcomes = jax.lax.scan(visitor.turn, progress.table, visits)
        choices, masses = outcomes
        seen = [
            each for state in range(population.num_states) for each in times.seen(state, num_times)
        ]
        differs = functools.reduce(
            jnp.logical_or, (rows != _at(rows, present)[:, None] for rows in seen)
        )
        masses *= rarity
        changed = jnp.nan_to_num((masses * differs).sum(axis=1) / masses.sum(axis=1))
        changed *= jnp.where(rarity.min(axis=1) < rarity.max(axis=1), _at(rarity, present), 1.0)
        chosen = jax.tree.map(lambda rows: _at(rows, choices), times)
        times, changed = jax.tree.map(
            lambda old, new: old.at[members].set(new), progress[1:], (chosen, changed)
        )
        return _Progress(table, times, changed)

    def _emissions(self, population: Population, index: Array, times: EventTimes) -> Array:
        """Summed row by row, since a difference of running sums would lose the small terms."""
        rows, cells = jnp.arange(self.structure.num_times)[:, None], jnp.zeros(())

        def own(emission: Array) -> Array:
            return jnp.maximum(take(emission, index), LOG_ZERO)[..., None]

        for state in self.structure.courses.order:
            entry, logs = times.entries[state][:, None], own(population.emissions[state])
            if population.on_entry is not None:
                logs = jnp.where(
                    (rows == entry) & (rows > 0), own(population.on_entry[state]), logs
                )
            cells = jnp.where(rows >= entry, logs, cells)
        return cells.sum(axis=1)

    def _is_infected(self, times: EventTimes) -> Bool[Array, "..."]:
        """Whether the path is ever out of the first susceptible state."""
        num_times = self.structure.num_times
        first, end = times.seen(self.structure.susceptible[0][0], num_times)
        return end - first < num_times

    def _everyone(self, population: Population) -> Individuals:
        return Individuals(self.structure, population.extras, jnp.arange(len(self.graph.parts)))

    def _gaps(self, hazards: Hazards) -> Gaps:
        rows = jnp.arange(1.0, max(self.structure.num_times, _CANDIDATES) + 1)
        ended: list[Array | None] = [None] * self.structure.courses.num_states
        for state, step in hazards.steps.items():
            lasts = rows * jnp.log(jnp.exp(step[state]).mean())
            if (stay := hazards.stays.get(state)) is not None:
                lasts += jnp.log(jnp.exp(stay.lasts).mean(axis=1))[rows.astype(int)]
            ended[state] = -jnp.expm1(lasts)
        return Gaps.like(ended)


def _at(values: Array, places: Int[Array, " members"]) -> Array:
    return take(values.ravel(), jnp.arange(len(values)) * values.shape[1] + places)
