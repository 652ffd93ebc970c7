"""Take out of a loop the work that depends on the row but not on the carry."""

from collections.abc import Callable
from typing import Any

import jax
from jaxtyping import Array, Int

from numpyro_simba._tracing.staging import run, split


def for_all_rows(
    step: Callable[..., Any], rows: Int[Array, " rows"], *examples: Any
) -> tuple[Callable[..., Any], list[Array]]:
    """Split `step(t, *args)` into `rest(prepared_row, *args)` and `prepared`, stacked by row.

    Looking up an array inside a loop costs that whole array at each step of the reverse pass.
    """
    row = jax.ShapeDtypeStruct((), rows.dtype)
    closed, output = jax.make_jaxpr(step, return_shape=True)(row, *examples)
    num_inputs = len(closed.jaxpr.invars)
    constant, varying = split(closed.jaxpr, num_inputs)
    shared = run(constant, *closed.consts)
    early, late = split(varying, num_inputs - 1)
    passed = dict(zip(early.invars[:-1], shared, strict=True))

    def prepare(t: Array) -> list[Array]:
        pairs = zip(early.outvars, run(early, *shared, t), strict=True)
        return [value for variable, value in pairs if variable not in passed]

    def rest(prepared: list[Array], *args: Any) -> Any:
        supply = iter(prepared)
        ready = [passed[each] if each in passed else next(supply) for each in early.outvars]
        results = run(late, *ready, *jax.tree.leaves(args))
        return jax.tree.unflatten(jax.tree.structure(output), results)

    return rest, jax.vmap(prepare)(rows)
