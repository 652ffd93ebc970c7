"""What can be proved of a staged rate, `function(t, inputs)`. Anything unknown counts against."""

import dataclasses
from collections.abc import Sequence
from typing import Any

import numpy as np
from jax.extend.core import Jaxpr, JaxprEqn, jaxprs_in_params
from jaxtyping import Array

from numpyro_simba._tracing.fingerprint import aval_of
from numpyro_simba._tracing.staging import Staged, split
from numpyro_simba._tracing.subsets import acts_elementwise, acts_on_each, interpret

_CONSTANT, _AFFINE, _OTHER = range(3)
_LINEAR = frozenset(["add", "add_any", "neg", "sub"])
_IDENTITIES = frozenset(["broadcast_in_dim", "copy", "name", "stop_gradient"])


@dataclasses.dataclass(eq=False)
class _Value:
    """A degree as a polynomial in the inputs, capped at `_OTHER`. Equal values share one."""

    degree: int


def is_affine(function: Staged, num_inputs: int) -> bool:
    """Whether result[n] = a[n] + sum over k of b[k, n] * inputs[k][n], at each row."""
    jaxpr = split(function.program.jaxpr, num_inputs)[1]
    degrees = [_CONSTANT] * (len(jaxpr.invars) - num_inputs) + [_AFFINE] * num_inputs
    inputs: list[Any] = list(map(_Value, degrees))
    return acts_elementwise(jaxpr) and _degree_of(interpret(jaxpr, inputs, _rule)[0]) <= _AFFINE


def is_separable(function: Staged, num_inputs: int) -> bool:
    """Whether result[n] reads no input but inputs[k][n]. Unlike `is_elementwise`, relu counts."""
    return _is_separable(split(function.program.jaxpr, num_inputs)[1])


def _is_separable(jaxpr: Jaxpr) -> bool:
    def accepts(equation: JaxprEqn) -> bool:
        if equation.primitive.name in ("jit", "custom_jvp_call"):
            return all(map(_is_separable, jaxprs_in_params(equation.params)))
        return acts_on_each(equation)

    return all(aval_of(v).ndim <= 1 for v in jaxpr.invars) and all(map(accepts, jaxpr.eqns))


def _degree_of(value: _Value | Array) -> int:
    return value.degree if isinstance(value, _Value) else _CONSTANT


def _rule(equation: JaxprEqn, operands: Sequence[Any]) -> list[Any]:
    name, last = equation.primitive.name, operands[-1]
    if name in _IDENTITIES or (name == "select_n" and all(x is last for x in operands[1:])):
        return [last]
    return [_Value(_degree(equation, list(map(_degree_of, operands)))) for _ in equation.outvars]


def _degree(equation: JaxprEqn, operands: list[int]) -> int:
    name, highest = equation.primitive.name, max(operands, default=_CONSTANT)
    if highest == _CONSTANT or name in _LINEAR:
        return highest
    if name == "mul":
        return min(sum(operands), _OTHER)
    if name == "convert_element_type":
        before, after = aval_of(equation.invars[0]).dtype, aval_of(equation.outvars[0]).dtype
        is_linear = np.can_cast(before, after)
    else:
        is_linear = (name == "div" and operands[1] == _CONSTANT) or (
            name == "select_n" and operands[0] == _CONSTANT
        )
    return highest if is_linear else _OTHER
