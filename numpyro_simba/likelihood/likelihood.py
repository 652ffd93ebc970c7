"""A model with its blocks and options, ready to be evaluated on data."""

import dataclasses
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, PRNGKeyArray
from scipy.sparse.csgraph import connected_components

from numpyro_simba._tracing.records import AnyArray, evolve, record, static
from numpyro_simba.hmm.draws import key_words
from numpyro_simba.hmm.model import IndividualHMM, check_complete, process_of
from numpyro_simba.hmm.observation.emissions import ReportChannel
from numpyro_simba.hmm.observation.families import PerCell
from numpyro_simba.hmm.process import Process
from numpyro_simba.hmm.slots import Slots, ever, pack
from numpyro_simba.hmm.transitions.dynamics import RateDynamics
from numpyro_simba.likelihood.age_filter import AgeFilter, Chart, chart_of
from numpyro_simba.likelihood.average import Schedule, log_mean_likelihood, make_schedule
from numpyro_simba.likelihood.beliefs import PerBlock
from numpyro_simba.likelihood.blocks import BlockLayout, make_layout, merged
from numpyro_simba.likelihood.feedback import FeedbackPlan, confinement, plan_feedback
from numpyro_simba.likelihood.observations import Observations, PathEvidence, by_age, evidence
from numpyro_simba.likelihood.options import Options, Partition, make_partition
from numpyro_simba.likelihood.recursion import Problem


@record
class Likelihood:
    """What the factor evaluates.

    Attributes:
        slots: If there are any, they give the value at the cost of those present, by
            `slot_schedule`. State probabilities are always worked out on the whole grid.
        chart: What decides the age classes of a model with a memory.
    """

    hmm: IndividualHMM
    layout: BlockLayout
    feedback: FeedbackPlan | None
    slots: Slots | None
    chart: Chart | None = static()
    options: Options = static()
    schedule: Schedule = static()
    slot_schedule: Schedule = static()

    @staticmethod
    def of(hmm: IndividualHMM, partition: Partition, options: Options) -> "Likelihood":
        check_complete(hmm)
        process = process_of(hmm)
        _check_memory(process, partition, options)
        chart = chart_of(process) if process.has_memory else None
        schedule = slot_schedule = _schedule(process, chart, partition, options)
        dynamics, tables, plan = process.dynamics, partition.by_size(), None
        confined = confinement(dynamics, partition.block_of)
        if options.feedback and not all(confined):
            plan = plan_feedback(dynamics, partition, confined, options.feedback == "local")
        elif isinstance(dynamics, RateDynamics):
            # Singles and pairs have logarithms and draws of their own, which a large table lacks.
            is_scaled = not _needs_logs(process, options.log_space, is_simulated=False)
            with_small = is_scaled and options.simulation != "conditional"
            tables = merged(tables, dynamics.num_states, with_small)
        layout = make_layout(dynamics, tables, partition.block_of, confined)
        slots = pack(process) if plan is None and partition.sizes.max() == 1 else None
        if slots is not None:
            each_slot = make_partition(None, None, slots.process.grid[1])
            slot_schedule = _schedule(slots.process, chart, each_slot, options)
        likelihood = Likelihood(hmm, layout, plan, slots, chart, options, schedule, slot_schedule)
        # When blocks do not interact, every simulation gives the same, exact, answer.
        if likelihood.layout.independent or options.simulation == "mean_field":
            return likelihood.mean_field()
        return likelihood

    @property
    def process(self) -> Process:
        return process_of(self.hmm)

    @property
    def is_simulated(self) -> bool:
        return self.options.simulation != "mean_field"

    def with_options(self, **changes: Any) -> "Likelihood":
        return evolve(self, options=dataclasses.replace(self.options, **changes))

    def mean_field(self) -> "Likelihood":
        return evolve(self, feedback=None).with_options(
            simulation="mean_field", num_simulations=1, feedback=False, temperature=None
        )

    @jax.jit
    def block_log_prob(self, obs: Observations, rng_key: PRNGKeyArray) -> PerBlock:
        slots = self.slots
        obs = obs if slots is None else slots.cells(obs)
        emissions, offset = self.emissions(obs, slots)
        problem = self.problem(emissions, rng_key, slots=slots)
        logs = log_mean_likelihood(problem, self.schedule if slots is None else self.slot_schedule)
        # A block nobody looked at contributes exactly 0, unless the model is invalid there.
        seen = self._per_block(ever(~jnp.isnan(obs).all(axis=-1), slots).astype(float))
        return jnp.minimum(seen, 1) * logs + self._per_block(offset)

    def emissions(
        self, obs: Observations, slots: Slots | None = None
    ) -> tuple[list[PerCell], Float[Array, " individuals"]]:
        """Each hidden state's likelihood terms (logs if `log_space`), and a shared log factor.

        Those for rows of entry follow, if they differ, and then the tables of `by_age`.
        Given `slots`, the observations and the terms are theirs.
        """
        process = self.process if slots is None else slots.process
        terms, offset = evidence(process.channels, process.declared_of, obs, self.log_space, slots)
        if self.chart is not None:
            terms += by_age(process.channels, obs, self.chart.num_ages)
        return terms, offset

    def problem(
        self,
        emissions: list[PerCell],
        rng_key: PRNGKeyArray,
        hold_others: bool = False,
        slots: Slots | None = None,
    ) -> Problem:
        if refusal := (self.schedule if slots is None else self.slot_schedule).refusal:
            raise ValueError(refusal)
        process = self.process if slots is None else slots.process
        first, later = (
            [[bucket.gather(each[rows]) for each in emissions] for bucket in self.layout.buckets]
            for rows in (0, slice(1, None))
        )
        return Problem(
            initial=process.initial,
            dynamics=process.dynamics,
            ages=None if self.chart is None else AgeFilter.of(process, self.chart),
            layout=self.layout,
            feedback=self.feedback,
            slots=slots,
            first_emissions=first,
            later_emissions=later,
            # A key of its own, so that data simulated with `rng_key` are not among the simulations.
            words=key_words(jax.random.fold_in(rng_key, 0x51B4)),
            num_times=self.hmm.num_times,
            options=self.options,
            log_space=self.log_space,
            hold_others=hold_others,
        )

    @property
    def log_space(self) -> bool:
        return _needs_logs(self.process, self.options.log_space, self.is_simulated)

    def _per_block(self, values: Float[Array, " individuals"]) -> PerBlock:
        return jax.ops.segment_sum(values, self.layout.block_of, self.layout.num_blocks)


