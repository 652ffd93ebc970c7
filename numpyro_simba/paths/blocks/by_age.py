"""Propose a block's paths in a model with a memory, by filtering over the age classes."""

import functools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Bool, Float, Int, PyTree

from numpyro_simba._tracing.records import evolve
from numpyro_simba.hmm.ages import history
from numpyro_simba.hmm.ages.classes import NOWHERE, AgeClasses, at_row
from numpyro_simba.hmm.ages.memory import Memory, Snapshot, at_ages, is_within
from numpyro_simba.hmm.transitions.dynamics import Row
from numpyro_simba.likelihood.evidence import by_age
from numpyro_simba.paths.backward_sampling import Uniforms
from numpyro_simba.paths.blocks.surroundings import Block, Effects, Surroundings
from numpyro_simba.paths.inputs import sending_of
from numpyro_simba.paths.population import Population, cell_terms
from numpyro_simba.paths.steps import LOG_ZERO, NO_STEP, Codes, Paths, along, encode, floored_log

Classes = Int[Array, "... #width"]
Logs = Float[Array, "... width"]


class AgeProposals:
    """A neighbour's likelihood is taken as linear in a sender's profile, between 0 and its peak."""

    def __init__(self, population: Population, surroundings: Surroundings, classes: AgeClasses):
        self._population, self._around, self._classes = population, surroundings, classes
        self._by_age = []
        if (aged := population.by_age) is not None:
            clocks = (each.states for channel in aged.channels for each in channel.aged)
            tables = by_age(aged.channels, aged.obs, population.memory.num_ages)
            self._by_age = list(zip(clocks, tables, strict=True))

    def log_density(self, paths: Paths, floor: ArrayLike) -> Float[Array, " individuals"]:
        first, seen, steps = cell_terms(self._population, paths)
        own = jnp.maximum(first + seen.sum(axis=1), LOG_ZERO)
        return own + jnp.where(steps == -jnp.inf, floor, steps).sum(axis=1)

    def __call__(
        self, block: Block, paths: Paths, uniforms: Uniforms
    ) -> tuple[Paths, Float[Array, " width"]]:
        """New paths for the members, and log q(new) - log q(old)."""
        population, around, count = self._population, self._around, self._population.num_states
        role_of, roles = around.roles(count)
        roles = np.concatenate([roles, np.zeros_like(roles[:1])])
        steps = [_as_the_rates_see(population.memory, paths % count)]
        handover = None
        if population.dynamics.introduction is not None:
            steps, handover = _around_introductions(population, block, paths % count, steps[0])
        sending = sending_of(population, around.inputs, paths)
        effects = around.effects(block, sending, steps, roles, role_of)
        chain = _Members(
            population,
            around,
            self._classes,
            block.members,
            effects,
            role_of,
            roles,
            handover,
            self._by_age,
        )
        return chain.draw(chain.messages(), paths[block.members], uniforms)


class _Handover(NamedTuple):
    """For each member, the step of their group's first other case, and its log chance."""

    row: Int[Array, " width"]
    log_chance: Float[Array, " width"]


def _as_the_rates_see(memory: Memory, states: Paths) -> Codes:
    """A stay ends on a step on which no rate has fired."""
    codes, count = encode(states, memory.num_states), memory.num_states
    for move in memory.dynamics.stays:
        codes = jnp.where(
            codes == move.source * count + move.target, move.source * (count + 1), codes
        )
    return codes


