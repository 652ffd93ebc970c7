"""The law of every step at once, with time last.

Mapping over the steps alone would put them first, and XLA does not vectorise a loop that holds a
transpose. Mapping over the individuals too keeps the order.
"""

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Int

from numpyro_simba._tracing.subsets import Subset, is_elementwise
from numpyro_simba.hmm.dynamics import Law, RateDynamics
from numpyro_simba.paths.steps import Series, over_steps, step_rows


def law_of(
    dynamics: RateDynamics,
    num_times: int,
    pressures: list[Series],
    index: Int[Array, " some"],
    is_padding: Bool[Array, " some"] | None = None,
) -> Law:
    """The law of some individuals under their pressures. Only the padding may repeat anyone."""
    if all(is_elementwise(move.function, len(move.reads)) for move in dynamics.transitions):

        def one(t: Array, who: Array, values: list[Array]) -> Law:
            subset = Subset(who[None], jnp.zeros(1, jnp.int32), 1, None)
            law = dynamics.law_under(t, [value[None] for value in values], subset)
            return jax.tree.map(lambda prob: jnp.reshape(prob, ()), law)

        history = jax.vmap(one, (0, None, 0))
        return jax.vmap(history, (None, 0, 0))(step_rows(num_times), index, pressures)
    subset = None if is_padding is None else Subset(index, is_padding.astype(jnp.int32), 2, None)
    return over_steps(lambda t, values: dynamics.law_under(t, values, subset), num_times, pressures)
