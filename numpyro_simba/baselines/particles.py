"""Particle filters that propose each individual's state in the light of their own data."""

import functools
import itertools
import warnings
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float, Int, PRNGKeyArray, PyTree

from numpyro_simba.baselines.lookahead import Table, guide
from numpyro_simba.factor.distribution import SimBaCLFactor, likelihood_of
from numpyro_simba.hmm.arguments import GroupLabels, Numbers
from numpyro_simba.hmm.checks import positive_int
from numpyro_simba.hmm.draws import one_hot, propagate
from numpyro_simba.hmm.model import IndividualHMM, process_of
from numpyro_simba.hmm.uniforms import Noise, individual_words, key_words
from numpyro_simba.likelihood.beliefs import log_sum
from numpyro_simba.likelihood.observations import checked_observations, labels_of
from numpyro_simba.likelihood.partition import make_partition

Particles = Float[Array, "particles individuals"]


class ParticleResult(NamedTuple):
    """One run of a particle filter.

    Attributes:
        log_likelihood: The estimate, or -inf after a collapse.
        effective_particles: By row, 1 / sum(w^2); for blocks, the smallest.
        collapsed_at: The first row at which no particle could explain the data, or None.
    """

    log_likelihood: float
    effective_particles: Float[np.ndarray, " times"]
    collapsed_at: int | None


def auxiliary_particle_filter(
    rng_key: PRNGKeyArray, hmm: IndividualHMM, obs: Numbers, *, num_particles: int = 1024
) -> ParticleResult:
    """Proposals see the current observation. The likelihood estimate is unbiased, but noisy."""
    return _run(rng_key, hmm, obs, num_particles, np.zeros(hmm.num_individuals, int))


def block_particle_filter(
    rng_key: PRNGKeyArray,
    hmm: IndividualHMM,
    obs: Numbers,
    *,
    num_particles: int = 1024,
    blocks: GroupLabels | None = None,
) -> ParticleResult:
    """The auxiliary filter with each block, by default each individual, resampled alone. Biased."""
    return _run(rng_key, hmm, obs, num_particles, blocks)


def lookahead_particle_filter(
    rng_key: PRNGKeyArray,
    hmm: IndividualHMM,
    obs: Numbers,
    *,
    num_particles: int = 1024,
    horizon: int = 10,
) -> ParticleResult:
    """Proposals also see the next `horizon` rows (Rimella, Jewell and Fearnhead). Unbiased."""
    horizon = positive_int("horizon", horizon, minimum=0)
    everyone = np.zeros(hmm.num_individuals, int)
    return _run(rng_key, hmm, obs, num_particles, everyone, horizon, resample_first=True)


def _run(
    rng_key: PRNGKeyArray,
    hmm: IndividualHMM,
    obs: Numbers,
    count: int,
    blocks: GroupLabels | None,
    horizon: int = 0,
    resample_first: bool = False,
) -> ParticleResult:
    """By default particles are resampled after they move, as in the paper's two APFs."""
    likelihood = likelihood_of(SimBaCLFactor(hmm, simulation="mean_field", log_space=True))
    if likelihood.process.has_memory:
        raise ValueError(
            "A particle here holds states alone, so it cannot follow stays, profiles, emissions by "
            "age, reports on entry or introductions. For such a model's posterior use infer."
        )
    values, partition = (
        checked_observations(hmm, obs),
        make_partition(blocks, None, hmm.num_individuals),
    )
    emissions, offset = likelihood.emissions(values)
    logs = jnp.stack(emissions, axis=1)
    ahead = guide(likelihood, values, jnp.exp(logs), horizon)
    sizes = positive_int("num_particles", count), len(partition.sizes)
    increments, effective = jax.device_get(
        _filter(rng_key, hmm, logs, ahead, partition.block_of, *sizes, resample_first)
    )
    failed = np.flatnonzero(~np.isfinite(increments))
    if not failed.size:
        return ParticleResult(
            float(increments.sum(dtype=float) + offset.sum().item()), effective, None
        )
    row = int(failed[0])
    time = labels_of(hmm, obs).times.astype(str)[row]
    if np.isnan(increments[row]):
        raise ValueError(
            f"A rate or probability is invalid in the step to time {time}: hmm.simulate names it."
        )
    warnings.warn(
        f"The filter collapsed at time {time}: none of {count} particles can explain the data. "
        "Use lookahead_particle_filter with a longer horizon, or more particles.",
        RuntimeWarning,
        stacklevel=3,
    )
    return ParticleResult(-np.inf, np.where(np.arange(len(effective)) < row, effective, 0), row)


