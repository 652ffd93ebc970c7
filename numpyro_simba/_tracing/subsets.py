"""Evaluate a function written for the whole population on some individuals only.

Blocks and feedback need an individual's rates under many hypothetical pressures. Paying for all N
individuals each time would make their cost quadratic.
"""

import functools
from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.extend.core import ClosedJaxpr, Jaxpr, JaxprEqn, Literal
from jaxtyping import Array, ArrayLike, Float, Int

from numpyro_simba._tracing.fingerprint import Atom, apply, aval_of, opened
from numpyro_simba._tracing.records import record, static
from numpyro_simba._tracing.staging import Staged, run, split

ELEMENTWISE = frozenset(
    """abs add add_any and atan atan2 cbrt ceil convert_element_type copy cos cosh div eq erf erfc
    exp exp2 expm1 floor ge gt integer_pow is_finite le lgamma log log1p logistic lt max min mul
    name ne neg not or pow rem round rsqrt select_n sign sin sinh sqrt square stop_gradient sub tan
    tanh optimization_barrier""".split()  # noqa: SIM905
)

_CALLS = "jit", "remat2", "checkpoint"
Rule = Callable[[JaxprEqn, Sequence[Array]], list[Array]]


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


def interpret(program: Jaxpr | ClosedJaxpr, inputs: Sequence[Array], rule: Rule) -> list[Array]:
    """Run a jaxpr, with `rule(equation, operands)` giving the results of each equation in it.

    The rule never sees a `jit` or a `checkpoint`, but the equations inside.
    """
    jaxpr, constants = opened(program)
    values = dict(
        zip([*jaxpr.constvars, *jaxpr.invars], [*map(jnp.asarray, constants), *inputs], strict=True)
    )

    def read(atom: Atom) -> Array:
        dtype = aval_of(atom).dtype
        return jnp.asarray(atom.val, dtype) if isinstance(atom, Literal) else values[atom]

    for equation in jaxpr.eqns:
        operands = [read(atom) for atom in equation.invars]
        if equation.primitive.name in _CALLS:
            results = interpret(equation.params["jaxpr"], operands, rule)
        else:
            results = rule(equation, operands)
        values.update(zip(equation.outvars, results, strict=True))
    return [read(atom) for atom in jaxpr.outvars]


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
