"""One simulation: a source of the others' states, a filter per block, and optional feedback."""

import functools
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Int, PyTree, UInt32

from numpyro_simba._tracing.records import record, static
from numpyro_simba._tracing.staging import for_all_rows, hoist
from numpyro_simba.hmm import draws
from numpyro_simba.hmm.ages import history
from numpyro_simba.hmm.ages.history import FIRST_ROW
from numpyro_simba.hmm.draws import Noise, Occupancy
from numpyro_simba.hmm.slots import Slots
from numpyro_simba.hmm.transitions.dynamics import Dynamics, Row
from numpyro_simba.likelihood.age_filter import AgeFilter
from numpyro_simba.likelihood.beliefs import (
    LogBelief,
    PerBlock,
    ScaledBelief,
    with_stored_derivative,
)
from numpyro_simba.likelihood.blocks import BlockLayout, SmallBlocks
from numpyro_simba.likelihood.feedback import FeedbackPlan, Moves, feedback_weights
from numpyro_simba.likelihood.options import Options
from numpyro_simba.likelihood.population_state import PopulationState

# A backward pass recomputes each step, all but the sums over a network.
_KEEP_PRESSURES = jax.checkpoint_policies.save_only_these_names("neighbours")


@record
class Problem:
    """What every simulation reads.

    Attributes:
        ages: The filter of a model with a memory, which takes the place of the blocks'.
        slots: If there are any, the filters are theirs, and start afresh with each occupant.
        first_emissions: For each bucket and state, the members' likelihoods at row 0, or their
            logarithms if `log_space`.
        later_emissions: The same for the other rows, along a leading axis.
        hold_others: Keep derivatives from flowing through the others' states.
    """

    initial: Occupancy
    dynamics: Dynamics
    ages: AgeFilter | None
    layout: BlockLayout
    feedback: FeedbackPlan | None
    slots: Slots | None
    first_emissions: PyTree
    later_emissions: PyTree
    words: UInt32[Array, " 5"]
    num_times: int = static()
    options: Options = static()
    log_space: bool = static()
    hold_others: bool = static()

    def noise(self, t: Row, seed: UInt32[Array, " 2"]) -> Noise:
        """For the draws of row t. An individual has the same numbers in any slot."""
        if self.slots is None:
            return Noise(draws.individual_words(self.words, len(self.initial[0])), seed)
        occupants = jnp.asarray(self.slots.occupant)[t]
        return Noise(draws.individual_words(self.words, self.slots.size)[occupants], seed)


class Carry(NamedTuple):
    """The state between two rows.

    Attributes:
        others: Drawn states, with their ages if there are any, or relaxed draws. None under mean
            field, which reads the beliefs.
        beliefs: For each bucket, the filter given the block's data and the others' states.
        blind: With feedback, the same filter without the data, which normalises the weights.
    """

    others: PyTree
    beliefs: list[PyTree]
    blind: list[PyTree] | None


# What a step reads beside its carry: its part of `Recursion.rows`, a seed, and the next emissions.
Inputs = tuple[PyTree, UInt32[Array, "*rows 2"], PyTree]


@record
class Recursion:
    """A problem, with all the work done that its simulations and rows share.

    Attributes:
        start: The carry at row 0 of simulation 0.
        step: Takes a carry and `Inputs`. Its leaves are the values that it reads.
        rows: The row from which each step starts or, for slots, all that it looks up by that row.
    """

    problem: Problem
    start: Carry
    step: Callable[[Carry, Inputs], Carry]
    rows: PyTree

    @staticmethod
    def of(problem: Problem) -> "Recursion":
        def step(t: Row, carry: Carry, seed: Array, emissions: PyTree) -> Carry:
            take_step = _step if problem.ages is None else _step_with_ages
            return take_step(problem, carry, t, problem.noise(t + 1, seed), emissions)

        start, seeds = _begin(problem, _start(problem), jnp.zeros((), jnp.int32))
        rest: Callable[..., Carry] = step
        rows: PyTree = jnp.arange(problem.num_times - 1, dtype=jnp.int32)
        given = one_row((seeds, problem.later_emissions))
        if problem.slots is not None:
            rest, rows = for_all_rows(step, rows, start, *given)
        hoisted = hoist(lambda carry, x: rest(x[0], carry, *x[1:]), start, (one_row(rows), *given))
        return Recursion(problem, start, hoisted, rows)

    def begin(self, simulation: Int[Array, ""]) -> tuple[Carry, Inputs]:
        """The carry at row 0, and the inputs of all the steps."""
        start, seeds = _begin(self.problem, self.start, simulation)
        return start, (self.rows, seeds, self.problem.later_emissions)

    def log_likelihoods(self, simulation: Int[Array, ""], segment: int | None) -> PerBlock:
        """Each block's log likelihood given one simulation of the others."""
        if (slots := self.problem.slots) is None:
            return log_evidence(self.problem, self.run(simulation, segment)[0])
        beliefs = self.run(simulation, segment, lambda carry: carry.beliefs[0])[1]
        rows, columns = slots.ends
        logs = jax.tree.map(lambda leaf: leaf[rows, ..., columns], beliefs).log_evidence()
        by_individual = jax.ops.segment_sum(logs, slots.occupant[rows, columns], slots.size)
        return self.problem.layout.by_block([by_individual])

    def run(
        self,
        simulation: Int[Array, ""],
        segment: int | None = None,
        report: Callable[[Carry], PyTree] = lambda carry: None,
    ) -> tuple[Carry, PyTree]:
        """The last carry, and `report` of the carry at every row.

        Reverse mode stores one carry a row or, given `segment`, one for that many rows.
        """
        carry, inputs = self.begin(simulation)
        first = jax.tree.map(lambda leaf: leaf[None], report(carry))

        @functools.partial(jax.checkpoint, prevent_cse=False, policy=_KEEP_PRESSURES)
        def step(carry: Carry, inputs: Inputs) -> tuple[Carry, PyTree]:
            carry = self.step(carry, inputs)
            return carry, report(carry)

        if segment is None:
            carry, *later = jax.lax.scan(step, carry, inputs)
        else:
            carry, *later = _scan_segments(step, carry, inputs, segment)
        return carry, jax.tree.map(lambda *rows: jnp.concatenate(rows), first, *later)


