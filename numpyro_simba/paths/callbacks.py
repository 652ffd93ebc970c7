"""The loops as operations of JAX, with their derivatives. Numba is imported by the first to run."""

import functools
import importlib
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.custom_derivatives import SymbolicZero
from jax.experimental.buffer_callback import buffer_callback
from jaxtyping import Array, Bool, Float, Int, PyTree

from numpyro_simba.paths.tables import Catalogue, Evidence, Form, Key, Numbers, Structure

Paths = Int[Array, "columns times"]
# The hidden states, and the age with which each span starts.
Decoded = tuple[Int[Array, "columns times"], Int[Array, " spans"]]
PerColumn = Float[Array, " columns"]

# The tables that act only through what is sent.
SENT = ("weights", "send", "profile")


class Request(NamedTuple):
    """What a sweep is asked to do.

    Attributes:
        is_open: Whose paths may change, and `is_free` on which rows.
        chances: That a blank span is visited.
        firsts: The row from which each is redrawn.
        groups: Sets of spans. Those that are `is_filtered` are also redrawn together.
        typical: Paths from the warm-up.
        log_leak, tilt: Those of `Relaxation`, with a tilt for each state.
        is_tested: Whether a Metropolis test follows, which needs `gains` and `labels`.
    """

    seed: Int[Array, " words"]
    is_open: Bool[Array, " columns"]
    is_free: Bool[Array, " times"]
    chances: Float[Array, " spans"]
    firsts: Int[Array, " spans"]
    groups: Int[Array, "groups members"]
    is_filtered: Bool[Array, " groups"]
    typical: Paths
    log_leak: Float[Any, ""]
    tilt: Float[Array, " states"]
    is_tested: Bool[Array, ""]


class Redrawn(NamedTuple):
    """`gains` is the change in the tables' log density. Sets with one label are tested as one."""

    paths: Paths
    first_active: Int[Array, " spans"]
    gains: PerColumn
    labels: Int[Array, " columns"]


@functools.cache
def calls() -> Any:
    return importlib.import_module("numpyro_simba.paths.loops.calls")


def _call(
    function: Callable[..., PyTree],
    shapes: PyTree,
    form: Form,
    structure: Structure,
    numbers: Numbers,
    paths: Decoded,
    *more: PyTree,
) -> PyTree:
    """`function(loaded, *more)` on the host. It gives the leaves of `shapes`."""
    catalogue = Catalogue.of(form, numbers)

    # At the far end of a trajectory a value overflows, which HMC takes as a divergence.
    @np.errstate(all="ignore")
    def fill_in(results: list[Any], leaves: Sequence[np.ndarray]) -> list[Any]:
        *model, rest = jax.tree.unflatten(inputs, leaves)
        with calls().load(form, catalogue, *model) as loaded:
            for result, values in zip(results, function(loaded, *rest), strict=True):
                np.asarray(result)[...] = values
        return results

    def write(_: object, results: list[Any], *buffers: Any) -> None:
        fill_in(results, [np.asarray(each) for each in buffers])

    def copy(*arrays: Any) -> list[np.ndarray]:
        # Numba would compile again for arrays that are read-only.
        return fill_in([np.empty(x.shape, x.dtype) for x in flat], [np.array(x) for x in arrays])

    leaves, inputs = jax.tree.flatten(
        (structure, [numbers[k] for k in sorted(numbers)], paths, more)
    )
    flat, tree = jax.tree.flatten(jax.tree.map(lambda x: _shape(x.shape, x.dtype), shapes))
    if _is_on_cpu():
        # pure_callback copies its arguments with JAX, which is slow, and hangs under pmap.
        results = buffer_callback(write, flat, vmap_method="sequential")(*leaves)
    else:
        results = jax.pure_callback(copy, flat, *leaves, vmap_method="sequential")
    return jax.tree.unflatten(tree, results)


def _is_on_cpu() -> bool:
    return jax.default_backend() == "cpu"


def _shape(shape: tuple[int, ...], dtype: Any = float) -> Any:
    return jax.ShapeDtypeStruct(shape, jnp.result_type(dtype))