def path_inputs(
    likelihood: Likelihood, obs: Observations, may_pack: bool = True
) -> tuple[Process, PathEvidence, Bool[Array, "times columns"], AnyArray | None]:
    """The process, its evidence, the cells with data, and each slot's occupant if it is packed.

    Whatever the options, it is packed if it has no memory. The `shared` terms stay by individual.
    """
    process, occupant = likelihood.process, None
    slots = None if process.has_memory or not may_pack else likelihood.slots or pack(process)
    if slots is not None:
        process, obs, occupant = slots.process, slots.cells(obs), slots.occupant
    return process, PathEvidence.of(process, obs, slots), ~jnp.isnan(obs).all(axis=-1), occupant


def each_alone(likelihood: Likelihood) -> Likelihood:
    """By mean field, with every individual as a block."""
    alone = make_partition(None, None, likelihood.hmm.num_individuals)
    return Likelihood.of(likelihood.hmm, alone, likelihood.mean_field().options)


def _schedule(
    process: Process, chart: Chart | None, partition: Partition, options: Options
) -> Schedule:
    """Too many ages are refused only when they are filtered, as the exact route never does that."""
    try:
        return make_schedule(process, chart, partition, options)
    except (MemoryError, ValueError) as refusal:
        if chart is None:
            raise
        return Schedule(0, 0, 0, 0, None, str(refusal))


def _check_memory(process: Process, partition: Partition, options: Options) -> None:
    if not process.has_memory:
        return
    kind = "A model with stays, profiles, emissions by age, reports on entry or introductions"
    if (largest := partition.sizes.max()) > 1:
        raise ValueError(
            f"{kind} is filtered one individual at a time, since a block of {largest} would need "
            "every combination of its members' ages and moves. Drop blocks: the exact route of "
            "infer keeps the dependence within groups."
        )
    if options.feedback or options.temperature is not None:
        option = "feedback" if options.feedback else "gradient='gumbel'"
        raise ValueError(
            f"{kind} cannot take {option}, which is defined for states without a past. Drop it, "
            "or use simulation='mean_field', whose gradient is exact."
        )


def _needs_logs(process: Process, asked: bool | None, is_simulated: bool) -> bool:
    """Scaled arithmetic drops a state 1e38 times less likely than the rest; is that a risk?"""
    if process.has_memory or not all(channel.is_tabular for channel in process.channels):
        return True
    if asked is not None:
        return asked
    # A true report cannot mislead, and a state that can be entered again is never lost.
    if is_simulated and all(isinstance(channel, ReportChannel) for channel in process.channels):
        return False
    graph = np.zeros((max(process.declared_of) + 1,) * 2)
    for transition in process.dynamics.transitions:
        graph[transition.source, transition.target] = 1
    return bool(connected_components(graph, connection="strong")[0] > 1)
