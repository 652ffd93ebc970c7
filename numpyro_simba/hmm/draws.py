"""Drawing states. A population's states are floats, so that counting them needs no conversion."""

from collections.abc import Mapping, Sequence

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from numpyro_simba.hmm.uniforms import Noise, Words, as_uniform

States = Float[Array, " individuals"]
# One array per state, because a trailing axis of states defeats XLA's vectoriser.
Occupancy = tuple[Float[Array, " individuals"], ...]
# law[i][j] is the probability of moving from i to j. Impossible moves are left out.
Law = list[dict[int, Float[Array, " #individuals"]]]


def one_hot(states: States, num_states: int) -> Occupancy:
    if num_states == 2:
        return 1 - states, states
    return tuple((states == state).astype(float) for state in range(num_states))


def draw(bits: Words, law: Mapping[int, Float[Array, " #individuals"]], default: int) -> States:
    """Draw from `law`. The default takes what rounding leaves, unless it is impossible."""
    others = {state: prob for state, prob in law.items() if state != default}
    drawn = jnp.full(bits.shape, default, float)
    if len(others) == 1:
        ((state, prob),) = others.items()
        return jnp.where(as_uniform(bits) < prob, state, drawn)
    for state, prob in others.items():
        drawn = jnp.where((law[default] == 0) & (prob > 0), state, drawn)
    # In integers a rare outcome keeps its share next to a common one. Passed outcomes wrap around.
    for state, prob in others.items():
        width = (jax.lax.stop_gradient(prob) * 2.0**31).astype(jnp.uint32)
        drawn = jnp.where(bits < width, state, drawn)
        bits -= width
    return drawn


def draw_from(noise: Noise, probabilities: Sequence[Float[Array, " #individuals"]]) -> States:
    return draw(noise.bits(), dict(enumerate(probabilities)), default=0)


def draw_next(noise: Noise, law: Law, states: States) -> States:
    moved, bits = states, noise.bits()
    for state, row in enumerate(law):
        if len(row) > 1:
            moved = jnp.where(states == state, draw(bits, row, default=state), moved)
    return moved


def propagate(law: Law, occupancy: Occupancy) -> Occupancy:
    return tuple(
        sum(occupancy[i] * row[j] for i, row in enumerate(law) if j in row)  # type: ignore[misc]
        for j in range(len(law))
    )


def draw_relaxed(noise: Noise, probabilities: Occupancy, temperature: float) -> Occupancy:
    """A Gumbel-softmax draw. An impossible state gets exactly 0."""
    # The cube of a probability appears in second derivatives, and must not underflow.
    negligible = jnp.finfo(jnp.result_type(float)).tiny ** 0.3
    scores = []
    for state, prob in enumerate(probabilities):
        gumbel = -jnp.log(-jnp.log(jnp.maximum(noise.uniform(state + 1), 2.0**-32)))
        log_prob = jnp.log(jnp.where(prob > negligible, prob, 1.0))
        scores.append(jnp.where(prob > negligible, (log_prob + gumbel) / temperature, -1e30))
    return tuple(jax.nn.softmax(jnp.stack(scores), axis=0))
