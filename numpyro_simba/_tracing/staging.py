"""Turn a Python closure into a pytree: a program, plus the arrays it closed over.

Models are rebuilt, lambdas and all, on every call. Staging lets `jit` recognise a rebuilt model
as the one it has already compiled, and lets derivatives reach the values inside the closures.
"""

import hashlib
import os
from collections.abc import Callable, Collection, Hashable, Sequence
from pathlib import Path
from typing import Any, TypeAlias, cast

import jax
import jax.numpy as jnp
import numpy as np
import numpyro
from jax.core import ShapedArray
from jax.extend.core import ClosedJaxpr, Jaxpr, JaxprEqn, Literal, Var
from jaxtyping import Array, ArrayLike, Int, PyTree

from numpyro_simba._tracing.records import is_traced, owned, record, static

Atom: TypeAlias = Var | Literal
Rule = Callable[[JaxprEqn, Sequence[Array]], list[Array]]

_CALLS = "jit", "remat2", "checkpoint"
# Derivative rules are wrapped anew on every trace, so they cannot be compared as they are.
_RULES = {"jvp_jaxpr_fun", "fwd_jaxpr_thunk", "bwd"}
# The rules of these packages follow from their source location and the function they belong to.
_LIBRARIES = tuple(
    f" at {Path(str(file)).parent}{os.sep}"
    for file in (jax.__file__, numpyro.__file__, Path(__file__).parent)
)
# Any other rule is traced, to this order of derivative. A rule calls its function, without end.
_ORDERS = 2


def aval_of(atom: Atom) -> ShapedArray:
    """The shape and type of a variable. Models hold arrays only, and no tokens."""
    return cast(ShapedArray, atom.aval)


def opened(program: Jaxpr | ClosedJaxpr) -> tuple[Jaxpr, Sequence[ArrayLike]]:
    """A jaxpr, and the constants that it closes over."""
    return cast(Jaxpr, getattr(program, "jaxpr", program)), getattr(program, "consts", ())


def shape_of(atom: Atom) -> jax.ShapeDtypeStruct:
    """An example of the variable, on which to trace."""
    aval = aval_of(atom)
    return jax.ShapeDtypeStruct(aval.shape, aval.dtype, weak_type=aval.weak_type)


class Program:
    """A jaxpr without constants that compares by structure."""

    def __init__(self, jaxpr: Jaxpr, output_tree: jax.tree_util.PyTreeDef) -> None:
        self.jaxpr = jaxpr
        self.output_tree = output_tree
        self._key = fingerprint(jaxpr), output_tree
        self._hash = hash(self._key)

    def __hash__(self) -> int:
        return self._hash

    def __eq__(self, other: object) -> bool:
        return self is other or (isinstance(other, Program) and self._key == other._key)


@record
class Staged:
    """A function of fixed argument shapes whose leaves are the values it closed over."""

    program: Program = static()
    constants: tuple[Array, ...]

    def __call__(self, *args: PyTree) -> PyTree:
        outputs = run(self.program.jaxpr, *self.constants, *jax.tree.leaves(args))
        return jax.tree.unflatten(self.program.output_tree, outputs)

    @property
    def output_shapes(self) -> list[tuple[int, ...]]:
        return [aval_of(variable).shape for variable in self.program.jaxpr.outvars]


def stage(function: Callable[..., PyTree], *examples: PyTree) -> Staged:
    """Trace `function` at the shapes of `examples`."""
    closed, output = jax.make_jaxpr(function, return_shape=True)(*examples)
    inputs, constants = list(closed.jaxpr.constvars), list(map(owned, closed.consts))

    def lift(atom: Atom) -> Atom:
        # A Python float in a closure is a parameter too, and must not force a new compilation.
        aval = aval_of(atom)
        if not isinstance(atom, Literal) or not np.issubdtype(aval.dtype, np.floating):
            return atom
        inputs.append(Var(aval))
        constants.append(np.array(atom.val, aval.dtype))
        return inputs[-1]

    jaxpr = closed.jaxpr
    equations = [eqn.replace(invars=[lift(atom) for atom in eqn.invars]) for eqn in jaxpr.eqns]
    outputs = [lift(atom) for atom in jaxpr.outvars]
    jaxpr = rebuild(jaxpr, inputs + list(jaxpr.invars), equations, outputs)
    return Staged(Program(jaxpr, jax.tree.structure(output)), tuple(constants))


@jax.jit
def call_staged(function: Staged, *args: PyTree) -> PyTree:
    return function(*args)


@jax.jit
def map_staged(function: Staged, *args: PyTree) -> PyTree:
    return jax.lax.map(lambda each: function(*each), args)


@jax.jit
def jacobian(function: Staged, z: Array) -> PyTree:
    return jax.jacfwd(lambda z: jax.tree.map(lambda leaf: leaf.astype(z.dtype), function(z)))(z)


def run(jaxpr: Jaxpr, *inputs: ArrayLike) -> list[jax.Array]:
    return jax.core.eval_jaxpr(jaxpr, (), *inputs)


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


def apply(equation: JaxprEqn, operands: Sequence[Array]) -> list[Array]:
    """An equation's usual results."""
    primitive = equation.primitive
    results = primitive.bind(*operands, **primitive.get_bind_params(equation.params))
    return results if primitive.multiple_results else [results]


def inputs_read(staged: Staged) -> PyTree:
    """The pytree of outputs, with the positions of the argument leaves that each may depend on."""
    jaxpr = staged.program.jaxpr
    read = {v: frozenset([i]) for i, v in enumerate(jaxpr.invars[len(staged.constants) :])}

    def sources(atoms: Collection[Atom]) -> frozenset[int]:
        return frozenset().union(*(read.get(variable, ()) for variable in variables(atoms)))

    for equation in jaxpr.eqns:
        read.update(dict.fromkeys(equation.outvars, sources(equation.invars)))
    return jax.tree.unflatten(staged.program.output_tree, [sources([v]) for v in jaxpr.outvars])


