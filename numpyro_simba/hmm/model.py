"""The model builder."""

from collections.abc import Callable, Mapping, Sequence
from typing import Any

import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
from jaxtyping import Array, ArrayLike, Float, PRNGKeyArray

from numpyro_simba._limits import require_room
from numpyro_simba._tracing.records import AnyArray, evolve, is_traced, known, record, static
from numpyro_simba.hmm import checks
from numpyro_simba.hmm.ages.distributions import OfAge, as_duration, as_profile
from numpyro_simba.hmm.ages.durations import Stay
from numpyro_simba.hmm.ages.introductions import Introduction
from numpyro_simba.hmm.arguments import GroupLabels, Numbers, RateFunction
from numpyro_simba.hmm.checks import as_floats, check_shape, state_index
from numpyro_simba.hmm.draws import Occupancy, one_hot
from numpyro_simba.hmm.labelled import axes_of, remember, remembering
from numpyro_simba.hmm.mixing.counts import Homogeneous
from numpyro_simba.hmm.mixing.matrix import Mixing, as_matrix
from numpyro_simba.hmm.observation.emissions import Channel, Reported, make_channel
from numpyro_simba.hmm.presence import Presence, Probabilities, as_mask
from numpyro_simba.hmm.process import Process
from numpyro_simba.hmm.simulation import INVALID, Simulation, simulate
from numpyro_simba.hmm.transitions import faults
from numpyro_simba.hmm.transitions.dynamics import (
    KernelDynamics,
    Pressure,
    RateDynamics,
    Transition,
    is_distribution,
    trace,
    trace_rate,
)
from numpyro_simba.hmm.transitions.faults import Bounded, Lookups

_EVERYONE = Homogeneous()
# What simulating takes: the states and one channel of observations, each with a copy.
_BYTES_PER_CELL = 16


