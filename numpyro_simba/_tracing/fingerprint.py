"""A hashable summary of a jaxpr, equal for two traces of the same computation."""

import hashlib
import os
from collections.abc import Hashable, Sequence
from pathlib import Path
from typing import Any, TypeAlias, cast

import jax
import jax.numpy as jnp
import numpy as np
import numpyro
from jax.core import ShapedArray
from jax.extend.core import ClosedJaxpr, Jaxpr, JaxprEqn, Literal, Var
from jaxtyping import Array, ArrayLike, PyTree

from numpyro_simba._tracing.records import is_traced

Atom: TypeAlias = Var | Literal
# Derivative rules are wrapped anew on every trace, so they cannot be compared as they are.
_RULES = {"jvp_jaxpr_fun", "fwd_jaxpr_thunk", "bwd"}
# The rules of these packages follow from their source location and the function they belong to.
_LIBRARIES = tuple(
    f" at {Path(str(file)).parent}{os.sep}"
    for file in (jax.__file__, numpyro.__file__, Path(__file__).parent)
)
# Any other rule is traced, to this order of derivative. A rule calls its function, without end.
_ORDERS = 2


class _Identity:
    """Compares by identity, and keeps its object alive so that the identity is not reused."""

    def __init__(self, value: object) -> None:
        self.value = value

    def __hash__(self) -> int:
        return id(self.value)

    def __eq__(self, other: object) -> bool:
        return isinstance(other, _Identity) and other.value is self.value


def aval_of(atom: Atom) -> ShapedArray:
    """The shape and type of a variable. Models hold arrays only, and no tokens."""
    return cast(ShapedArray, atom.aval)


def opened(program: Jaxpr | ClosedJaxpr) -> tuple[Jaxpr, Sequence[ArrayLike]]:
    """A jaxpr, and the constants that it closes over."""
    return cast(Jaxpr, getattr(program, "jaxpr", program)), getattr(program, "consts", ())


def apply(equation: JaxprEqn, operands: Sequence[Array]) -> list[Array]:
    """An equation's usual results."""
    primitive = equation.primitive
    results = primitive.bind(*operands, **primitive.get_bind_params(equation.params))
    return results if primitive.multiple_results else [results]


def shape_of(atom: Atom) -> jax.ShapeDtypeStruct:
    """An example of the variable, on which to trace."""
    aval = aval_of(atom)
    return jax.ShapeDtypeStruct(aval.shape, aval.dtype, weak_type=aval.weak_type)


def fingerprint(program: Jaxpr | ClosedJaxpr, orders: int = _ORDERS) -> Hashable:
    """Two jaxprs with equal fingerprints compute the same function and derivatives."""
    jaxpr, constants = opened(program)
    numbers: dict[Var, int] = {}

    def atoms(variables: Sequence[Atom]) -> tuple[Hashable, ...]:
        return tuple(
            (_array(v.val) if isinstance(v, Literal) else numbers.setdefault(v, len(numbers)))
            for v in variables
        )

    inputs = [*jaxpr.constvars, *jaxpr.invars]
    signature = atoms(inputs), tuple(variable.aval for variable in inputs)
    equations = tuple(
        (
            equation.primitive,
            atoms(equation.invars),
            atoms(equation.outvars),
            tuple(
                (name, _parameter(name, value, orders)) for name, value in equation.params.items()
            ),
            _derivative(equation, orders - 1) if orders and _has_users_rule(equation) else None,
        )
        for equation in jaxpr.eqns
    )
    return tuple(map(_array, constants)), signature, equations, atoms(jaxpr.outvars)


def _has_users_rule(equation: JaxprEqn) -> bool:
    rules = [value for name, value in equation.params.items() if name in _RULES]
    if not rules:
        return False
    function = equation.params.get("call_jaxpr")
    parts = [getattr(function, "jaxpr", function), *rules]
    places = [
        str(getattr(getattr(part, "debug_info", None), "func_src_info", "")) for part in parts
    ]
    # `custom_gradient` hides a user's function and rule behind JAX's own.
    return "custom_derivatives" in places[0] or not all(
        any(library in place for library in _LIBRARIES) for place in places
    )


def _derivative(equation: JaxprEqn, orders: int) -> Hashable:
    """The fingerprint of the equation's gradient, or else something that equals nothing."""
    # What the function closed over comes first, and may not be differentiated.
    start = equation.params.get("num_consts", 0)

    def gradient(*values: Array) -> PyTree:
        def function(*rest: Array) -> list[Array]:
            results = apply(equation, [*values[:start], *rest])
            return [each for each in results if jnp.issubdtype(each.dtype, jnp.inexact)]

        results, backward = jax.vjp(function, *values[start:])
        return results, backward(results)

    try:
        return fingerprint(jax.make_jaxpr(gradient)(*map(shape_of, equation.invars)), orders)
    except Exception:  # when in doubt, compile again
        return _Identity(equation)


def _array(value: ArrayLike) -> Hashable:
    if is_traced(value):
        return _Identity(value)
    try:
        array = np.asarray(value)
    except TypeError:  # a PRNG key
        return _Identity(value)
    return array.dtype.str, array.shape, hashlib.blake2b(array.tobytes()).digest()


def _parameter(name: str, value: Any, orders: int) -> Hashable:
    if isinstance(value, Jaxpr | ClosedJaxpr):
        return fingerprint(value, orders)
    if isinstance(value, tuple | list):
        return tuple(_parameter(name, item, orders) for item in value)
    if name in _RULES and hasattr(value, "debug_info"):
        return value.debug_info.func_src_info
    if name == "out_trees":  # a closure that only custom_vjp's own bookkeeping calls
        return None
    try:
        hash(value)
    except TypeError:
        return _Identity(value)
    kind: Any = type(value)
    return kind, value