def _around_introductions(
    population: Population, block: Block, states: Paths, codes: Codes
) -> tuple[list[Codes], _Handover]:
    """The steps that follow the rates once a member is the index case, and while they are not."""
    dynamics, count = population.dynamics, population.num_states
    introduction: Any = dynamics.introduction
    rows, groups = jnp.arange(codes.shape[1]), jnp.asarray(introduction.groups)
    is_first = (codes >= 0) & (codes < count)
    if dynamics.presence is not None:
        is_first &= jax.vmap(dynamics.presence.staying, 0, 1)(
            jnp.minimum(rows, states.shape[1] - 2)
        )
    own = jnp.where(is_first & (codes > 0) & ~block.inside, rows, len(rows)).min(axis=1)
    first = jax.ops.segment_min(own, groups, introduction.num_groups)[groups]
    is_held, is_index = is_first & (rows <= first[:, None]), (own == first) & (own < len(rows))
    target = states[jnp.arange(len(own)), jnp.minimum(own + 1, states.shape[1] - 1)]
    chance = sum(prob * (is_index & (target == j)) for j, prob in introduction.targets.items())
    chance = jnp.where(introduction.in_group(is_index) == 1, introduction.in_group(chance), 0.0)
    is_moving = introduction.in_group(block.inside[:, 0])[:, None] > 0
    steps = [jnp.where(held, NO_STEP, codes) for held in (is_held & ~is_moving, is_held)]
    return steps, _Handover(first[block.members], floored_log(chance, -jnp.inf)[block.members])


