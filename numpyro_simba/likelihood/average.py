"""Average the simulations in chunks, over devices, with memory that does not grow with P."""

import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax.custom_derivatives import SymbolicZero
from jax.sharding import AxisType, Mesh, PartitionSpec
from jaxtyping import Array, Bool, Int

from numpyro_simba.hmm.emissions import safe_log
from numpyro_simba.likelihood.beliefs import PerBlock
from numpyro_simba.likelihood.recursion import Problem, log_likelihoods
from numpyro_simba.likelihood.schedule import Schedule

AXIS = "devices"


def log_mean_likelihood(problem: Problem, schedule: Schedule) -> PerBlock:
    """For each block, the log of its likelihood averaged over the simulations."""
    if problem.options.num_simulations == 1:
        return log_likelihoods(problem, jnp.zeros((), jnp.int32), schedule.segment)
    return _log_mean(problem, schedule)


def fold(
    problem: Problem,
    chunk: int,
    add: Callable[[Problem, Any, Int[Array, " chunk"], Bool[Array, " chunk"]], Any],
    start: Any,
) -> Any:
    """Run `add(problem, total, simulations, is_real)` over all chunks. One total per device."""
    count, mesh = problem.options.num_simulations, problem.options.mesh
    devices = 1 if mesh is None else mesh.size
    share = -(-count // devices)
    num_chunks = -(-share // chunk)
    chunk = -(-share // num_chunks)
    numbers = jnp.arange(devices * num_chunks * chunk).reshape(devices, num_chunks, chunk)

    def on_device(problem: Problem, start: Any, numbers: Array) -> Any:
        def step(total: Any, numbers: Array) -> tuple[Any, None]:
            # Padding repeats a real simulation, so it cannot meet a fault that the others do not.
            return add(problem, total, jnp.minimum(numbers, count - 1), numbers < count), None

        return jax.tree.map(lambda leaf: leaf[None], jax.lax.scan(step, start, numbers[0])[0])

    if mesh is None:
        return on_device(problem, start, numbers)
    whole, split = PartitionSpec(), PartitionSpec(AXIS)
    return jax.shard_map(
        on_device,
        mesh=flattened(mesh),
        in_specs=(whole, whole, split),
        out_specs=split,
        check_vma=False,
    )(problem, start, numbers)


def flattened(mesh: Mesh) -> Mesh:
    """The same devices along one axis, whatever axes the user gave them."""
    return Mesh(mesh.devices.ravel(), (AXIS,), axis_types=(AxisType.Auto,))


def over_chunk(function: Callable[[Array], Any], simulations: Int[Array, " chunk"]) -> Any:
    """`vmap`, except that a chunk of one keeps its plain loops, which XLA compiles better."""
    if len(simulations) == 1:
        return jax.tree.map(lambda leaf: leaf[None], function(simulations[0]))
    return jax.vmap(function)(simulations)


def log_sum(logs: Array) -> Array:
    """Log-sum-exp along the first axis, for logs that may all be -inf."""
    peak = logs.max(axis=0)
    peak = jnp.where(peak == -jnp.inf, 0.0, peak)
    return peak + safe_log(jnp.exp(logs - peak).sum(axis=0))


def _chunk_logs(problem: Problem, simulations: Array, real: Array, segment: int | None) -> Array:
    logs = over_chunk(lambda simulation: log_likelihoods(problem, simulation, segment), simulations)
    return jnp.where(real[:, None], logs, -jnp.inf)


@functools.partial(jax.custom_jvp, nondiff_argnums=(1,))
def _log_mean(problem: Problem, schedule: Schedule) -> PerBlock:
    def add(problem: Problem, total: Any, simulations: Array, real: Array) -> Any:
        # A running peak and sum lose nothing to rounding when the logs are large.
        logs = _chunk_logs(problem, simulations, real, None)
        peak = jnp.maximum(total[0], logs.max(axis=0))
        return peak, total[1] * jnp.exp(total[0] - peak) + jnp.exp(logs - peak).sum(axis=0)

    zeros = jnp.zeros(problem.layout.num_blocks)
    peaks, sums = fold(
        problem, schedule.value_chunk, add, (zeros + jnp.finfo(zeros.dtype).min, zeros)
    )
    peak = peaks.max(axis=0)
    mean = (sums * jnp.exp(peaks - peak)).sum(axis=0) / problem.options.num_simulations
    return peak + safe_log(mean)


@functools.partial(_log_mean.defjvp, symbolic_zeros=True)
def _log_mean_jvp(schedule: Schedule, primals: Any, tangents: Any) -> tuple[PerBlock, PerBlock]:
    """With the mean known, the derivative is a plain sum over simulations.

    A sum leaves reverse mode nothing to store between chunks, and its chunks can be smaller than
    the value's. Being a JVP, the rule serves forward mode and Hessians too.
    """
    value = _log_mean(primals[0], schedule)
    leaves, tree = jax.tree.flatten(primals[0])
    changes = jax.tree.leaves(tangents[0])
    moving = [i for i, change in enumerate(changes) if not isinstance(change, SymbolicZero)]

    @functools.partial(jax.checkpoint, prevent_cse=False)
    def chunk_share(problem: Problem, level: Array, simulations: Array, real: Array) -> Array:
        logs = _chunk_logs(problem, simulations, real, schedule.segment)
        return jnp.exp(logs - level).sum(axis=0) / problem.options.num_simulations

    def add(problem: Problem, total: Any, simulations: Array, real: Array) -> Any:
        return total[0], total[1] + chunk_share(problem, total[0], simulations, real)

    def relative_mean(moved: list[Array]) -> PerBlock:
        replaced = dict(zip(moving, moved, strict=True))
        problem = jax.tree.unflatten(tree, [replaced.get(i, x) for i, x in enumerate(leaves)])
        level = jnp.where(value == -jnp.inf, 0.0, value)
        return fold(problem, schedule.gradient_chunk, add, (level, jnp.zeros_like(level)))[1].sum(0)

    inputs = [jnp.asarray(leaves[i]) for i in moving], [changes[i] for i in moving]
    return value, jax.jvp(relative_mean, (inputs[0],), (inputs[1],))[1]
