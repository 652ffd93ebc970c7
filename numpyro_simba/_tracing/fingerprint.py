"""A hashable summary of a jaxpr, equal for two traces of the same computation."""

import hashlib
from collections.abc import Hashable
from typing import Any

import numpy as np
from jax.extend.core import ClosedJaxpr, Jaxpr, Literal

from numpyro_simba._tracing.records import is_traced

# Derivative rules are wrapped anew on every trace. They are told apart by their source location.
_RULES = {"jvp_jaxpr_fun", "fwd_jaxpr_thunk", "bwd"}


class _Identity:
    """Compares by identity, and keeps its object alive so that the identity is not reused."""

    def __init__(self, value: Any) -> None:
        self.value = value

    def __hash__(self) -> int:
        return id(self.value)

    def __eq__(self, other: object) -> bool:
        return isinstance(other, _Identity) and other.value is self.value


def fingerprint(jaxpr: Any) -> Hashable:
    """Two jaxprs with equal fingerprints compute the same function."""
    constants = tuple(_array(constant) for constant in getattr(jaxpr, "consts", ()))
    jaxpr = getattr(jaxpr, "jaxpr", jaxpr)
    numbers: dict[Any, int] = {}

    def atoms(variables: Any) -> tuple[Hashable, ...]:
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
            tuple((name, _parameter(name, value)) for name, value in equation.params.items()),
        )
        for equation in jaxpr.eqns
    )
    return constants, signature, equations, atoms(jaxpr.outvars)


def _array(value: Any) -> Hashable:
    if is_traced(value):
        return _Identity(value)
    try:
        array = np.asarray(value)
    except TypeError:  # a PRNG key
        return _Identity(value)
    return array.dtype.str, array.shape, hashlib.blake2b(array.tobytes()).digest()


def _parameter(name: str, value: Any) -> Hashable:
    if isinstance(value, Jaxpr | ClosedJaxpr):
        return fingerprint(value)
    if isinstance(value, tuple | list):
        return tuple(_parameter(name, item) for item in value)
    if name in _RULES and hasattr(value, "debug_info"):
        return value.debug_info.func_src_info
    if name == "out_trees":  # a closure that only custom_vjp's own bookkeeping calls
        return None
    try:
        hash(value)
    except TypeError:
        return _Identity(value)
    return value