class _Members(NamedTuple):
    """Each member's Markov chain over the age classes, given everyone else."""

    population: Population
    around: Surroundings
    classes: AgeClasses
    members: Int[Array, " width"]
    effects: Effects
    role_of: Int[np.ndarray, " states"]
    roles: Bool[np.ndarray, "roles inputs"]
    handover: _Handover | None
    by_age: list[tuple[tuple[int, ...], Float[Array, "times ages individuals"]]]

    def messages(self) -> Float[Array, "times classes width"]:
        """The log weight of each class at each row, with that of all later rows."""
        every, last = jnp.arange(len(self.classes))[:, None], self.population.num_times - 1

        def back(later: Logs, t: Array) -> tuple[Logs, Logs]:
            ahead = jax.nn.logsumexp(self._moves(t, every, later)[1], axis=0)
            if self.population.dynamics.presence is not None:
                by_flag = [
                    jax.nn.logsumexp(self._arrivals(t, flag, later), axis=0)
                    for flag in (False, True)
                ]
                ahead = jnp.where(
                    self._staying(t), ahead, along(by_flag, self.classes.is_waiting[:, None])
                )
            now = jnp.maximum(ahead + self._feedback(t, every) + self._by_age(t, every), LOG_ZERO)
            return (now - now.max(axis=0),) * 2

        end = jnp.where(self.classes.is_waiting[:, None], self.around.floor, 0.0) + self._by_age(
            last, every
        )
        earlier = jax.lax.scan(back, end, jnp.arange(last, dtype=jnp.int32), reverse=True)[1]
        return jnp.concatenate([earlier, end[None]])

    def draw(self, messages: Array, old: Paths, uniforms: Uniforms) -> tuple[Paths, Logs]:
        """Forwards along a new path and the old one together."""
        classes, count = self.classes, self.population.num_states
        codes = jnp.asarray(classes.states + count * classes.stay_ages)
        every = jnp.arange(len(classes))[:, None, None]

        def pick(
            options: Classes, scores: Logs, was: Array, uniform: Array
        ) -> tuple[Classes, Logs]:
            shares = jax.nn.log_softmax(jnp.maximum(scores, 4 * LOG_ZERO), axis=0)
            options = jnp.broadcast_to(options, shares.shape)
            masses = jnp.exp(shares[:, 0])
            sums = jnp.cumsum(masses, axis=0)
            new = jnp.argmax((sums > uniform * sums[-1]) & (masses > 0), axis=0)
            matching = jnp.where(codes[options[:, 1]] == was, shares[:, 1], -jnp.inf)
            chosen = jnp.stack([new, matching.argmax(axis=0)])[None]
            logs = jnp.stack(
                [jnp.take_along_axis(shares[:, 0], new[None], 0)[0], matching.max(axis=0)]
            )
            return jnp.take_along_axis(options, chosen, 0)[0], jnp.maximum(logs, LOG_ZERO)

        def forward(now: Classes, inputs: PyTree) -> tuple[Classes, tuple[Array, Logs]]:
            t, later, *row = inputs
            found = pick(*self._moves(t, now, later), *row)
            if self.population.dynamics.presence is not None:
                scores = self._arrivals(t, jnp.asarray(classes.is_waiting)[now], later[:, None])
                found = jax.tree.map(
                    functools.partial(jnp.where, self._staying(t)), found, pick(every, scores, *row)
                )
            return found[0], (codes[found[0][0]], found[1])

        is_first = self.classes.is_waiting == (self.handover is not None)
        scores = self._fresh(0, list(self.population.initial[:, self.members]))
        scores = jnp.where(is_first[:, None], scores + messages[0], -jnp.inf)
        first, logs = pick(every, jnp.stack([scores] * 2, axis=1), old[:, 0], uniforms[:, 0])
        rows = jnp.arange(len(messages) - 1, dtype=jnp.int32)
        later, more = jax.lax.scan(forward, first, (rows, messages[1:], old.T[1:], uniforms.T[1:]))[
            1
        ]
        drawn = jnp.concatenate([codes[first[:1]], later]).T.astype(old.dtype)
        return drawn, jnp.subtract(*(logs + more.sum(axis=0)))

    def _moves(self, t: Array, now: Classes, later: Logs) -> tuple[Classes, Logs]:
        """The class after each move, and its log weight with all that follows."""
        population, before = self.population, self._snapshot(t, now)
        successors = jnp.asarray(self.classes.successors)[:, now]
        after, stays = self._snapshot(t + 1, successors), population.memory.stays
        memory = evolve(population.memory, stays=jax.tree.map(self._own, stays))
        logs = history.log_move(memory, self._law(t), before, after.states, True)
        if (introduction := population.dynamics.introduction) is not None:
            assert self.handover is not None
            assert before.waiting is not None
            chances = [
                self._own(jnp.atleast_1d(introduction.targets.get(j, 0.0)))
                for j in range(population.num_states)
            ]
            index = floored_log(along(chances, after.states) * (t < self.handover.row), -jnp.inf)
            other = self._waiting(t, before.waiting, after.waiting)
            is_held = before.waiting & (before.states == 0)
            logs = jnp.where(is_held, jnp.where(after.states == 0, other, index), logs + other)
            # A move that the flag rules out is not even mended, so that a path has one class a row.
            successors = jnp.where(
                ~(is_held & (after.states != 0)) & (other == -jnp.inf), NOWHERE, successors
            )
        seen = along(self._row(population.emissions, t + 1), after.states)
        if population.on_entry is not None:
            declared = jnp.asarray(population.dynamics.declared_of)
            entered = along(self._row(population.on_entry, t + 1), after.states)
            seen = jnp.where(declared[before.states] != declared[after.states], entered, seen)
        logs = jnp.where(logs == -jnp.inf, self.around.floor, logs) + seen
        logs += later[successors, jnp.arange(len(self.members))]
        return successors, jnp.where(successors == NOWHERE, -jnp.inf, logs)

    def _arrivals(self, t: Array, was_waiting: Any, later: Logs) -> Logs:
        """The log weight of each class at the next row for someone who does not stay."""
        arrive, shape = self._law(t)[0], (-1, *[1] * (later.ndim - 2), len(self.members))
        states = range(self.population.num_states)
        logs = self._fresh(
            t + 1, [floored_log(arrive.get(k, jnp.zeros(1)), -jnp.inf) for k in states]
        )
        is_waiting = self.classes.is_waiting.reshape(*shape[:-1], 1)
        return logs.reshape(shape) + later + self._waiting(t, was_waiting, is_waiting)

    def _fresh(self, t: Any, by_state: list[Array]) -> Float[Array, "classes width"]:
        population, classes = self.population, self.classes
        states, ages, presence = (
            classes.states[:, None],
            classes.stay_ages[:, None],
            population.dynamics.presence,
        )
        logs = jnp.maximum(along(by_state, states), LOG_ZERO) + along(
            self._row(population.emissions, t), states
        )
        there = True if presence is None else presence.at(t)[self.members]
        for state, table in population.memory.stays.items():
            typical = jnp.where(
                there, at_ages(self._own(table.first), ages), jnp.where(ages == 0, 0, LOG_ZERO)
            )
            logs += jnp.where(states == state, jnp.maximum(typical, LOG_ZERO), 0.0)
        return jnp.where(classes.is_fresh[:, None], logs, -jnp.inf)

    def _waiting(self, t: Array, before: Any, after: Any) -> Logs:
        """Of the group's flag, on a step on which the member is not its index case."""
        if self.handover is None:
            return jnp.zeros(())
        is_due, chance = t == self.handover.row, self.handover.log_chance
        ending = jnp.where(chance == -jnp.inf, self.around.floor, chance)
        return jnp.where(
            after == (before & ~is_due), jnp.where(before & is_due, ending, 0.0), -jnp.inf
        )

    def _feedback(self, t: Array, now: Classes) -> Logs:
        """The others' log likelihood, given what a member in each class sends."""
        memory, around, before = self.population.memory, self.around, self._snapshot(t, now)
        profiled = history.sending(memory, before) or [None] * len(around.inputs)
        sent = [
            jnp.isin(before.states, np.array(each.sources)) * 1.0 if own is None else own
            for each, own in zip(around.inputs, profiled, strict=True)
        ]
        listed = [
            x / peak
            for x, peak, kept in zip(sent, around.peaks, around.is_listed, strict=True)
            if kept
        ]
        share = (
            sum(listed)
            / np.maximum(self.roles.sum(axis=1), 1)[self.role_of][self.classes.states, None]
        )

        def between(by_role: list[Array]) -> Logs:
            full = along([by_role[role][:, t] for role in self.role_of], before.states)
            none = by_role[-1][:, t] + floored_log(1 - share, -jnp.inf)
            return jnp.logaddexp(full + floored_log(share, -jnp.inf), none)

        assert before.waiting is not None
        logs = along(list(map(between, self.effects.by_role)), before.waiting)
        return (
            logs - logs.max(axis=0) + sum(x[:, t] * sent[r] for r, x in self.effects.slopes.items())
        )

    def _by_age(self, t: Row | int, now: Classes) -> Logs:
        at, total = self._snapshot(t, now), jnp.zeros((len(now), len(self.members)))
        for clock, table in self.by_age:
            is_read = is_within(self.population.dynamics, at.states, clock)
            total += jnp.where(is_read, table[t, at.ages[clock], self.members], 0.0)
        return jnp.maximum(total, LOG_ZERO)

    def _snapshot(self, t: Row | int, now: Classes) -> Snapshot:
        classes = self.classes
        states, waiting = (jnp.asarray(x)[now] for x in (classes.states, classes.is_waiting))
        ages = {clock: at_row(each, t)[now] for clock, each in classes.ages.items()}
        return Snapshot(states, ages, waiting, classes.chart.num_ages)

    def _law(self, t: Array) -> list[dict[int, Array]]:
        return jax.tree.map(lambda prob: prob[:, t], self.effects.law)

    def _row(self, emissions: tuple[Array, ...], t: Row | int) -> list[Array]:
        return [jnp.maximum(each[self.members, t], LOG_ZERO) for each in emissions]

    def _own(self, values: Array) -> Array:
        return values if values.shape[-1] == 1 else values[..., self.members]

    def _staying(self, t: Array) -> Bool[Array, " width"]:
        return jnp.asarray(history.staying(self.population.dynamics, t))[self.members]
