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

from numpyro_simba._tracing.records import evolve
from numpyro_simba.export.arviz_data import estimators
from numpyro_simba.paths.tables import Evidence, Key, Numbers, Tabulated, catalogue_of

Paths = Int[Array, "columns times"]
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
    """ArviZ 0.23 loads Numba's parts as it is imported, which fails if another thread does too."""
    estimators()
    return importlib.import_module("numpyro_simba.paths.loops.calls")


def _call(function: Callable[..., PyTree], shapes: PyTree, model: Tabulated, *more: Any) -> PyTree:
    """`function(loaded, *more)` on the host. It gives the leaves of `shapes`."""
    catalogue = catalogue_of(model.form, model.numbers)

    # At the far end of a trajectory a value overflows, which HMC takes as a divergence.
    @np.errstate(all="ignore")
    def fill_in(results: list[Any], leaves: Sequence[np.ndarray]) -> list[Any]:
        model, *rest = jax.tree.unflatten(inputs, leaves)
        with calls().load(model, catalogue) as loaded:
            for result, values in zip(results, function(loaded, *rest), strict=True):
                np.asarray(result)[...] = values
        return results

    def write(_: object, results: list[Any], *buffers: Any) -> None:
        fill_in(results, [np.asarray(each) for each in buffers])

    def copy(*arrays: Any) -> list[np.ndarray]:
        # Numba would compile again for arrays that are read-only.
        return fill_in([np.empty(x.shape, x.dtype) for x in flat], [np.array(x) for x in arrays])

    leaves, inputs = jax.tree.flatten((model, *more))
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


def terms(model: Tabulated) -> tuple[PerColumn, PerColumn]:
    """The sum of each column's finite log terms, and the number of its impossible ones."""
    shapes = (_shape(model.states.shape[:1]),) * 2
    return _call(lambda loaded: loaded.density().T, shapes, jax.lax.stop_gradient(model))


@jax.custom_jvp
def log_density(model: Tabulated) -> Float[Array, ""]:
    """Of the paths, without the data."""
    return _with_gradient(model, [])[0]


@functools.partial(log_density.defjvp, symbolic_zeros=True)
def _log_density_change(primals: PyTree, tangents: PyTree) -> tuple[Array, Array]:
    moving = {key: x for key, x in tangents[0].numbers.items() if not isinstance(x, SymbolicZero)}
    value, gradient = _with_gradient(primals[0], list(moving))
    return value, sum(((gradient[key] * moving[key]).sum() for key in moving), jnp.zeros(()))


def _with_gradient(model: Tabulated, wanted: list[Key]) -> tuple[Array, Numbers]:
    through_cells = any(key[0] in SENT for key in wanted)
    places = [number for number, key in enumerate(sorted(model.numbers), 1) if key in wanted]

    def compute(loaded: Any) -> list[Any]:
        gradients = loaded.gradients(places)
        value, num_impossible = loaded.density(through_cells).sum(axis=0)
        return [-np.inf if num_impossible else value, *gradients]

    return _call(compute, (_shape(()), {key: model.numbers[key] for key in wanted}), model)


@jax.custom_vjp
def pressures(model: Tabulated) -> Float[Array, "pressures columns times"]:
    """Those that each individual feels, from the tables of what is `SENT`."""
    shape = _shape((len(model.form.sources), *model.states.shape))
    return _call(lambda loaded: [loaded.felt()], shape, model)


def _pressures_transposed(model: Tabulated, by_felt: Array) -> tuple[Tabulated]:
    def compute(loaded: Any, by_felt: np.ndarray) -> list[np.ndarray]:
        gradients = loaded.gradients(range(1, len(model.numbers) + 1))
        loaded.felt_transposed(by_felt)
        return gradients

    numbers = _call(compute, model.numbers, model, by_felt)
    return (evolve(jax.tree.map(lambda _: None, model), numbers=numbers),)


pressures.defvjp(lambda model: (pressures(model), model), _pressures_transposed)


def redraw(model: Tabulated, evidence: Evidence, request: Request, num_ages: int) -> Redrawn:
    """One sweep under the tables. The new paths have their ages, as the typical ones do."""
    form, like = model.form, request.typical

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
    shapes = Redrawn(
        _shape(like.shape, like.dtype), _shape(model.first_ages.shape, jnp.int32), *by_column
    )
    return _call(compute, shapes, model, evidence, request)
