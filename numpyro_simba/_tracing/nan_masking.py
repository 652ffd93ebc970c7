"""Keep a NaN that nobody reads out of the derivatives.

Masking a NaN hides it from the value. Reverse mode still multiplies it by 0, and so hands NaN to
every parameter that it met.
"""

from collections.abc import Sequence

import jax
import jax.numpy as jnp
from jax.extend.core import JaxprEqn
from jaxtyping import Array, PyTree

from numpyro_simba._tracing.fingerprint import aval_of
from numpyro_simba._tracing.staging import Staged, stage
from numpyro_simba._tracing.subsets import ELEMENTWISE, apply, called_by, interpret

# These pass a derivative on without multiplying it by a value, or have none.
_HARMLESS = {"add", "sub", "neg", "select_n", "convert_element_type", "stop_gradient", "copy"}


def mask_nan_derivatives(function: Staged, *examples: PyTree) -> Staged:
    """The same values, but an entry that is not finite carries no derivative."""
    jaxpr = function.program.jaxpr

    def masked(*args: PyTree) -> PyTree:
        outputs = interpret(jaxpr, [*function.constants, *jax.tree.leaves(args)], _masked)
        return jax.tree.unflatten(function.program.output_tree, outputs)

    return stage(masked, *examples)


def _masked(equation: JaxprEqn, operands: Sequence[Array]) -> list[Array]:
    name, result = equation.primitive.name, aval_of(equation.outvars[0])
    if (body := called_by(equation)) is not None:
        return interpret(body, operands, _masked)
    if name in _HARMLESS or not (result.ndim and _is_float(result)):
        return apply(equation, operands)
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
