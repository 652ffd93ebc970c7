"""The model builder."""

from collections.abc import Callable, Mapping, Sequence
from typing import Any

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, PRNGKeyArray

from numpyro_simba._tracing.records import evolve, known, record, static
from numpyro_simba.hmm import checks
from numpyro_simba.hmm.checks import as_floats, check_shape, state_index
from numpyro_simba.hmm.draws import one_hot
from numpyro_simba.hmm.dynamics import (
    KernelDynamics,
    Occupancy,
    Pressure,
    RateDynamics,
    Transition,
    is_distribution,
    trace,
    trace_rate,
)
from numpyro_simba.hmm.emissions import Channel, Reported, make_channel
from numpyro_simba.hmm.faults import describe_fault
from numpyro_simba.hmm.mixing.counts import Homogeneous
from numpyro_simba.hmm.mixing.matrix import Mixing, as_matrix
from numpyro_simba.hmm.process import Process
from numpyro_simba.hmm.simulation import INVALID, Simulation, simulate

_EVERYONE = Homogeneous()


@record
class IndividualHMM:
    """A population of interacting individuals, each with a hidden state.

    The object is an immutable JAX pytree: each method returns a new one.

    Args:
        states: The names of the states. Everyone starts in the first unless `initial` is called.
        num_individuals: N, the number of columns of the observations.
        num_times: T, the number of rows of the observations, row 0 included.
        dt: The length of a step: a scalar, or one for each of the T - 1 steps.
    """

    states: tuple[str, ...] = static()
    num_individuals: int = static()
    num_times: int = static()
    _initial: Occupancy | None
    _dynamics: RateDynamics | KernelDynamics
    _channels: tuple[Channel, ...]

    def __init__(
        self, states: Sequence[str], *, num_individuals: int, num_times: int, dt: Any = 1.0
    ) -> None:
        if isinstance(states, str | set) or not 2 <= len(set(states)) == len(states):
            raise ValueError(
                f"states is {states!r}, but must list two or more distinct names, like ('S', 'I')."
            )
        num_times = checks.positive_int("num_times", num_times)
        dt = as_floats("dt", dt)
        check_shape("dt", dt.shape, {"a scalar": (), "(times - 1,)": (num_times - 1,)})
        dt = checks.in_range("dt", dt, "Step lengths cannot be negative: sort the times.")
        dt = dt.reshape(-1) if dt.size else np.ones(1)
        # Equal steps are one length, which a forecast can go on using.
        if known(dt) is not None and (dt == dt[0]).all():
            dt = dt[:1]
        vars(self).update(
            states=tuple(states),
            num_individuals=checks.positive_int("num_individuals", num_individuals),
            num_times=num_times,
            _initial=None,
            _dynamics=RateDynamics(len(states), dt, (), ()),
            _channels=(),
        )

    @classmethod
    def from_kernel(
        cls,
        states: Sequence[str],
        *,
        num_individuals: int,
        num_times: int,
        initial: Float[Any, "individuals states"],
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
        return evolve(hmm, _initial=tuple(initial.T), _dynamics=KernelDynamics(staged))

    def initial(self, probabilities: Mapping[str, Any]) -> "IndividualHMM":
        """Set the state probabilities at row 0, scalars or (N,). The first state takes the rest."""
        if not isinstance(probabilities, Mapping):
            raise TypeError(f"initial takes a dict such as {{'I': 0.1}}, got {probabilities!r}.")
        given = {}
        for state, prob in probabilities.items():
            name = f"The initial probability of {state!r}"
            prob = as_floats(name, prob)
            check_shape(name, prob.shape, {"a scalar": (), "(individuals,)": self._grid[1:]})
            given[state_index(self.states, state)] = checks.probability(name, prob)
        first = given.pop(0, None)
        total = sum(given.values(), as_floats("zero", 0.0))
        rest = checks.remaining_probability("the initial probabilities", total)
        if first is not None:
            name = f"The gap between 1 and the initial probabilities, {self.states[0]!r} included,"
            remedy = f"Leave out {self.states[0]!r}, which takes the remainder."
            rest += 0 * checks.in_range(name, abs(1 - total - first), remedy, 100 * checks.ROUNDING)
        law = (rest, *(given.get(state, 0.0) for state in range(1, len(self.states))))
        return evolve(self, _initial=tuple(jnp.full(self._grid[1], p, float) for p in law))

    def pressure(
        self,
        name: str,
        *,
        source: str | Sequence[str],
        mixing: Mixing = _EVERYONE,
        weight: Any = 1.0,
    ) -> "IndividualHMM":
        """Declare, for each n, the sum over the others m of `mixing[n, m] * weight[m]`.

        Args:
            name: The key under which rate functions find the pressure.
            source: The state, or states, in which m counts.
            mixing: Who meets whom.
            weight: A scalar, (N,) or (T, N). There is no hidden 1 / N.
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
        label = f"The weight of {name!r}"
        weight = as_floats(label, weight)
        check_shape(label, weight.shape, checks.grid_shapes(*self._grid))
        weight = checks.in_range(label, weight, "Weights must be finite and at least 0.")
        weight = weight if weight.ndim == 2 else weight.reshape(1, -1)
        pressure = Pressure(name, sources, as_matrix(mixing, self.num_individuals), weight)
        return evolve(self, _dynamics=evolve(dynamics, declared=(*dynamics.declared, pressure)))

    def transition(
        self, source: str, target: str, *, rate: Any = None, prob: Any = None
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
            prob: Per step, whatever its length.
        """
        dynamics = self._rates("transition")
        i, j = state_index(self.states, source), state_index(self.states, target)
        move, is_rate = f"{source} -> {target}", rate is not None
        siblings = [other for other in dynamics.transitions if other.source == i]
        if i == j:
            raise ValueError(f"{move} goes nowhere. Leave it out: staying takes the remainder.")
        if is_rate == (prob is not None):
            raise ValueError(f"Give exactly one of rate= and prob= for {move}.")
        if any(other.target == j for other in siblings):
            raise ValueError(f"{move} is declared twice: add the two up in one transition.")
        if any(other.is_rate != is_rate for other in siblings):
            raise ValueError(f"The moves out of {source} mix rate= and prob=: use one for all.")
        name = f"The {'rate' if is_rate else 'probability'} of {move}"
        function = self._as_function(name, rate if is_rate else prob, is_rate)
        declared = tuple(pressure.name for pressure in dynamics.declared)
        added = Transition(i, j, is_rate, *trace_rate(name, function, declared, self._grid[1]))
        return evolve(self, _dynamics=evolve(dynamics, transitions=(*dynamics.transitions, added)))

    def observe(self, emission: Mapping[str, Any] | Reported) -> "IndividualHMM":
        """Add an observation channel, independent of the others given the state.

        Args:
            emission: A NumPyro distribution for each state, with parameters that broadcast to
                (T, N), or `Reported`.
        """
        channel = make_channel(emission, self.states, self._grid)
        return evolve(self, _channels=(*self._channels, channel))

    def simulate(self, rng_key: PRNGKeyArray) -> Simulation:
        """Draw the hidden states and the observations of one population."""
        rows = np.arange(self.num_times, dtype=np.int32)
        result = simulate(rng_key, self._start, self._dynamics, self._channels, rows)
        states = known(result.states)
        if states is not None and (states == INVALID).any():
            row = max(int(np.argwhere(states == INVALID)[0, 0]) - 1, 0)
            occupancy = one_hot(result.states[row].astype(float), len(self.states))
            everyone = range(self.num_individuals)
            fault = describe_fault(self.states, self._dynamics, row, occupancy, everyone, row)
            raise ValueError(fault or "The initial probabilities are not valid.")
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

    def _as_function(self, name: str, value: Any, is_rate: bool) -> Callable[..., Any]:
        if callable(value):
            return value
        value = as_floats(name, value)
        check_shape(name, value.shape, checks.grid_shapes(*self._grid))
        if is_rate:
            value = checks.in_range(name, value, "Use a positive prior, or exp() of a predictor.")
        else:
            value = checks.probability(name, value)
        return lambda t, pressure: jnp.asarray(value)[t] if value.ndim == 2 else value


def process_of(hmm: IndividualHMM) -> Process:
    return Process(hmm._start, hmm._dynamics, hmm._channels, hmm._grid)