@record
class IndividualHMM:
    """A population of interacting individuals, each with a hidden state.

    The object is an immutable JAX pytree: each method returns a new one.

    Args:
        states: The names of the states. Everyone starts in the first unless `initial` is called.
        num_individuals: N, the number of columns of the observations.
        num_times: T, the number of rows of the observations, row 0 included.
        dt: The length of a step: a scalar, or one for each of the T - 1 steps.
        continuous: Take a step by the matrix exponential of the rates, with the pressures held at
            its start, so that several moves can happen in one. By default at most one does.
    """

    states: tuple[str, ...] = static()
    num_individuals: int = static()
    num_times: int = static()
    _initial: Occupancy | None
    _dynamics: RateDynamics | KernelDynamics
    _channels: tuple[Channel, ...]
    # Checks of cells that a later `present` may excuse. They do not survive `jit`.
    _unexcused = ()  # type: tuple[Bounded | Lookups, ...]

    def __init__(
        self,
        states: Sequence[str],
        *,
        num_individuals: int,
        num_times: int,
        dt: Numbers = 1.0,
        continuous: bool = False,
    ) -> None:
        if not isinstance(continuous, bool | np.bool_):
            raise TypeError(f"continuous is {continuous!r}, but must be True or False.")
        if isinstance(states, str | set) or not 2 <= len(set(states)) == len(states):
            raise ValueError(
                f"states is {states!r}, but must list two or more distinct names, like ('S', 'I')."
            )
        num_times = checks.positive_int("num_times", num_times)
        num_individuals = checks.positive_int("num_individuals", num_individuals)
        require_room(
            "num_times x num_individuals",
            f"{num_times} x {num_individuals}",
            _BYTES_PER_CELL * num_times * num_individuals,
            "They are the shape of the observations: use longer steps, or fewer individuals.",
        )
        dt = as_floats("dt", dt)
        check_shape("dt", dt.shape, {"a scalar": (), "(times - 1,)": (num_times - 1,)})
        dt = checks.in_range("dt", dt, "Step lengths cannot be negative: sort the times.")
        dt = dt.reshape(-1) if dt.size else np.ones(1)
        # Equal steps are one length, which a forecast can go on using.
        if known(dt) is not None and (dt == dt[0]).all():
            dt = dt[:1]
        vars(self).update(
            states=tuple(states),
            num_individuals=num_individuals,
            num_times=num_times,
            _initial=None,
            _dynamics=RateDynamics(len(states), dt, (), (), bool(continuous), None, (0,)),
            _channels=(),
        )

    @classmethod
    def from_kernel(
        cls,
        states: Sequence[str],
        *,
        num_individuals: int,
        num_times: int,
        initial: Float[AnyArray, "individuals states"],
        kernel: Callable[[Array, Array], Float[Array, "individuals states states"]],
    ) -> "IndividualHMM":
        """A model with any dependence on the others. Add emissions with `observe`.

        Args:
            states: The names of the K states.
            num_individuals: N.
            num_times: T.
            initial: State probabilities at row 0, shape (N, K).
            kernel: `kernel(t, x)` maps the one-hot states (N, K) at row t to (N, K, K). Row i of
                individual n is its next-state law were it in state i, the others as in x.
        """
        hmm = cls(states, num_individuals=num_individuals, num_times=num_times)
        shape = (hmm.num_individuals, len(hmm.states))
        remember(hmm, *axes_of("initial", initial, "individuals", columns=False))
        initial = as_floats("initial", initial)
        check_shape("initial", initial.shape, {"(individuals, states)": shape})
        if known(initial) is None:
            initial *= jnp.where(is_distribution(initial), 1.0, jnp.nan)[:, None]
        elif (bad := np.flatnonzero(~is_distribution(initial))).size:
            raise ValueError(
                f"initial is {initial[bad[0]]} for individual {bad[0]}. "
                "Each row must be non-negative and sum to 1."
            )
        staged = trace("The kernel", kernel, jnp.zeros(shape))
        allowed = {"(individuals, states, states)": (*shape, shape[1])}
        check_shape("The kernel's result", staged.output_shapes[0], allowed)
        hmm = hmm._later(Lookups("The kernel", staged, hmm._grid))
        return evolve(hmm, _initial=tuple(initial.T), _dynamics=KernelDynamics(staged, None))

    @remembering
    def initial(self, probabilities: Mapping[str, Numbers]) -> "IndividualHMM":
        """Set the state probabilities at row 0, scalars or (N,). The first state takes the rest."""
        law = self._law("initial", "initial", probabilities)
        states, dynamics = range(len(self.states)), self._dynamics
        if isinstance(dynamics, RateDynamics):
            dynamics = evolve(dynamics, starts=tuple(sorted(law)))
        initial = tuple(jnp.full(self._grid[1], law.get(k, 0.0), float) for k in states)
        return evolve(self, _initial=initial, _dynamics=dynamics)

    @remembering
    def introduce(
        self, probabilities: Mapping[str, Numbers], groups: GroupLabels | None = None
    ) -> "IndividualHMM":
        """Give each group exactly one index case, as when it was recruited because it had one.

        It befalls one member in the first state, on one step, all equally likely. Until then
        nobody in the group leaves the first state.

        Args:
            probabilities: Of the states that the case enters: scalars or (N,) that sum to 1.
            groups: One label per individual. By default the whole population is one group.
        """
        dynamics = self._rates("introduce")
        if dynamics.introduction is not None:
            raise ValueError(".introduce is called twice, but a group has only one introduction.")
        targets = self._probabilities("introduce", "introduction", probabilities)
        if 0 in targets or not targets:
            raise ValueError(
                f"introduce lists {list(probabilities)}, but must name the states that a case "
                f"enters on leaving {self.states[0]!r}, as in {{{self.states[1]!r}: 1.0}}."
            )
        spoil = faults.unless_whole("The introduction probabilities", sum(targets.values()))
        targets = {state: prob + spoil for state, prob in targets.items()}
        introduction = Introduction.of(targets, groups, self._grid)
        return self._with(evolve(dynamics, introduction=introduction))

    @remembering
    def present(
        self, mask: Numbers, *, arrive: Mapping[str, Numbers] | None = None
    ) -> "IndividualHMM":
        """Say who is there at each row. Someone absent exerts no pressure and has no results.

        Args:
            mask: Boolean, shape (T, N).
            arrive: The state probabilities, as in `initial`, of someone present at a row but not
                at the one before, on a readmission too. By default the initial ones.
        """
        dynamics = self._dynamics
        if dynamics.presence is not None:
            raise ValueError(".present is called twice: join the masks with & or |.")
        law = None if arrive is None else self._law("arrive", "arrival", arrive)
        presence = Presence(as_mask(mask, self._grid), law, None)
        hmm = self._with(evolve(dynamics, presence=presence).masked())
        _check_cells(hmm)
        return evolve(hmm, _unexcused=())

    @remembering
    def pressure(
        self,
        name: str,
        *,
        source: str | Sequence[str],
        mixing: Mixing = _EVERYONE,
        weight: Numbers = 1.0,
        profile: OfAge | dist.Distribution | None = None,
    ) -> "IndividualHMM":
        """Declare, for each n, the sum over the others m of `mixing[n, m] * weight[m]`.

        Args:
            name: The key under which rate functions find the pressure.
            source: The state, or states, in which m counts.
            mixing: Who meets whom.
            weight: A scalar, (N,) or (T, N). There is no hidden 1 / N.
            profile: Multiplies the weight by `profile(age)`, where the age is the time since m
                entered `source` from outside it. A NumPyro distribution stands for the generation
                time, rounded to steps: the step from an age of a steps weighs P(a + 1) / dt.
        """
        dynamics = self._rates("pressure")
        if any(pressure.name == name for pressure in dynamics.declared):
            raise ValueError(f"The pressure {name!r} is declared twice: give it another name.")
        if any(transition.reads_all for transition in dynamics.transitions):
            raise ValueError(
                f"An earlier transition loops over the pressures and would miss {name!r}. "
                "Declare the pressures first."
            )
        names: Any = source if isinstance(source, list | tuple | set | frozenset) else [source]
        if not names:
            raise ValueError(f"The source of {name!r} is empty: name at least one state.")
        sources = tuple(sorted({state_index(self.states, state) for state in names}))
        label, remedy = f"The weight of {name!r}", "Weights must be finite and at least 0."
        hmm, weight = self._admit(Bounded(label, as_floats(label, weight), remedy, is_sent=True))
        weight = weight if weight.ndim == 2 else weight.reshape(1, -1)
        label = f"The profile of {name!r}"
        curve = None if profile is None else as_profile(label, profile, self._even_step(label))
        pressure = Pressure(name, sources, as_matrix(mixing, self._grid), weight, None, curve)
        return evolve(hmm, _dynamics=evolve(dynamics, declared=(*dynamics.declared, pressure)))

    @remembering
    def transition(
        self,
        source: str,
        target: str,
        *,
        rate: Numbers | RateFunction | None = None,
        prob: Numbers | RateFunction | None = None,
        stages: int = 1,
        stay: Numbers | dist.Distribution | None = None,
    ) -> "IndividualHMM":
        """Allow a move between two states.

        Give `rate` or `prob` as a scalar, an array (N,) or (T, N), or a function `fn(t, pressure)`
        that acts individual by individual. `t` is the row the step starts from and `pressure` maps
        names to arrays whose last axis is N.

        Args:
            source: The state left.
            target: The state entered.
            rate: Per unit of time. Rates out of one state compete: it is left with probability
                `1 - exp(-dt * total)`, shared in proportion.
            prob: Per step, whatever its length. With `stay`, this move's share of those out of
                `source` that have one: a scalar or (N,).
            stages: Make the stay in `source` Erlang with the same mean: this many stages in a row,
                each left at `stages * rate`, of which several may pass within a step. Everyone
                enters by the first. Staged moves out of one state share their stages, and a move
                without stages can happen from any of them.
            stay: The time spent in `source`: a NumPyro distribution, or a number if it is fixed,
                for all or for each individual. It is rounded to the nearest whole number of steps,
                at least one. Moves with a `rate` act first within a step, and may cut it short.
        """
        dynamics = self._rates("transition")
        i, j = state_index(self.states, source), state_index(self.states, target)
        move, is_rate = f"{source} -> {target}", rate is not None
        siblings = [other for other in dynamics.transitions if other.source == i]
        if i == j:
            raise ValueError(f"{move} goes nowhere. Leave it out: staying takes the remainder.")
        if stay is not None:
            if is_rate or stages != 1:
                option = "rate=" if is_rate else f"stages={stages}"
                raise ValueError(
                    f"{move} has both stay= and {option}, which each time it: keep one."
                )
            return self._with_stay(i, j, stay, prob)
        if is_rate == (prob is not None):
            raise ValueError(f"Give exactly one of rate= and prob= for {move}, or else stay=.")
        if any(other.target == j for other in siblings):
            raise ValueError(f"{move} is declared twice: add the two up in one transition.")
        if any(other.is_rate != is_rate for other in siblings):
            raise ValueError(f"The moves out of {source} mix rate= and prob=: use one for all.")
        stages = checks.positive_int(f"The stages of {move}", stages)
        if not is_rate and (dynamics.continuous or stages > 1):
            option = "continuous=True" if dynamics.continuous else f"stages={stages}"
            raise ValueError(
                f"{move} has prob=, a chance per step, but {option} speaks of time within steps. "
                "Give it a rate, such as -log(1 - prob) / dt."
            )
        if stages > 1 and (others := {other.stages for other in siblings} - {1, stages}):
            raise ValueError(
                f"{move} has stages={stages}, but another move out of {source} has {others.pop()}. "
                "A stay has one shape: give both the same number, or split the state in two."
            )
        name = f"The {'rate' if is_rate else 'probability'} of {move}"
        hmm, function = self._as_function(name, rate if is_rate else prob, is_rate)
        declared = tuple(pressure.name for pressure in dynamics.declared)
        added = Transition(
            i, j, is_rate, *trace_rate(name, function, declared, self.num_individuals), stages
        )
        if callable(rate if is_rate else prob):
            hmm = hmm._later(Lookups(name, added.function, self._grid))
        if dynamics.presence is not None or _holds_nan(added.function.constants):
            added = added.masked()
        return hmm._with(evolve(dynamics, transitions=(*dynamics.transitions, added)))

    @remembering
    def observe(
        self,
        emission: Mapping[Any, dist.Distribution | Callable[[Array], dist.Distribution]] | Reported,
    ) -> "IndividualHMM":
        """Add an observation channel, independent of the others given the state.

        Args:
            emission: A NumPyro distribution for each state, with parameters that broadcast to
                (T, N), or `Reported`. A key may be a tuple of states, and a value may be a function
                from the age in them, the time since they were entered, to a distribution.
        """
        channel = make_channel(emission, self.states, self._grid, self._even_step)
        return evolve(self, _channels=(*self._channels, channel))

    def simulate(self, rng_key: PRNGKeyArray) -> Simulation:
        """Draw the hidden states and the observations of one population."""
        check_complete(self)
        initial, dynamics, channels, _ = process_of(self)
        rows = np.arange(self.num_times, dtype=np.int32)
        result = simulate(rng_key, initial, dynamics, channels, rows)
        states = known(result.states)
        if states is not None and (states == INVALID).any():
            row = int(np.argwhere(states == INVALID)[0, 0]) - 1
            if row < 0:
                raise ValueError("The initial probabilities are not valid.")
            everyone = range(self.num_individuals)
            if fault := faults.describe_memory_fault(self.states, process_of(self), everyone):
                raise ValueError(fault)
            hidden = simulate(rng_key, initial, dynamics, channels, rows, hidden=True).states
            occupancy = one_hot((hidden[row] % len(initial)).astype(float), len(initial))
            fault = faults.describe_fault(self.states, dynamics, row, occupancy, everyone, row)
            raise ValueError(fault or "The arrival probabilities are not valid.")
        return result

    def __repr__(self) -> str:
        return (
            f"IndividualHMM({self.states}, num_individuals={self.num_individuals}, "
            f"num_times={self.num_times})"
        )

    @property
    def _grid(self) -> tuple[int, int]:
        return self.num_times, self.num_individuals

    @property
    def _start(self) -> Occupancy:
        return self._initial or one_hot(jnp.zeros(self.num_individuals), len(self.states))

    def _rates(self, method: str) -> RateDynamics:
        if isinstance(self._dynamics, KernelDynamics):
            raise ValueError(f"A model from from_kernel takes no .{method}: put it in the kernel.")
        return self._dynamics

    def _with(self, dynamics: RateDynamics | KernelDynamics) -> "IndividualHMM":
        if isinstance(dynamics, RateDynamics):
            faults.check_combination(self.states, dynamics)
        return evolve(self, _dynamics=dynamics)

    def _even_step(self, name: str) -> Float[ArrayLike, ""]:
        return faults.even_step(name, self._dynamics.dt)

    def _with_stay(
        self, source: int, target: int, stay: dist.Distribution, share: Any
    ) -> "IndividualHMM":
        dynamics = self._rates("transition")
        move = f"{self.states[source]} -> {self.states[target]}"
        if any((other.source, other.target) == (source, target) for other in dynamics.stays):
            raise ValueError(f"{move} has two stays: give it one, such as a mixture of the two.")
        name = f"The stay before {move}"
        length, longest = as_duration(name, stay, self._even_step(name), self.num_individuals)
        if share is not None:
            share = self._probability(f"The share (prob=) of {move}", share)
        stays = *dynamics.stays, Stay(source, target, length, longest, share)
        return self._with(evolve(dynamics, stays=stays))

    def _probability(self, name: str, prob: Numbers) -> Float[Array, " #individuals"]:
        prob = as_floats(name, prob)
        check_shape(name, prob.shape, {"a scalar": (), "(individuals,)": self._grid[1:]})
        return checks.probability(name, prob)

    def _probabilities(
        self, argument: str, kind: str, probabilities: Mapping[str, Numbers]
    ) -> Probabilities:
        if not isinstance(probabilities, Mapping):
            raise TypeError(f"{argument} takes a dict such as {{'I': 0.1}}, got {probabilities!r}.")
        return {
            state_index(self.states, k): self._probability(f"The {kind} probability of {k!r}", prob)
            for k, prob in probabilities.items()
        }

    def _law(self, argument: str, kind: str, probabilities: Mapping[str, Numbers]) -> Probabilities:
        """The listed states' probabilities, and the rest for the first state."""
        given = self._probabilities(argument, kind, probabilities)
        first = given.pop(0, None)
        total = sum(given.values(), as_floats("zero", 0.0))
        rest = checks.remaining_probability(f"the {kind} probabilities", total)
        if first is not None:
            name = f"The gap between 1 and the {kind} probabilities, {self.states[0]!r} included,"
            remedy = f"Leave out {self.states[0]!r}, which takes the remainder."
            rest += 0 * checks.in_range(name, abs(1 - total - first), remedy, 100 * checks.ROUNDING)
        return {0: rest, **given}

    def _admit(self, cells: Bounded) -> tuple["IndividualHMM", Any]:
        """The checked values, and a model that remembers what `present` may yet excuse."""
        check_shape(cells.name, cells.values.shape, checks.grid_shapes(*self._grid))
        presence = self._dynamics.presence
        cells.check(None if presence is None else presence.mask, may_be_missing=presence is None)
        waits = presence is None and _holds_nan([cells.values])
        return self._later(cells) if waits else self, cells.marked()

    def _later(self, check: Bounded | Lookups) -> "IndividualHMM":
        return evolve(self, _unexcused=(*self._unexcused, check))

    def _as_function(
        self, name: str, value: Any, is_rate: bool
    ) -> tuple["IndividualHMM", RateFunction]:
        if callable(value):
            return self, value
        value = as_floats(name, value)
        if is_rate:
            cells = Bounded(name, value, "Use a positive prior, or exp() of a predictor.")
        else:
            cells = Bounded(name, value, "Keep it in [0, 1], for example with a Beta prior.", 1.0)
        hmm, value = self._admit(cells)
        return hmm, lambda t, pressure: jnp.asarray(value)[t] if value.ndim == 2 else value


