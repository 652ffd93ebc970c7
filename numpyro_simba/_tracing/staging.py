"""Turn a Python closure into a pytree: a program, plus the arrays it closed over.

Models are rebuilt, lambdas and all, on every call. Staging lets `jit` recognise a rebuilt model
as the one it has already compiled, and lets derivatives reach the values inside the closures.
"""

from collections.abc import Callable, Collection, Sequence

import jax
import numpy as np
from jax.extend.core import Jaxpr, JaxprEqn, Literal, Var
from jaxtyping import Array, ArrayLike, Int, PyTree

from numpyro_simba._tracing.fingerprint import Atom, aval_of, fingerprint
from numpyro_simba._tracing.records import owned, record, static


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


def run(jaxpr: Jaxpr, *inputs: ArrayLike) -> list[jax.Array]:
    return jax.core.eval_jaxpr(jaxpr, (), *inputs)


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
