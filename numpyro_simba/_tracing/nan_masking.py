"""Keep a NaN that nobody reads out of the derivatives.

Masking a NaN hides it from the value. Reverse mode still multiplies it by 0, and so hands NaN to
every parameter that it met.
"""

import functools
from collections.abc import Callable, Sequence

import jax
import jax.numpy as jnp
from jax.custom_derivatives import SymbolicZero
from jax.extend.core import JaxprEqn
from jaxtyping import Array, PyTree

from numpyro_simba._tracing.elementwise import ELEMENTWISE
from numpyro_simba._tracing.staging import Rule, Staged, apply, aval_of, interpret, shape_of, stage

# These pass a derivative on without multiplying it by a value, or have none.
_HARMLESS = {"add", "sub", "neg", "select_n", "convert_element_type", "stop_gradient", "copy"}
_STEEP_AT_0 = {"pow", "sqrt", "cbrt", "igamma", "igammac"}
_RISKY = (ELEMENTWISE | _STEEP_AT_0 | {"custom_jvp_call"}) - _HARMLESS - {"min", "max"}


def mask_nan_derivatives(function: Staged) -> Staged:
    """The same values, but an entry that is not finite carries no derivative."""
    return _restaged(function, _masked)


def flat_where_singular(function: Staged) -> Staged:
    """The same values, but a step through an infinity or a vertical tangent has no derivative.

    A function of the age meets those at 0, in `log(age)` or `age ** 0.5`, and goes on to a finite
    value. Unlike `mask_nan_derivatives`, this holds in forward mode too, at twice the work.
    """
    return _restaged(function, _flattened)


def _restaged(function: Staged, rule: Rule) -> Staged:
    jaxpr, constants = function.program.jaxpr, function.constants

    def by_rule(*args: Array) -> PyTree:
        outputs = interpret(jaxpr, [*constants, *args], rule)
        return jax.tree.unflatten(function.program.output_tree, outputs)

    return stage(by_rule, *map(shape_of, jaxpr.invars[len(constants) :]))


def _flattened(equation: JaxprEqn, operands: Sequence[Array]) -> list[Array]:
    name, plain = equation.primitive.name, apply(equation, jax.lax.stop_gradient(operands))
    is_risky = name in _RISKY and len(plain) == 1 and all(map(_is_float, [*plain, *operands]))
    if not is_risky or any(each.shape not in ((), plain[0].shape) for each in operands):
        return apply(equation, operands)
    # A function with a rule of its own, such as logaddexp, copes with an infinite argument.
    watched = plain if name == "custom_jvp_call" else [*plain, *operands]
    is_regular = functools.reduce(jnp.logical_and, map(jnp.isfinite, watched))
    if name in _STEEP_AT_0:
        is_regular &= operands[name.startswith("igamma")] != 0
    (smooth,) = apply(equation, [jnp.where(is_regular, each, 0.5) for each in operands])
    return [jnp.where(is_regular, smooth, plain[0])]


def _masked(equation: JaxprEqn, operands: Sequence[Array]) -> list[Array]:
    name, results = equation.primitive.name, map(aval_of, equation.outvars)
    if name in _HARMLESS or not any(each.ndim and _is_float(each) for each in results):
        return apply(equation, operands)
    if name == "cond":
        branches = [
            functools.partial(interpret, x, rule=_masked) for x in equation.params["branches"]
        ]
        return jax.lax.switch(operands[0], branches, operands[1:])
    if name in ELEMENTWISE:
        finite = jnp.isfinite(apply(equation, operands)[0])
        return apply(equation, [_only_where(finite, each) for each in operands])
    if name == "dot_general":
        (plain,) = apply(equation, jax.lax.stop_gradient(operands))
        (filled,) = apply(equation, [jnp.where(jnp.isfinite(x), x, 0) for x in operands])
        return [jnp.where(jnp.isfinite(plain), filled, plain)]
    if name == "custom_jvp_call":
        operands = [_only_where(jnp.isfinite(each), each) for each in operands]
    return apply(equation, operands)


def _only_where(keep: Array, value: Array) -> Array:
    """`value`, with a derivative only where `keep` is true."""
    return _gate(keep, value) if _is_float(value) else value


@jax.jit
def _gate(keep: Array, value: Array) -> Array:
    """One call, so that a proof can see that both branches are the same value."""
    return jnp.where(keep, value, jax.lax.stop_gradient(value))


def _is_float(value: Array | jax.core.ShapedArray) -> bool:
    return jnp.issubdtype(value.dtype, jnp.floating)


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