def split(jaxpr: Jaxpr, num_late: int) -> tuple[Jaxpr, Jaxpr]:
    """Separate what does not depend on the last `num_late` inputs from what does.

    Returns:
        A jaxpr of the early inputs, and a jaxpr of its outputs followed by the late inputs.
    """
    inputs = [*jaxpr.constvars, *jaxpr.invars]
    early_inputs, late_inputs = inputs[: len(inputs) - num_late], inputs[len(inputs) - num_late :]
    late = set(late_inputs)
    early_equations, late_equations = [], []
    for equation in jaxpr.eqns:
        if equation.effects or not late.isdisjoint(variables(equation.invars)):
            late.update(equation.outvars)
            late_equations.append(equation)
        else:
            early_equations.append(equation)
    read = [atom for equation in late_equations for atom in equation.invars] + list(jaxpr.outvars)
    handed_over = list(dict.fromkeys(v for v in variables(read) if v not in late))
    return (
        rebuild(jaxpr, early_inputs, early_equations, handed_over),
        rebuild(jaxpr, handed_over + late_inputs, late_equations, jaxpr.outvars),
    )


def with_constants_known(staged: Staged, num_inputs: int) -> Staged:
    """Do once all that does not depend on the inputs, and keep each distinct result once.

    Most are a 0 or a 1, and each would add to the time of every call.
    """
    early, late = split(staged.program.jaxpr, num_inputs)
    ready = jax.jit(lambda constants: run(early, *constants))(staged.constants)
    kept: dict[Hashable, tuple[Var, Array]] = {}
    twins = {
        variable: kept.setdefault((variable.aval, _array(value)), (variable, value))[0]
        for variable, value in zip(late.invars, ready, strict=False)
    }

    def merged(atoms: Sequence[Atom]) -> list[Atom]:
        return [atom if isinstance(atom, Literal) else twins.get(atom, atom) for atom in atoms]

    inputs = [*dict.fromkeys(twins.values()), *late.invars[len(ready) :]]
    equations = [eqn.replace(invars=merged(eqn.invars)) for eqn in late.eqns]
    program = Program(
        rebuild(late, inputs, equations, merged(late.outvars)), staged.program.output_tree
    )
    return Staged(program, tuple(value for _, value in kept.values()))


def hoist(function: Callable[..., PyTree], *examples: PyTree) -> Callable[..., PyTree]:
    """Do now all the work in `function` that does not depend on its arguments.

    XLA leaves such work inside a loop on the CPU, and repeats its derivative at every step too.
    """
    closed, output = jax.make_jaxpr(function, return_shape=True)(*examples)
    early, late = split(closed.jaxpr, len(closed.jaxpr.invars))
    ready = run(early, *closed.consts)
    tree = jax.tree.structure(output)
    return jax.tree_util.Partial(
        lambda ready, *args: jax.tree.unflatten(tree, run(late, *ready, *jax.tree.leaves(args))),
        ready,
    )


def for_all_rows(
    step: Callable[..., PyTree], rows: Int[Array, " rows"], *examples: PyTree
) -> tuple[Callable[..., PyTree], list[Array]]:
    """Split `step(row, *args)` into `rest(prepared_at_row, *args)` and `prepared`, by row.

    Looking up an array inside a loop costs that whole array at each step of the reverse pass.
    """
    row = jax.ShapeDtypeStruct((), rows.dtype)
    closed, output = jax.make_jaxpr(step, return_shape=True)(row, *examples)
    constant, varying = split(closed.jaxpr, len(closed.jaxpr.invars))
    shared = run(constant, *closed.consts)
    early, late = split(varying, len(closed.jaxpr.invars) - 1)
    passed = dict(zip(early.invars[:-1], shared, strict=True))

    def prepare(row: Array) -> list[Array]:
        pairs = zip(early.outvars, run(early, *shared, row), strict=True)
        return [value for variable, value in pairs if variable not in passed]

    def rest(prepared: list[Array], *args: PyTree) -> PyTree:
        supply = iter(prepared)
        ready = [passed[each] if each in passed else next(supply) for each in early.outvars]
        results = run(late, *ready, *jax.tree.leaves(args))
        return jax.tree.unflatten(jax.tree.structure(output), results)

    return rest, jax.vmap(prepare)(rows)


def variables(atoms: Collection[Atom]) -> list[Var]:
    return [atom for atom in atoms if not isinstance(atom, Literal)]


def rebuild(
    jaxpr: Jaxpr, inputs: Sequence[Var], equations: Sequence[JaxprEqn], outputs: Sequence[Atom]
) -> Jaxpr:
    return jaxpr.replace(constvars=[], invars=inputs, eqns=equations, outvars=outputs)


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

    def described(equation: JaxprEqn) -> Hashable:
        options = tuple((name, _parameter(name, x, orders)) for name, x in equation.params.items())
        rule = _derivative(equation, orders - 1) if orders and _has_users_rule(equation) else None
        return equation.primitive, atoms(equation.invars), atoms(equation.outvars), options, rule

    equations = tuple(map(described, jaxpr.eqns))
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


class _Identity:
    """Compares by identity, and keeps its object alive so that the identity is not reused."""

    def __init__(self, value: object) -> None:
        self.value = value

    def __hash__(self) -> int:
        return id(self.value)

    def __eq__(self, other: object) -> bool:
        return isinstance(other, _Identity) and other.value is self.value
