"""Average the simulations in chunks, over devices, with memory that does not grow with P."""

import functools
import math
from collections.abc import Callable
from itertools import compress
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.custom_derivatives import SymbolicZero
from jax.sharding import AxisType, Mesh, NamedSharding, PartitionSpec
from jaxtyping import Array, Bool, Float, Int, PyTree

from numpyro_simba._limits import memory_limit
from numpyro_simba._tracing.adjoints import merge
from numpyro_simba.hmm.mixing.contacts import edges_of
from numpyro_simba.hmm.mixing.counts import Homogeneous
from numpyro_simba.hmm.observation.families import safe_log
from numpyro_simba.hmm.process import Process
from numpyro_simba.likelihood.age_filter import Chart, age_classes
from numpyro_simba.likelihood.beliefs import PerBlock
from numpyro_simba.likelihood.options import Options, Partition
from numpyro_simba.likelihood.recursion import Problem, Recursion, over_chunk
from numpyro_simba.likelihood.scores import ScorePass

AXIS = "devices"
_IS_THREADED = jax.__version_info__ < (0, 11)
# On a CPU, the number of filter entries per chunk that ran fastest. The value likes a chunk that
# fills the cache. The gradient pays for every sum across a chunk, and likes a small one.
_VALUE_ENTRIES, _GRADIENT_ENTRIES = 2**16, 2**11
# A dense matrix is read from memory once a chunk, so there a chunk should be wide. So it should on
# JAX 0.10, which hands even tiny operations from one thread to another.
_WIDE_CHUNK = 32
# A neighbour's states in this many simulations are read as one vector.
_NETWORK_CHUNK = 16
# Storing the rows of so few simulations saves the gradient a pass, and its compilation.
_MOST_STORED = 16
# Where the others are only counted, the individuals in a chunk of the value. So few run from the
# fastest cache, and past that XLA hands their sum to a library. JAX 0.10 splits each operation
# between threads, which only a large one repays.
_COUNTED_CHUNK = 2**17 if _IS_THREADED else 4095


class Schedule(NamedTuple):
    """Simulations per chunk, and rows per checkpoint if storing every row would not fit.

    Attributes:
        score_chunk: For a gradient in one pass, or 0 if that would not fit.
        most_stored: Up to this many simulations, any other gradient stores them all.
        refusal: Why the filter cannot run at all.
    """

    value_chunk: int
    gradient_chunk: int
    score_chunk: int
    most_stored: int
    segment: int | None
    refusal: str | None = None