def over_chunk(function: Callable[..., PyTree], *chunks: PyTree) -> PyTree:
    """`vmap`, except that a chunk of one keeps its plain loops, which XLA compiles better."""
    if len(jax.tree.leaves(chunks)[0]) == 1:
        only = jax.tree.map(lambda leaf: leaf.squeeze(0), chunks)
        return jax.tree.map(lambda leaf: leaf[None], function(*only))
    return jax.vmap(function)(*chunks)


def one_row(inputs: PyTree) -> PyTree:
    """The shapes of one step's inputs."""
    return jax.tree.map(lambda leaf: jax.ShapeDtypeStruct(leaf.shape[1:], leaf.dtype), inputs)


def log_evidence(problem: Problem, carry: Carry) -> PerBlock:
    logs = [belief.log_evidence() for belief in carry.beliefs]
    if carry.blind is not None:
        for b, belief in enumerate(carry.blind):
            logs[b] = jnp.where(logs[b] == -jnp.inf, -jnp.inf, logs[b] - belief.log_evidence())
    return problem.layout.by_block(logs)


def marginals(problem: Problem, beliefs: list[PyTree]) -> Occupancy:
    pairs = zip(problem.layout.buckets, beliefs, strict=True)
    pieces = [bucket.marginals(belief.probabilities()) for bucket, belief in pairs]
    return tuple(problem.layout.by_individual(state) for state in zip(*pieces, strict=True))


def occupancy(problem: Problem, carry: Carry) -> Occupancy:
    """The others' states, as the pressures see them."""
    if problem.options.one_hot:
        states = carry.others if problem.ages is None else carry.others.states.astype(float)
        return draws.one_hot(states, len(problem.initial))
    shares = marginals(problem, carry.beliefs) if carry.others is None else carry.others
    return jax.lax.stop_gradient(shares) if problem.hold_others else shares


def _start(problem: Problem) -> Carry:
    if problem.ages is not None:
        terms = [each[0] for each in problem.first_emissions[0]]
        return Carry(None, [problem.ages.at(FIRST_ROW).start(problem.initial, terms)], None)
    priors = []
    for bucket in problem.layout.buckets:
        initial: list[PyTree] = [bucket.gather(prob) for prob in problem.initial]
        joint = bucket.combine(initial, jnp.multiply)
        in_logs = problem.log_space and isinstance(bucket, SmallBlocks)
        priors.append(LogBelief.of(joint) if in_logs else ScaledBelief.of(joint))
    beliefs = [belief.settled() for belief in _correct(problem, priors, problem.first_emissions)]
    blind = [prior.settled() for prior in priors] if problem.options.feedback else None
    return Carry(None, beliefs, blind)


def _begin(problem: Problem, start: Carry, simulation: Int[Array, ""]) -> tuple[Carry, Array]:
    """With the others drawn, and a seed for each step."""
    seeds = draws.row_seeds(problem.words, simulation, problem.num_times)
    noise = problem.noise(FIRST_ROW, seeds[0])
    if problem.options.simulation != "unconditional":
        others = _draw_from_beliefs(problem, noise, start.beliefs, FIRST_ROW)
    elif problem.ages is not None:
        others = history.draw_first(problem.ages.at(FIRST_ROW).memory, noise, problem.initial)
    elif problem.options.temperature is None:
        others = draws.draw_from(noise, problem.initial)
    else:
        others = draws.draw_relaxed(noise, problem.initial, problem.options.temperature)
    return start._replace(others=others), seeds[1:]


