"""Rates that act individual by individual: how to tell, and how to evaluate them on a few.

Blocks and feedback need an individual's rates under many hypothetical pressures. Paying for all N
individuals each time would make their cost quadratic. In a proof, anything unknown counts against.
"""

import dataclasses
import functools
from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.extend.core import Jaxpr, JaxprEqn, jaxprs_in_params
from jaxtyping import Array, ArrayLike, Float, Int

from numpyro_simba._tracing.records import record, static
from numpyro_simba._tracing.staging import (
    Staged,
    apply,
    aval_of,
    interpret,
    opened,
    run,
    split,
)

ELEMENTWISE = frozenset(
    """abs add add_any and atan atan2 cbrt ceil convert_element_type copy cos cosh div eq erf erfc
    exp exp2 expm1 floor ge gt integer_pow is_finite le lgamma log log1p logistic lt max min mul
    name ne neg not or pow rem round rsqrt select_n sign sin sinh sqrt square stop_gradient sub tan
    tanh optimization_barrier""".split()  # noqa: SIM905
)
_CONSTANT, _AFFINE, _OTHER = range(3)
_LINEAR = frozenset(["add", "add_any", "neg", "sub"])
_IDENTITIES = frozenset(["broadcast_in_dim", "copy", "name", "stop_gradient"])


@record
class Subset:
    """A list of individuals, possibly with repeats.

    Attributes:
        index: The individuals.
        repeat: How many times each entry has occurred earlier in the list.
        depth: The largest number of occurrences of one individual.
        stride: (start, stop, step) if `index` is such a range.
    """

    index: Int[Array | np.ndarray, " subset"]
    repeat: Int[Array | np.ndarray, " subset"]
    depth: int = static()
    stride: tuple[int, int, int] | None = static()

    @staticmethod
    def of(index: Int[np.ndarray, "*rows subset"]) -> "Subset":
        """With a leading axis, a subset for each row."""
        order, repeat = np.argsort(index, kind="stable"), np.empty(index.shape, np.int32)
        for row in np.ndindex(index.shape[:-1]):
            ranked = index[row][order[row]]
            repeat[row][order[row]] = np.arange(len(ranked)) - np.searchsorted(ranked, ranked)
        steps = np.unique(np.diff(index))
        regular = index.ndim == 1 and len(steps) == 1 and steps[0] > 0
        stride = (int(index[0]), int(index[-1]) + 1, int(steps[0])) if regular else None
        return Subset(index.astype(np.int32), repeat, int(repeat.max()) + 1, stride)

    def take(self, values: Any) -> Any:
        """Select along the last axis, unless the values are the same for everyone."""
        if jnp.shape(values)[-1:] in ((), (1,)):
            return values
        if self.stride is not None:  # XLA vectorises a slice but not a gather
            return jax.lax.slice_in_dim(values, *self.stride, axis=-1)
        return jnp.asarray(values).at[..., self.index].get(mode="promise_in_bounds")


def evaluate_on(
    subset: Subset,
    function: Staged,
    t: Int[Array, ""],
    inputs: Sequence[Float[Array, " subset"]],
    select_early: bool = False,
) -> Float[Array, " #subset"]:
    """`function(t, inputs)` on the subset, for a function that acts individual by individual.

    What does not depend on `inputs` is worked out for everyone, unless `select_early`: that suits
    a subset that is small and changes with t.
    """
    shared, individual = split(function.program.jaxpr, len(inputs))
    if acts_elementwise(individual):
        if select_early:
            features = _run_selected(subset, shared, [*function.constants, t])
        else:
            features = [subset.take(value) for value in run(shared, *function.constants, t)]
        return run_elementwise(individual, [*features, *inputs])[0]
    # Anything else is evaluated on whole populations, one for each repeat.
    size = aval_of(individual.invars[-1]).shape[0]
    place = subset.repeat, subset.index
    layers = [jnp.ones((subset.depth, size), value.dtype).at[place].set(value) for value in inputs]
    return jax.vmap(lambda layer: jnp.broadcast_to(function(t, layer), size))(layers)[place]


def is_elementwise(function: Staged, num_inputs: int) -> bool:
    """Whether `evaluate_on` costs the size of the subset, not of the population."""
    return acts_elementwise(split(function.program.jaxpr, num_inputs)[1])


def run_elementwise(jaxpr: Jaxpr, inputs: Sequence[Array]) -> list[Array]:
    """Run a jaxpr that `acts_elementwise` on arrays of any size."""
    return interpret(jaxpr, inputs, _at_any_size)


def acts_elementwise(jaxpr: Jaxpr) -> bool:
    return all(aval_of(v).ndim <= 1 for v in jaxpr.invars) and all(map(acts_on_each, jaxpr.eqns))


def acts_on_each(equation: JaxprEqn) -> bool:
    if equation.primitive.name == "jit":
        body, constants = opened(equation.params["jaxpr"])
        return not constants and acts_elementwise(body)
    if equation.primitive.name == "broadcast_in_dim":
        return aval_of(equation.outvars[0]).ndim == 1
    return equation.primitive.name in ELEMENTWISE


def _at_any_size(equation: JaxprEqn, operands: Sequence[Array]) -> list[Array]:
    if equation.primitive.name == "broadcast_in_dim":
        return list(operands)
    return apply(equation, jnp.broadcast_arrays(*operands))


def _run_selected(subset: Subset, jaxpr: Jaxpr, inputs: Sequence[Array]) -> list[Array]:
    """The subset's part of each output, selected before the elementwise steps that lead to it."""
    # Each value comes with a way to get its part. XLA drops the wholes that nothing then reads.
    parts: dict[int, tuple[Array, Callable[[], Array]]] = {}

    def part(whole: Array) -> Array:
        return parts[id(whole)][1]() if id(whole) in parts else subset.take(whole)

    def rule(equation: JaxprEqn, operands: Sequence[Array]) -> list[Array]:
        wholes = apply(equation, operands)
        is_new = len(wholes) == 1 and all(wholes[0] is not each for each in operands)
        if is_new and wholes[0].ndim == 1 and acts_on_each(equation):
            later = functools.cache(lambda: _at_any_size(equation, [*map(part, operands)])[0])
            parts[id(wholes[0])] = wholes[0], later
        return wholes

    return [part(whole) for whole in interpret(jaxpr, inputs, rule)]


def take(values: ArrayLike, index: ArrayLike) -> Array:
    return jnp.asarray(values).at[index].get(mode="promise_in_bounds", wrap_negative_indices=False)


def add_at(total: Array, index: ArrayLike, values: ArrayLike) -> Array:
    return total.at[index].add(values, mode="promise_in_bounds", wrap_negative_indices=False)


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