def terms(
    form: Form, structure: Structure, numbers: Numbers, paths: Decoded
) -> tuple[PerColumn, PerColumn]:
    """The sum of each column's finite log terms, and the number of its impossible ones."""
    shapes, numbers = (_shape(paths[0].shape[:1]),) * 2, jax.lax.stop_gradient(numbers)
    return _call(lambda loaded: loaded.density().T, shapes, form, structure, numbers, paths)


@functools.partial(jax.custom_jvp, nondiff_argnums=(0,))
def log_density(
    form: Form, structure: Structure, numbers: Numbers, paths: Decoded
) -> Float[Array, ""]:
    """Of the paths, without the data."""
    return _with_gradient(form, structure, numbers, paths, [])[0]


@functools.partial(log_density.defjvp, symbolic_zeros=True)
def _log_density_change(form: Form, primals: PyTree, tangents: PyTree) -> tuple[Array, Array]:
    moving = {key: x for key, x in tangents[1].items() if not isinstance(x, SymbolicZero)}
    value, gradient = _with_gradient(form, primals[0], primals[1], primals[2], list(moving))
    return value, sum(((gradient[key] * moving[key]).sum() for key in moving), jnp.zeros(()))


def _with_gradient(
    form: Form, structure: Structure, numbers: Numbers, paths: Decoded, wanted: list[Key]
) -> tuple[Array, Numbers]:
    through_cells = any(key[0] in SENT for key in wanted)
    places = [number for number, key in enumerate(sorted(numbers), 1) if key in wanted]

    def compute(loaded: Any) -> list[Any]:
        gradients = loaded.gradients(places)
        value, num_impossible = loaded.density(through_cells).sum(axis=0)
        return [-np.inf if num_impossible else value, *gradients]

    shapes = _shape(()), {key: numbers[key] for key in wanted}
    return _call(compute, shapes, form, structure, numbers, paths)


@functools.partial(jax.custom_vjp, nondiff_argnums=(0,))
def pressures(
    form: Form, structure: Structure, numbers: Numbers, paths: Decoded
) -> Float[Array, "pressures columns times"]:
    """Those that each individual feels, from the tables of what is `SENT`."""
    shape = _shape((len(form.sources), *paths[0].shape))
    return _call(lambda loaded: [loaded.felt()], shape, form, structure, numbers, paths)


def _pressures_transposed(form: Form, inputs: PyTree, by_felt: Array) -> PyTree:
    def compute(loaded: Any, by_felt: np.ndarray) -> list[np.ndarray]:
        gradients = loaded.gradients(range(1, len(inputs[1]) + 1))
        loaded.felt_transposed(by_felt)
        return gradients

    return None, _call(compute, inputs[1], form, *inputs, by_felt), None


pressures.defvjp(lambda form, *inputs: (pressures(form, *inputs), inputs), _pressures_transposed)


def redraw(
    form: Form,
    structure: Structure,
    numbers: Numbers,
    paths: Decoded,
    evidence: Evidence,
    request: Request,
    like: Paths,
    num_ages: int,
) -> Redrawn:
    """One sweep under the tables. The new paths have their ages, and the type of `like`."""

    def compute(loaded: Any, evidence: Evidence, asked: Any) -> Redrawn:
        if asked.tilt.any():
            tilt = np.resize(asked.tilt, len(evidence.emissions)).astype(np.float32)
            evidence = evidence._replace(emissions=evidence.emissions + tilt[:, None, None])
        if not asked.is_free.all():
            states = np.arange(len(evidence.emissions))[:, None, None] % len(form.declared_of)
            is_allowed = asked.is_free | (states == loaded.paths.states)
            emissions = np.where(is_allowed, evidence.emissions, -np.inf)
            evidence = evidence._replace(emissions=emissions)
        gains: Any = 0.0
        labels: Any = 0
        if asked.is_tested:
            gains, labels = -loaded.density()[:, 0], loaded.affected(np.array(asked.is_open))
        first_active = loaded.redraw(evidence, asked)
        if asked.is_tested:
            gains += loaded.density()[:, 0]
        return Redrawn(loaded.codes(num_ages - 1), first_active, gains, labels)

    by_column = _shape(like.shape[:1]), _shape(like.shape[:1], jnp.int32)
    shapes = Redrawn(_shape(like.shape, like.dtype), _shape(paths[1].shape, jnp.int32), *by_column)
    return _call(compute, shapes, form, structure, numbers, paths, evidence, request)
