"""Whether a model's steps are too long for one move each."""

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from numpyro_simba.hmm.ages.distributions import first_steps
from numpyro_simba.hmm.ages.durations import Duration, FixedDuration
from numpyro_simba.hmm.draws import Occupancy, propagate
from numpyro_simba.hmm.model import IndividualHMM, process_of
from numpyro_simba.hmm.slots import pack
from numpyro_simba.hmm.transitions.dynamics import KernelDynamics, RateDynamics

# At this chance of leaving within a step, a stay is on average a third longer than 1 / rate. When
# steps are so long that they forget the state, one of two states reaches it whatever the rates.
_LONG = 0.45
# A stay is rounded to at least one step. That makes an exponential one over a third too long if
# this share of them ends in the first step, and likewise a fixed one that is this short.
_MOST_IN_ONE, _SHORTEST = 0.8, 0.75


def long_step_warning(hmm: IndividualHMM) -> str | None:
    """A sentence if steps are long beside some stay, for a model built from known values."""
    process = process_of(hmm)
    dynamics = process.dynamics
    if isinstance(dynamics, KernelDynamics) or dynamics.continuous or hmm.num_times == 1:
        return None
    for stay in dynamics.stays:
        if _is_too_short(stay.length):
            return (
                f"The steps are long beside the stays: a stay in {hmm.states[stay.source]!r} is "
                "mostly shorter than a step, but is rounded up to one, so the rates are biased. "
                "Use shorter steps, with rows of NaN."
            )
    # A step can miss a stay only if it can both start and end it. `prob` means a step as it is.
    entered = {move.target for move in dynamics.transitions} | {x.target for x in dynamics.stays}
    # `_flows` knows no ages, so it cannot judge a rate that reads a profile.
    profiled = {pressure.name for pressure in dynamics.declared if pressure.profile is not None}
    rates = [move for move in dynamics.transitions if move.is_rate]
    brief = {move.source for move in rates} & entered
    brief -= {move.source for move in rates if profiled.intersection(move.reads)}
    if not brief:
        return None
    if (slots := pack(process)) is not None:
        process = slots.process
    rows = np.arange(hmm.num_times - 1, dtype=np.int32)
    held, left = jax.device_get(_flows(process.initial, process.dynamics, rows))
    held, left = (np.bincount(process.declared_of, each) for each in (held, left))
    chances = {state: left[state] / held[state] for state in brief if held[state] > 0}
    state = max(chances, key=chances.__getitem__, default=None)
    if state is None or not chances[state] > _LONG:
        return None
    remedy = "Use" if dynamics.has_memory else "Pass continuous=True to IndividualHMM, or use"
    return (
        f"The steps are long beside the stays: {chances[state]:.0%} of those in "
        f"{hmm.states[state]!r} leave it within one, and a step allows one move, so the rates are "
        f"biased. {remedy} shorter steps with rows of NaN."
    )


def _is_too_short(length: Duration) -> bool:
    if isinstance(length, FixedDuration):
        return bool(np.median(np.asarray(length.steps)) < _SHORTEST)
    return bool(np.exp(np.asarray(first_steps(length).masses)[0]).mean() > _MOST_IN_ONE)


@jax.jit
def _flows(
    initial: Occupancy, dynamics: RateDynamics, rows: Array
) -> Float[Array, "2 hidden_states"]:
    """Under mean field and without data: the steps begun in each state, and those that leave it."""

    def leaving(state: int, row: dict[int, Array]) -> Array | float:
        declared_of = dynamics.declared_of
        return sum(prob for j, prob in row.items() if declared_of[j] != declared_of[state])

    def step(shares: Occupancy, t: Array) -> tuple[Occupancy, Array]:
        law = dynamics.law(t, shares, one_hot=False)
        counted = True if dynamics.presence is None else dynamics.presence.continuing(t)
        held = jnp.where(counted, jnp.stack(shares), 0.0)
        left = jnp.stack([held[k] * leaving(k, row) for k, row in enumerate(law)])
        return propagate(law, shares), jnp.stack([held, left]).sum(axis=-1)

    # A trace in every state reaches those that only the end of a stay leads to.
    initial = jax.tree.map(lambda share: share + 1e-6 * dynamics.has_memory, initial)
    return jax.lax.scan(step, initial, rows)[1].sum(axis=0)