def _holds_nan(arrays: Sequence[AnyArray]) -> bool:
    floats = (each for each in arrays if jnp.issubdtype(each.dtype, jnp.floating))
    return any(not is_traced(each) and np.isnan(each).any() for each in floats)


def check_complete(hmm: IndividualHMM) -> None:
    """The checks that a later call of the builder could still have satisfied."""
    _check_cells(hmm)
    faults.check_shares(hmm.states, hmm._dynamics.stays)


def _check_cells(hmm: IndividualHMM) -> None:
    """The checks that must wait until it is known who is present."""
    presence = hmm._dynamics.presence
    for cells in hmm._unexcused:
        cells.check(None if presence is None else presence.mask)


def with_one_stage_a_step(hmm: IndividualHMM) -> IndividualHMM:
    if not isinstance(hmm._dynamics, RateDynamics):
        return hmm
    return evolve(hmm, _dynamics=evolve(hmm._dynamics, one_stage_a_step=True))


def process_of(hmm: IndividualHMM) -> Process:
    initial, dynamics = hmm._start, hmm._dynamics
    if (presence := dynamics.presence) is not None:
        if presence.arrive is None:
            arrive = {state: initial[state] for state in dynamics.starts}
            dynamics = evolve(dynamics, presence=evolve(presence, arrive=arrive))
        there = presence.mask[0]
        initial = tuple(jnp.where(there, prob, float(k == 0)) for k, prob in enumerate(initial))
    if num_later := len(dynamics.declared_of) - len(initial):
        initial += (jnp.zeros_like(initial[0]),) * num_later
    return Process(initial, dynamics, hmm._channels, hmm._grid)