def make_schedule(
    process: Process, chart: Chart | None, partition: Partition, options: Options
) -> Schedule:
    """Raises MemoryError if even one simulation at a time would not fit."""
    dynamics, channels, (num_times, size) = process.dynamics, process.channels, process.grid
    num_states, width = len(process.initial), jnp.result_type(float).itemsize
    budget = options.memory_budget or _default_budget()
    sizes = partition.sizes.astype(float)
    with np.errstate(over="ignore"):
        joint = (num_states if chart is None else len(age_classes(chart))) ** sizes
        # A step holds both halves of each block's law, and their derivatives.
        work = width * joint * (8 * num_states ** np.ceil(sizes / 2) + 6 * num_states * sizes)
    stored = width * (joint * (2 if options.feedback else 1) + sizes + 1)
    pressures = dynamics.pressures
    mixing_sizes = [leaf.size for p in pressures for leaf in jax.tree.leaves(p.mixing)]
    edges = max(
        (len(e.senders) for p in pressures if (e := edges_of(p.mixing)) and e.rows is None),
        default=0,
    )
    step = work.sum() + width * edges * (4 + 24 * bool(options.feedback))
    # The data, and each state's emission term with its derivative and that of one chunk.
    shared = width * num_times * size * (len(channels) + 3 * num_states)
    shared += 3 * width * sum(mixing_sizes)
    if chart is not None:
        num_tables = sum(len(channel.aged) for channel in channels)
        shared += 2 * width * num_times * chart.num_ages * size * num_tables

    segment = None
    each = step + stored.sum() * num_times
    if shared + each > budget and num_times > 8:
        segment = math.isqrt(num_times)
        each = step + stored.sum() * 3 * segment
    need = shared + each * min(options.chunk_size or 1, options.num_simulations)
    if need > budget:
        raise MemoryError(_refusal(partition, num_states, need, budget, work.sum() > shared))
    # One pass notes each row's masses and law, and sums the derivative in each emission term.
    noted = step + width * num_times * (2 * joint.sum() + (2 * num_states + 2) * size)
    fitting, fitting_notes = (int((budget - shared) // cost) for cost in (each, noted))
    if (chunk := options.chunk_size) is not None:
        fits = fitting_notes >= min(chunk, options.num_simulations)
        return Schedule(chunk, chunk, chunk if fits else 0, min(chunk, fitting), segment)
    if jax.default_backend() != "cpu":
        return Schedule(fitting, fitting, fitting_notes, fitting, segment)
    least = _WIDE_CHUNK if max(mixing_sizes, default=0) >= size**2 > 2**14 else 1
    least, entries = max(least, _NETWORK_CHUNK * bool(edges)), joint.sum()
    value, gradient = (
        min(fitting, max(least, int(target // entries)))
        for target in (_VALUE_ENTRIES, _GRADIENT_ENTRIES)
    )
    score = min(gradient, fitting_notes)
    if _IS_THREADED:
        gradient = max(gradient, min(value, _WIDE_CHUNK))
    is_counted = all(isinstance(pressure.mixing, Homogeneous) for pressure in pressures)
    if pressures and is_counted and partition.sizes.max() == 1 and size <= _COUNTED_CHUNK:
        value = min(fitting, _COUNTED_CHUNK // size)
    return Schedule(value, gradient, score, min(fitting, _MOST_STORED), segment)


def _default_budget() -> float:
    """Half of the device's memory."""
    return (jax.local_devices()[0].memory_stats() or {}).get("bytes_limit", 0) / 2 or memory_limit()


def _refusal(
    partition: Partition, num_states: int, need: float, budget: float, blame_blocks: bool
) -> str:
    text = (
        f"The likelihood and its gradient need about {need / 1e9:.3g} GB of memory, but the "
        f"budget is {budget / 1e9:.3g} GB. "
    )
    largest = int(partition.sizes.max())
    if blame_blocks and partition.labels is not None and largest > 2:
        label = partition.labels[partition.sizes.argmax()]
        suggestion = min(largest - 1, max(2, int(math.log(256, num_states))))
        return text + (
            f"Block {label} has {largest} individuals, so {num_states}^{largest} joint states. "
            f"Split the blocks with max_block_size={suggestion} or less."
        )
    return text + "Use fewer rows or a smaller chunk_size, or raise memory_budget (in bytes)."


def log_mean_likelihood(problem: Problem, schedule: Schedule) -> PerBlock:
    """For each block, the log of its likelihood averaged over the simulations."""
    recursion = Recursion.of(problem)
    if problem.options.num_simulations == 1:
        return recursion.log_likelihoods(jnp.zeros((), jnp.int32), schedule.segment)
    return _log_mean(recursion, schedule)


def fold(
    options: Options,
    shared: PyTree,
    chunk: int,
    add: Callable[[PyTree, PyTree, Int[Array, " chunk"], Bool[Array, " chunk"]], PyTree],
    start: Callable[[int], PyTree],
) -> PyTree:
    """Run `add(shared, total, simulations, is_real)` from `start(chunk)`. One total per device."""
    count, mesh = options.num_simulations, options.mesh
    devices = 1 if mesh is None else mesh.size
    share = -(-count // devices)
    num_chunks = -(-share // chunk)
    chunk = -(-share // num_chunks)
    numbers = jnp.arange(devices * num_chunks * chunk).reshape(devices, num_chunks, chunk)

    def on_device(shared: PyTree, numbers: Array) -> PyTree:
        def step(total: PyTree, numbers: Array) -> tuple[PyTree, None]:
            # Padding repeats a real simulation, so it cannot meet a fault that the others do not.
            return add(shared, total, jnp.minimum(numbers, count - 1), numbers < count), None

        return jax.lax.scan(step, start(chunk), numbers)[0]

    if mesh is None:
        return jax.tree.map(lambda leaf: leaf[None], on_device(shared, numbers[0]))
    # Not by `shard_map`, which refuses what was traced from parameters that live on the mesh, as
    # SVI's do after one step.
    devices_first = NamedSharding(flattened(mesh), PartitionSpec(AXIS))
    spread = functools.partial(jax.lax.with_sharding_constraint, shardings=devices_first)

    def copied(leaf: Array, axis: int | None) -> Array:
        return leaf if axis is None else spread(jnp.broadcast_to(leaf, (devices, *leaf.shape)))

    # With floats of its own, a device adds its derivatives to the others' once, not at every step.
    leaves, tree = jax.tree.flatten(shared)
    axes = [0 if jnp.issubdtype(leaf.dtype, jnp.floating) else None for leaf in leaves]
    on_all = jax.vmap(
        lambda own, numbers: on_device(jax.tree.unflatten(tree, own), numbers), (axes, 0)
    )
    return spread(on_all(list(map(copied, leaves, axes)), spread(numbers)))


def flattened(mesh: Mesh) -> Mesh:
    """The same devices along one axis, whatever axes the user gave them."""
    return Mesh(mesh.devices.ravel(), (AXIS,), axis_types=(AxisType.Auto,))


def _chunk_logs(
    recursion: Recursion, simulations: Array, real: Array, segment: int | None
) -> Float[Array, "chunk blocks"]:
    logs = over_chunk(lambda each: recursion.log_likelihoods(each, segment), simulations)
    return jnp.where(real[:, None], logs, -jnp.inf)


def _pooled(peaks: Array, sums: Array, count: int) -> tuple[PerBlock, Array]:
    """The log mean from several sums, each relative to its peak, and the weight of each."""
    axes = tuple(range(peaks.ndim - 1))
    peak = peaks.max(axis=axes)
    scales = jnp.exp(peaks - peak)
    total = (sums * scales).sum(axis=axes)
    return peak + safe_log(total / count), scales / jnp.where(total == 0, 1.0, total)


@functools.partial(jax.custom_jvp, nondiff_argnums=(1,))
def _log_mean(recursion: Recursion, schedule: Schedule) -> PerBlock:
    return _by_chunks(recursion, schedule.value_chunk, None)


def _by_chunks(recursion: Recursion, chunk: int, segment: int | None) -> PerBlock:
    def add(
        recursion: Recursion, total: tuple[PerBlock, PerBlock], simulations: Array, real: Array
    ) -> tuple[PerBlock, PerBlock]:
        # A running peak and sum lose nothing to rounding when the logs are large.
        logs = _chunk_logs(recursion, simulations, real, segment)
        peak = jax.lax.stop_gradient(jnp.maximum(total[0], logs.max(axis=0)))
        return peak, total[1] * jnp.exp(total[0] - peak) + jnp.exp(logs - peak).sum(axis=0)

    options, zeros = recursion.problem.options, jnp.zeros(recursion.problem.layout.num_blocks)
    start = zeros + jnp.finfo(zeros.dtype).min, zeros
    peaks, sums = fold(options, recursion, chunk, add, lambda chunk: start)
    return _pooled(jax.lax.stop_gradient(peaks), sums, options.num_simulations)[0]


@functools.partial(_log_mean.defjvp, symbolic_zeros=True)
def _log_mean_jvp(
    schedule: Schedule, primals: PyTree, tangents: PyTree
) -> tuple[PerBlock, PerBlock]:
    """A JVP serves forward mode and Hessians too."""
    (recursion,), (changes,) = primals, tangents
    moving = jax.tree.map(lambda change: not isinstance(change, SymbolicZero), changes)
    if schedule.score_chunk and (scores := ScorePass.of(recursion, moving)) is not None:
        return _in_one_pass(recursion, changes, scores, schedule)
    if recursion.problem.options.num_simulations <= schedule.most_stored:
        chunk, segment = schedule.gradient_chunk, schedule.segment
        return _along(lambda varied: _by_chunks(varied, chunk, segment), primals, tangents)
    value = _log_mean(recursion, schedule)
    _, change = _along(lambda varied: _relative_mean(varied, value, schedule), primals, tangents)
    return value, change


def _along(function: Callable[[Recursion], PyTree], primals: PyTree, tangents: PyTree) -> PyTree:
    """`jax.jvp` in those leaves alone whose tangents are not symbolic zeros."""
    (leaves, tree), changes = jax.tree.flatten(primals), jax.tree.leaves(tangents)
    moving = [not isinstance(change, SymbolicZero) for change in changes]
    return jax.jvp(
        lambda moved: function(*jax.tree.unflatten(tree, merge(moving, moved, leaves))),
        ([jnp.asarray(leaf) for leaf in compress(leaves, moving)],),
        (list(compress(changes, moving)),),
    )


@functools.partial(jax.custom_jvp, nondiff_argnums=(0,))
def _sealed(function: Callable[[Recursion], PyTree], recursion: Recursion) -> PyTree:
    """A call that reverse mode does not open.

    It would lift the constants out of the loops as whole arrays, which each step must then read.
    """
    return function(recursion)


_sealed.defjvp(_along, symbolic_zeros=True)


def _in_one_pass(
    recursion: Recursion, changes: Recursion, scores: ScorePass, schedule: Schedule
) -> tuple[PerBlock, PerBlock]:
    options, by_block = recursion.problem.options, recursion.problem.layout.by_block
    totals = _sealed(
        lambda shared: fold(options, shared, schedule.score_chunk, scores.add, scores.empty),
        recursion,
    )
    value, weights = _pooled(totals.peak, totals.likelihood, options.num_simulations)
    return by_block([value]), by_block([scores.change(totals, weights, changes)])


def _relative_mean(recursion: Recursion, value: PerBlock, schedule: Schedule) -> PerBlock:
    """With the log mean known, its derivative is that of this plain sum, which stores nothing."""
    options = recursion.problem.options

    @functools.partial(jax.checkpoint, prevent_cse=False)
    def chunk_share(recursion: Recursion, level: Array, simulations: Array, real: Array) -> Array:
        logs = _chunk_logs(recursion, simulations, real, schedule.segment)
        return jnp.exp(logs - level).sum(axis=0) / options.num_simulations

    def add(
        recursion: Recursion, total: tuple[PerBlock, PerBlock], simulations: Array, real: Array
    ) -> tuple[PerBlock, PerBlock]:
        return total[0], total[1] + chunk_share(recursion, total[0], simulations, real)

    start = jnp.where(value == -jnp.inf, 0.0, value), jnp.zeros_like(value)
    return fold(options, recursion, schedule.gradient_chunk, add, lambda chunk: start)[1].sum(0)
