"""Compile a loop of small operations as one CPU kernel, as JAX 0.11 and later do by themselves.

JAX 0.10 launches each operation on its own and hands them between threads, which takes longer than
the arithmetic. On any other version or backend, and under any transformation, this does nothing.
"""

import functools
from collections.abc import Callable, Sequence
from typing import Any

import jax
from jax.experimental.xla_metadata import set_xla_metadata
from jax.extend.core import Primitive, jaxprs_in_params
from jax.interpreters import ad, batching, mlir

from numpyro_simba._tracing.staging import rebuild, run
from numpyro_simba._tracing.subsets import ELEMENTWISE

# A kernel cannot call XLA's libraries, so anything that is not listed here rules it out.
_PLAIN = ELEMENTWISE | frozenset(
    """bitcast_convert_type broadcast_in_dim concatenate custom_jvp_call dynamic_slice
    dynamic_update_slice gather iota jit optimization_barrier pad remat2 reshape scan shift_left
    shift_right_arithmetic shift_right_logical slice split squeeze stack transpose unstack while
    xor""".split()  # noqa: SIM905
)
# XLA hands these to a library from this many elements.
_SUMS, LIBRARY_SIZE = ("dot_general", "reduce_max", "reduce_sum"), 4096


def as_one_kernel(function: Callable[..., Any], *args: Any) -> Any:
    """`function(*args)`."""
    if jax.__version_info__ >= (0, 11):
        return function(*args)
    closed, output = jax.make_jaxpr(function, return_shape=True)(*args)
    inner = closed.jaxpr
    jaxpr = rebuild(inner, [*inner.constvars, *inner.invars], inner.eqns, inner.outvars)
    call = (
        _kernel.bind if _fits(jaxpr) and all(each.aval.size for each in jaxpr.invars) else _evaluate
    )
    results = call(*closed.consts, *jax.tree.leaves(args), jaxpr=jaxpr)
    return jax.tree.unflatten(jax.tree.structure(output), results)


def _fits(jaxpr: Any) -> bool:
    def accepts(equation: Any) -> bool:
        if equation.primitive.name in _SUMS:
            sizes = sorted(atom.aval.size for atom in equation.invars)
            is_vector = len(sizes) == 1 or any(atom.aval.ndim == 1 for atom in equation.invars)
            return is_vector and sizes[-1] < LIBRARY_SIZE
        inside = jaxprs_in_params(equation.params)
        return equation.primitive.name in _PLAIN and all(map(_fits, inside))

    return all(map(accepts, jaxpr.eqns))


def _evaluate(*inputs: Any, jaxpr: Any) -> list[Any]:
    return run(jaxpr, *inputs)


def _marked(*inputs: Any, jaxpr: Any) -> list[Any]:
    @jax.jit
    def kernel(*inputs: Any) -> Any:
        # XLA aborts on a kernel with an unused input, and handing them all back uses them.
        return jax.lax.optimization_barrier((run(jaxpr, *inputs), inputs))

    return set_xla_metadata(kernel(*inputs)[0], xla_cpu_small_call="true", inlineable="false")


def _lower_for_cpu(context: Any, *inputs: Any, jaxpr: Any) -> Any:
    # A program that XLA itself spreads over devices might come to communicate inside the kernel.
    alone = getattr(context.module_context.axis_context, "num_devices", 1) == 1
    lower = mlir.lower_fun(_marked if alone else _evaluate, multiple_results=True)
    return lower(context, *inputs, jaxpr=jaxpr)


def _derivative(primals: Sequence[Any], tangents: Sequence[Any], jaxpr: Any) -> Any:
    changes = tuple(map(ad.instantiate_zeros, tangents))
    return jax.jvp(functools.partial(_evaluate, jaxpr=jaxpr), tuple(primals), changes)


def _batch(inputs: Sequence[Any], axes: Sequence[int | None], jaxpr: Any) -> Any:
    results = jax.vmap(functools.partial(_evaluate, jaxpr=jaxpr), tuple(axes))(*inputs)
    return results, [0] * len(results)


_kernel = Primitive("one_kernel")
_kernel.multiple_results = True
_kernel.def_impl(_evaluate)
_kernel.def_abstract_eval(lambda *_, jaxpr: [variable.aval for variable in jaxpr.outvars])
mlir.register_lowering(_kernel, mlir.lower_fun(_evaluate, multiple_results=True))
mlir.register_lowering(_kernel, _lower_for_cpu, platform="cpu")
ad.primitive_jvps[_kernel] = _derivative
batching.primitive_batchers[_kernel] = _batch