def _step(problem: Problem, carry: Carry, t: Array, noise: Noise, emissions: PyTree) -> Carry:
    options, layout = problem.options, problem.layout
    population = PopulationState(problem.dynamics, t, occupancy(problem, carry), options.one_hot)
    moves = [bucket.move(population) for bucket in layout.buckets]

    def predict(beliefs: list[PyTree]) -> list[PyTree]:
        return [belief.predict(move) for belief, move in zip(beliefs, moves, strict=True)]

    current = [belief.rescaled() for belief in carry.beliefs]
    if problem.slots is not None:
        carry = _vacated(problem, carry._replace(beliefs=current), t)
        current = carry.beliefs
    predicted = predict(current)
    if options.one_hot and not problem.log_space:  # most of a backward step reads these
        predicted = [
            each._replace(masses=tuple(map(with_stored_derivative, each.masses)))
            for each in predicted
        ]
    beliefs = _correct(problem, predicted, emissions)
    if options.simulation != "unconditional":
        others = _draw_from_beliefs(problem, noise, beliefs, t + 1)
    elif options.temperature is None:
        others = draws.draw_next(noise, population.law, carry.others)
    else:
        others = draws.draw_relaxed(
            noise, draws.propagate(population.law, population.occupancy), options.temperature
        )
    if carry.blind is None or problem.feedback is None:
        return Carry(others, beliefs, None)

    # Conditional draws come from the filters, not from the previous draws.
    before = population.occupancy
    if options.simulation == "conditional":
        before = jax.lax.stop_gradient(marginals(problem, carry.beliefs))
    made = Moves(population, before, draws.one_hot(others, len(before)))
    weights = feedback_weights(problem.feedback, layout.buckets, made)
    informed, blind = (
        predict([belief.weigh(w) for belief, w in zip(beliefs, weights, strict=True)])
        for beliefs in (current, [belief.rescaled() for belief in carry.blind])
    )
    return Carry(others, _correct(problem, informed, emissions), blind)


def _step_with_ages(
    problem: Problem, carry: Carry, t: Array, noise: Noise, emissions: PyTree
) -> Carry:
    assert problem.ages is not None
    ages, (belief,), dynamics = problem.ages.at(t + 1), carry.beliefs, problem.dynamics
    if carry.others is not None:
        law = history.rate_law(ages.memory, t, carry.others)
    else:
        sent = ages.sending(jax.lax.stop_gradient(belief) if problem.hold_others else belief, t)
        law = dynamics.law(t, occupancy(problem, carry), False, sent)
    if problem.slots is not None:
        carry = _vacated(problem, carry, t)
    beliefs = [ages.step(carry.beliefs[0], t, law, [each[0] for each in emissions[0]])]
    if problem.options.simulation == "unconditional":
        return Carry(history.draw_step(ages.memory, noise, t, carry.others, law), beliefs, None)
    return Carry(_draw_from_beliefs(problem, noise, beliefs, t + 1), beliefs, None)


def _vacated(problem: Problem, carry: Carry, t: Row) -> Carry:
    """With nothing left of those who give up their slot after row t."""
    assert problem.dynamics.presence is not None
    (belief,), continuing = carry.beliefs, problem.dynamics.presence.continuing(t)
    belief = jax.tree.map(functools.partial(jnp.where, continuing), belief, belief.emptied())
    others = jax.tree.map(lambda each: jnp.where(continuing, each, 0), carry.others)
    return Carry(others, [belief], None)


def _correct(problem: Problem, beliefs: list[PyTree], emissions: PyTree) -> list[PyTree]:
    return [
        belief.weigh_log(bucket.combine(emission, jnp.add))
        if problem.log_space
        else belief.weigh(bucket.combine(emission, jnp.multiply))
        for bucket, belief, emission in zip(problem.layout.buckets, beliefs, emissions, strict=True)
    ]


def _draw_from_beliefs(problem: Problem, noise: Noise, beliefs: list[PyTree], t: Array) -> PyTree:
    if problem.options.simulation == "mean_field":
        return None
    if problem.ages is not None:
        return problem.ages.draw(noise, t, beliefs[0].by_class)
    if problem.options.temperature is not None:
        return draws.draw_relaxed(noise, marginals(problem, beliefs), problem.options.temperature)
    pairs = zip(problem.layout.buckets, jax.lax.stop_gradient(beliefs), strict=True)
    drawn = [bucket.draw(noise, belief.probabilities()) for bucket, belief in pairs]
    return problem.layout.by_individual(drawn)


def _scan_segments(
    step: Callable[..., tuple[Carry, PyTree]], carry: Carry, inputs: Inputs, segment: int
) -> tuple[Carry, PyTree, PyTree]:
    """The last carry, the reports of the whole segments, and those of the rows left over."""
    scan = functools.partial(jax.lax.scan, step)
    count = len(inputs[1]) // segment
    whole = count * segment
    stacked = jax.tree.map(lambda x: x[:whole].reshape(count, segment, *x.shape[1:]), inputs)
    carry, reports = jax.lax.scan(jax.checkpoint(scan, prevent_cse=False), carry, stacked)
    carry, last_reports = scan(carry, jax.tree.map(lambda x: x[whole:], inputs))
    return carry, jax.tree.map(lambda x: jax.lax.collapse(x, 0, 2), reports), last_reports
