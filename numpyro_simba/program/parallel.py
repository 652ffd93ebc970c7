"""Run evaluations side by side, on threads or on a mesh, so that Ctrl-C or a deadline ends them."""

import functools
import math
import os
import threading
import time
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor, wait
from contextlib import contextmanager
from contextvars import ContextVar
from typing import TypeVar

import jax
import jax.numpy as jnp
from jax.sharding import Mesh, PartitionSpec
from jaxtyping import PyTree

from numpyro_simba.likelihood.average import AXIS, flattened

_DEADLINE: ContextVar[float] = ContextVar("deadline", default=math.inf)
Item = TypeVar("Item")
Result = TypeVar("Result")

_POLL_SECONDS, _CORES = 0.1, min(os.cpu_count() or 1, 8)


class OutOfTimeError(TimeoutError):
    """The deadline of the enclosing `time_limit` has passed."""


@contextmanager
def time_limit(deadline: float) -> Iterator[None]:
    """`deadline` is a reading of `time.monotonic`. It holds for this thread only."""
    token = _DEADLINE.set(deadline)
    try:
        yield
    finally:
        _DEADLINE.reset(token)


def after_share(share: float) -> float:
    """When this share of the time that is now left will have passed."""
    now = time.monotonic()
    return now + share * (_DEADLINE.get() - now)


def _check_time() -> None:
    if time.monotonic() > _DEADLINE.get():
        raise OutOfTimeError("Time ran out before the answer was found. Raise max_seconds.")


def on_threads(
    function: Callable[[Item], Result], items: Sequence[Item], num_threads: int = _CORES
) -> list[Result]:
    """On a CPU one evaluation cannot keep the cores busy. NumPyro's handlers must not be used.

    Ctrl-C or a time limit drops the items not yet begun, and does not wait for the others.
    """
    _check_time()
    pool, work = ThreadPoolExecutor(num_threads), with_precision(function)
    try:
        futures = [pool.submit(work, item) for item in items]
        while wait(futures, _POLL_SECONDS).not_done:
            _check_time()
        return [future.result() for future in futures]
    finally:
        pool.shutdown(wait=False, cancel_futures=True)


def interruptibly(function: Callable[..., Result], *args: object) -> Result:
    """Call a jitted function. Python hears no signal on a thread that is compiling."""
    if threading.current_thread() is not threading.main_thread():
        _check_time()
        return function(*args)
    return on_threads(lambda _: jax.block_until_ready(function(*args)), [None])[0]


def with_precision(function: Callable[..., Result]) -> Callable[..., Result]:
    """For another thread, which would not share this one's choice of 64-bit floats, or its mesh."""
    x64, mesh = jnp.result_type(float) == jnp.float64, jax.sharding.get_mesh()

    def work(*args: object) -> Result:
        with jax.enable_x64(x64), jax.set_mesh(None if mesh.empty else mesh):
            return function(*args)

    return work


@contextmanager
def outside_mesh() -> Iterator[None]:
    """Set aside the mesh of `jax.set_mesh`. A result that was traced under it would need it."""
    with jax.set_mesh(None):
        yield


def on_mesh(
    function: Callable[..., PyTree], shared: PyTree, jobs: Sequence[PyTree], mesh: Mesh
) -> list[PyTree]:
    """`function(shared, *job)` for each job, one per device at a time. Every host gets them all."""
    results = []
    for start in range(0, len(jobs), mesh.size):
        batch = list(jobs[start : start + mesh.size])
        padded = batch + batch[-1:] * (mesh.size - len(batch))
        stacked = jax.tree.map(lambda *leaves: jnp.stack(leaves), *padded)
        outputs = jax.device_get(_sharded(function, flattened(mesh), shared, stacked))
        results += [tuple(output[i] for output in outputs) for i in range(len(batch))]
    return results


@functools.partial(jax.jit, static_argnums=(0, 1))
def _sharded(function: Callable[..., PyTree], mesh: Mesh, shared: PyTree, jobs: PyTree) -> PyTree:
    def on_device(shared: PyTree, job: PyTree) -> PyTree:
        return jax.lax.all_gather(function(shared, *jax.tree.map(lambda x: x[0], job)), AXIS)

    whole, split = PartitionSpec(), PartitionSpec(AXIS)
    return jax.shard_map(
        on_device, mesh=mesh, in_specs=(whole, split), out_specs=whole, check_vma=False
    )(shared, jobs)