@functools.partial(jax.jit, static_argnames=("count", "num_blocks", "resample_first"))
def _filter(
    rng_key: PRNGKeyArray,
    hmm: IndividualHMM,
    log_emissions: Table,
    ahead: Table,
    block_of: Int[Array, " individuals"],
    count: int,
    num_blocks: int,
    resample_first: bool,
) -> tuple[Float[Array, " times"], Float[Array, " times"]]:
    num_times, num_states, size = log_emissions.shape
    keys = jax.random.split(rng_key, num_times + 1)
    individuals = individual_words(key_words(keys[-1]), size)

    def advance(
        predicted: Array, owed: PyTree, t: ArrayLike
    ) -> tuple[Particles, tuple[Array, Array]]:
        """Weigh, resample and propose. `owed` is the guide's credit from the row before."""
        seed_key, resample_key = jax.random.split(keys[t])
        logs = jnp.log(predicted) + (log_emissions[t] + jnp.log(ahead[t]))[:, None]
        total = log_sum(logs)
        weights = total - jnp.log(owed)
        if num_blocks == 1:
            weights = weights.sum(axis=1, keepdims=True)
        else:
            weights = jax.ops.segment_sum(weights.T, block_of, num_blocks).T
        shares = jax.nn.softmax(weights, axis=0)
        parents = _resample(resample_key, shares)

        def inherited(values: Particles) -> Particles:
            if num_blocks == 1:
                return values[parents[:, 0]]
            # A loop keeps XLA from fusing the proposal into the gather, which is far slower.
            return jax.lax.map(lambda row: values[row[block_of], jnp.arange(size)], parents)

        seeds = jax.random.bits(seed_key, (count, 2), jnp.uint32)
        uniforms = jax.vmap(lambda seed: Noise(individuals, seed).uniform())(seeds)
        # A cut is 1 if no later state is possible, so that rounding leaves nothing to those.
        *sums, whole = itertools.accumulate(jnp.exp(logs - total))
        cuts = [jnp.where(each == whole, 1.0, each / whole) for each in sums]
        # The weights do not depend on the proposals, so each offspring can have its own.
        cuts = list(map(inherited, cuts)) if resample_first else cuts
        proposed = sum((uniforms >= cut for cut in cuts), jnp.zeros((count, size)))
        increment = (log_sum(weights) - np.log(count)).sum()
        survivors = proposed if resample_first else inherited(proposed)
        return survivors, (increment, 1 / (shares**2).sum(axis=0).max())

    def step(particles: Particles, t: Array) -> tuple[Particles, tuple[Array, Array]]:
        def predict(states: Array) -> Array:
            occupancy = one_hot(states, num_states)
            return jnp.stack(
                propagate(process_of(hmm).dynamics.law(t, occupancy, one_hot=True), occupancy)
            )

        owed = sum(share * ahead[t, k] for k, share in enumerate(one_hot(particles, num_states)))
        return advance(jax.vmap(predict, out_axes=1)(particles), owed, t + 1)

    start = jnp.broadcast_to(jnp.stack(process_of(hmm).initial)[:, None], (num_states, count, size))
    particles, first = advance(start, 1.0, 0)
    later = jax.lax.scan(step, particles, jnp.arange(num_times - 1, dtype=jnp.int32))[1]
    return jnp.append(first[0], later[0]), jnp.append(first[1], later[1])


def _resample(
    rng_key: PRNGKeyArray, shares: Float[Array, "particles blocks"]
) -> Int[Array, "particles blocks"]:
    """Systematic resampling. Each block starts at a random place, so blocks are paired anew."""
    count, num_blocks = shares.shape
    offset_key, turn_key = jax.random.split(rng_key)
    cumulative = _running_sum(shares)
    offsets = jax.random.uniform(offset_key, (num_blocks,), maxval=0.999)
    ends = jnp.floor(cumulative / cumulative[-1] * count + offsets).astype(jnp.int32)
    # A slot's parent is the number of particles whose offspring end at or before it.
    ended = jnp.zeros((count + 1, num_blocks), jnp.int32).at[ends, jnp.arange(num_blocks)].add(1)
    parents = jnp.minimum(_running_sum(ended[:-1]), count - 1)
    turned = (
        jnp.arange(count)[:, None] + jax.random.randint(turn_key, (num_blocks,), 0, count)
    ) % count
    return jnp.take_along_axis(parents, turned, axis=0)


def _running_sum(rows: Array) -> Array:
    """On the CPU this is many times faster than `cumsum` along the first axis."""
    return jax.lax.scan(lambda total, row: (total + row,) * 2, jnp.zeros_like(rows[0]), rows)[1]
