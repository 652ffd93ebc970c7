"""The law of every step at once, with time last.

Mapping over the steps alone would put them first, and XLA does not vectorise a loop that holds a
transpose. Mapping over the individuals too keeps the order.
"""

import functools
from collections.abc import Callable

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Int

from numpyro_simba._tracing.rows import for_all
from numpyro_simba._tracing.staging import hoist
from numpyro_simba._tracing.subsets import Subset, is_elementwise
from numpyro_simba._tracing.unchecked import take
from numpyro_simba.hmm.transitions.dynamics import Law, RateDynamics
from numpyro_simba.paths.steps import Series, over_steps, step_rows


def law_of(
    dynamics: RateDynamics,
    num_times: int,
    pressures: list[Series],
    index: Int[Array, " some"],
    is_padding: Bool[Array, " some"] | None = None,
) -> Law:
    """The law of some individuals under their pressures. Only the padding may repeat anyone."""
    if is_by_individual(dynamics):
        history = jax.vmap(functools.partial(_one_law, dynamics), (None, 0, 0))
        return jax.vmap(history, (0, None, 0))(index, step_rows(num_times), pressures)
    subset = None if is_padding is None else Subset(index, is_padding.astype(jnp.int32), 2, None)
    return over_steps(lambda t, values: dynamics.law_under(t, values, subset), num_times, pressures)


def law_of_some(dynamics: RateDynamics, count: int, num_times: int) -> Callable[..., Law]:
    """`law_of` for `count` individuals, with the work that all calls share done once."""
    index, series = jnp.zeros(count, jnp.int32), jnp.zeros((count, len(step_rows(num_times))))
    law = functools.partial(law_of, dynamics, num_times)
    return hoist(law, [series] * len(dynamics.pressures), index, index > 0)


def law_of_runs(
    dynamics: RateDynamics, size: int, num_times: int, width: int
) -> Callable[[list[Series], Int[Array, " runs"]], Law]:
    """A function of pressures, and of runs of `width` steps numbered along each history in turn."""
    if not is_by_individual(dynamics):
        return functools.partial(_law_of_any_runs, dynamics, size, num_times, width)
    places = jnp.arange(size, dtype=jnp.int32), jnp.asarray(step_rows(num_times))
    pressures = [jnp.zeros(())] * len(dynamics.pressures)
    rest, prepared = for_all(functools.partial(_one_law, dynamics), places, pressures)
    flat = [each.reshape(-1, width, *each.shape[2:]) for each in prepared]
    return lambda values, runs: jax.vmap(jax.vmap(rest))([take(x, runs) for x in flat], values)


def _law_of_any_runs(
    dynamics: RateDynamics, size: int, num_times: int, width: int, values: list[Series], runs: Array
) -> Law:
    """A rate that is not plainly elementwise is evaluated for everyone, so no run may repeat."""
    whole = [
        jnp.ones((size * len(step_rows(num_times)) // width, width)).at[runs].set(x) for x in values
    ]
    law = law_of(dynamics, num_times, [x.reshape(size, -1) for x in whole], jnp.arange(size))
    shape = size, len(step_rows(num_times))
    return jax.tree.map(lambda prob: jnp.broadcast_to(prob, shape).reshape(-1, width)[runs], law)


def is_by_individual(dynamics: RateDynamics) -> bool:
    return all(is_elementwise(move.function, len(move.reads)) for move in dynamics.transitions)


def _one_law(dynamics: RateDynamics, who: Array, t: Array, values: list[Array]) -> Law:
    subset = Subset(who[None], jnp.zeros(1, jnp.int32), 1, None)
    law = dynamics.law_under(t, [value[None] for value in values], subset)
    return jax.tree.map(lambda prob: jnp.reshape(prob, ()), law)
