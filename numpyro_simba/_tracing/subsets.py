"""Evaluate a function written for the whole population on some individuals only.

Blocks and feedback need an individual's rates under many hypothetical pressures. Paying for all N
individuals each time would make their cost quadratic.
"""

from collections.abc import Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.extend.core import Literal
from jaxtyping import Array, Float, Int

from numpyro_simba._tracing.records import record, static
from numpyro_simba._tracing.staging import Staged, run, split

_ELEMENTWISE = frozenset(
    """abs add and atan atan2 cbrt ceil convert_element_type copy cos cosh div eq erf erfc exp exp2
    expm1 floor ge gt integer_pow is_finite le lgamma log log1p logistic lt max min mul ne neg not
    or pow round rsqrt select_n sign sin sinh sqrt square stop_gradient sub tan tanh""".split()  # noqa: SIM905
)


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
    def of(index: Int[np.ndarray, " subset"]) -> "Subset":
        order = np.argsort(index, kind="stable")
        repeat = np.empty(len(index), np.int32)
        repeat[order] = np.arange(len(index)) - np.searchsorted(index[order], index[order])
        steps = np.unique(np.diff(index))
        regular = len(steps) == 1 and steps[0] > 0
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
    subset: Subset, function: Staged, t: Int[Array, ""], inputs: Sequence[Float[Array, " subset"]]
) -> Float[Array, " #subset"]:
    """`function(t, inputs)` on the subset, for a function that acts individual by individual."""
    shared, individual = split(function.program.jaxpr, len(inputs))
    if _is_elementwise(individual):
        features = [subset.take(value) for value in run(shared, *function.constants, t)]
        return _run_elementwise(individual, [*features, *inputs])[0]
    # Anything else is evaluated on whole populations, one for each repeat.
    size = individual.invars[-1].aval.shape[0]
    place = subset.repeat, subset.index
    layers = [jnp.ones((subset.depth, size), value.dtype).at[place].set(value) for value in inputs]
    return jax.vmap(lambda layer: jnp.broadcast_to(function(t, layer), size))(layers)[place]


def _body(equation: Any) -> Any | None:
    """The jaxpr that an equation merely calls."""
    closed = equation.params["jaxpr"] if equation.primitive.name == "jit" else None
    return None if closed is None or closed.consts else closed.jaxpr


def _is_elementwise(jaxpr: Any) -> bool:
    def accepts(equation: Any) -> bool:
        if (body := _body(equation)) is not None:
            return _is_elementwise(body)
        if equation.primitive.name == "broadcast_in_dim":
            return equation.outvars[0].aval.ndim == 1
        return equation.primitive.name in _ELEMENTWISE

    return all(v.aval.ndim <= 1 for v in jaxpr.invars) and all(map(accepts, jaxpr.eqns))


def _run_elementwise(jaxpr: Any, inputs: Sequence[Any]) -> list[Any]:
    values = dict(zip(jaxpr.invars, inputs, strict=True))

    def read(atom: Any) -> Any:
        dtype = atom.aval.dtype
        return jnp.asarray(atom.val, dtype) if isinstance(atom, Literal) else values[atom]

    for equation in jaxpr.eqns:
        operands = [read(atom) for atom in equation.invars]
        if (body := _body(equation)) is not None:
            results = _run_elementwise(body, operands)
        elif equation.primitive.name == "broadcast_in_dim":
            results = operands
        else:
            results = [equation.primitive.bind(*jnp.broadcast_arrays(*operands), **equation.params)]
        values.update(zip(equation.outvars, results, strict=True))
    return [read(atom) for atom in jaxpr.outvars]
