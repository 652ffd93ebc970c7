"""Whether a model's steps are too long for one move each."""

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from numpyro_simba.hmm.draws import propagate
from numpyro_simba.hmm.model import IndividualHMM, process_of
from numpyro_simba.hmm.slots import pack
from numpyro_simba.hmm.transitions.dynamics import KernelDynamics, Occupancy, RateDynamics

# At this chance of leaving within a step, a stay is on average a third longer than 1 / rate. When
# steps are so long that they forget the state, one of two states reaches it whatever the rates.
_LONG = 0.45


def long_step_warning(hmm: IndividualHMM) -> str | None:
    """A sentence if steps are long beside some stay, for a model built from known values."""
    process = process_of(hmm)
    dynamics = process.dynamics
    if isinstance(dynamics, KernelDynamics) or dynamics.continuous or hmm.num_times == 1:
        return None
    if dynamics.has_memory:  # continuous time is no remedy there, and `_flows` knows no ages
        return None
    # A step can miss a stay only if it can both start and end it. `prob` means a step as it is.
    entered = {move.target for move in dynamics.transitions}
    brief = [m.source for m in dynamics.transitions if m.is_rate and m.source in entered]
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
    return (
        f"The steps are long beside the stays: {chances[state]:.0%} of those in "
        f"{hmm.states[state]!r} leave it within one, and a step allows one move, so the rates are "
        "biased. Pass continuous=True to IndividualHMM, or use shorter steps with rows of NaN."
    )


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
        counted = True if dynamics.presence is None else dynamics.presence.staying(t)
        held = jnp.where(counted, jnp.stack(shares), 0.0)
        left = jnp.stack([held[k] * leaving(k, row) for k, row in enumerate(law)])
        return propagate(law, shares), jnp.stack([held, left]).sum(axis=-1)

    return jax.lax.scan(step, initial, rows)[1].sum(axis=0)
