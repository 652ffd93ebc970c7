"""Derivatives of a function of cells, in which one cell cannot spoil the rest."""

import functools
from collections.abc import Callable, Sequence

import jax
import jax.numpy as jnp
from jax.custom_derivatives import SymbolicZero
from jaxtyping import Array


def cell_by_cell(
    function: Callable[[Sequence[Array]], Array], inputs: Sequence[Array], broadcast: Sequence[bool]
) -> Array:
    """`function(inputs)`, with 0 for each partial derivative of a cell that is not finite.

    Reverse mode would multiply such a partial by its cell's zero weight and add the NaN to all the
    others. This works for inputs of one element, and for those that `broadcast` marks as reaching
    the cells by broadcasting alone.
    """

    @jax.custom_jvp
    def evaluate(*inputs: Array) -> Array:
        return function(inputs)

    def along(i: int, tangent: Array | None, inputs: Sequence[Array]) -> Array:
        def of_one(value: Array) -> Array:
            return function([*inputs[:i], value, *inputs[i + 1 :]])

        direction = jnp.ones_like(inputs[i]) if tangent is None else tangent
        return jax.jvp(of_one, (inputs[i],), (direction,))[1]

    @functools.partial(evaluate.defjvp, symbolic_zeros=True)
    def _(inputs: Sequence[Array], tangents: Sequence[Array]) -> tuple[Array, Array]:
        result = evaluate(*inputs)
        change = jnp.zeros_like(result)
        for i, tangent in enumerate(tangents):
            if isinstance(tangent, SymbolicZero) or tangent.dtype == jax.dtypes.float0:
                continue
            if broadcast[i] or tangent.size == 1:
                partial = cell_by_cell(functools.partial(along, i, None), inputs, broadcast)
                tangent = tangent.reshape(()) if tangent.size == 1 else tangent
                change += jnp.where(jnp.isfinite(partial), partial, 0) * tangent
            else:
                change += along(i, tangent, inputs)
        return result, change

    return evaluate(*inputs)
