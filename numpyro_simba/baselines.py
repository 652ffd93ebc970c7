"""The full likelihood, to check the composite one against.

It is found exactly, or by particle filters that propose each individual's state in the light of
their own data.
"""

import functools
import itertools
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int, PRNGKeyArray

from numpyro_simba._reporting import warn
from numpyro_simba._tracing.records import AnyArray, record, static
from numpyro_simba.factor.distribution import SimBaCLFactor, likelihood_of
from numpyro_simba.hmm import draws
from numpyro_simba.hmm.ages.history import prepended
from numpyro_simba.hmm.arguments import GroupLabels, Numbers
from numpyro_simba.hmm.checks import positive_int
from numpyro_simba.hmm.draws import Law, Noise, Occupancy, Words
from numpyro_simba.hmm.model import IndividualHMM, process_of
from numpyro_simba.hmm.transitions.dynamics import Dynamics
from numpyro_simba.likelihood import filtered_states
from numpyro_simba.likelihood.beliefs import log_sum
from numpyro_simba.likelihood.likelihood import Likelihood, Observations
from numpyro_simba.likelihood.observations import labels_of, shaped_observations, supported
from numpyro_simba.likelihood.options import make_partition

__all__ = [
    "ParticleResult",
    "auxiliary_particle_filter",
    "block_particle_filter",
    "exact_log_likelihood",
    "lookahead_particle_filter",
]

Particles = Float[Array, "particles individuals"]
ByState = Float[Array, "times states individuals"]

# The guide only shapes the proposal. Keeping it above 0 keeps the estimate unbiased.
_LEAST = 1e-20


def exact_log_likelihood(hmm: IndividualHMM, obs: Numbers) -> Float[Array, ""]:
    """The exact, differentiable log likelihood. A step costs K^(2N), so N must be small."""
    try:
        factor = SimBaCLFactor(hmm, blocks=np.zeros(hmm.num_individuals, int))
    except MemoryError:
        size, num_states = hmm.num_individuals, len(process_of(hmm).initial)
        raise MemoryError(
            f"{size} individuals have {num_states}^{size} joint "
            "states, too many for the exact algorithm. Use lookahead_particle_filter."
        ) from None
    return factor.log_prob(obs)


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
    labels, partition = labels_of(hmm, obs), make_partition(blocks, None, hmm.num_individuals)
    values = supported(hmm, shaped_observations(hmm, obs), labels)
    emissions, offset = likelihood.emissions(values)
    logs, keys = jnp.stack(emissions, axis=1), jax.random.split(rng_key, hmm.num_times + 1)
    guided = _GuidedFilter(
        likelihood.process.dynamics,
        keys,
        draws.individual_words(draws.key_words(keys[-1]), hmm.num_individuals),
        logs,
        _guide(likelihood, values, jnp.exp(logs), horizon),
        partition.block_of,
        positive_int("num_particles", count),
        len(partition.sizes),
        resample_first,
    )
    increments, effective = jax.device_get(guided.run(likelihood.process.initial))
    failed = np.flatnonzero(~np.isfinite(increments))
    if not failed.size:
        total = increments.sum(dtype=float) + offset.sum().item()
        return ParticleResult(float(total), effective, None)
    row = int(failed[0])
    time = labels.times.astype(str)[row]
    if np.isnan(increments[row]):
        raise ValueError(
            f"A rate or probability is invalid in the step to time {time}: hmm.simulate names it."
        )
    warn(
        f"The filter collapsed at time {time}: none of {count} particles can explain the data. "
        "Use lookahead_particle_filter with a longer horizon, or more particles.",
        RuntimeWarning,
    )
    return ParticleResult(-np.inf, np.where(np.arange(len(effective)) < row, effective, 0), row)


@record
class _GuidedFilter:
    """Proposes state k for an individual in proportion to p(k) g_t(k) a_t(k).

    Here p is the transition, g the emission and a the guide `ahead`. A block's weight is the
    product over its members of sum_k p(k) g_t(k) a_t(k) / a_{t-1}(their last state).
    """

    dynamics: Dynamics
    keys: PRNGKeyArray
    individuals: Words
    log_emissions: ByState
    ahead: ByState
    block_of: Int[AnyArray, " individuals"]
    count: int = static()
    num_blocks: int = static()
    resample_first: bool = static()

    @jax.jit
    def run(self, initial: Occupancy) -> tuple[Float[Array, " times"], Float[Array, " times"]]:
        """By row, the log of the mean weight and the effective number of particles."""
        start = jnp.stack(initial)[:, None].repeat(self.count, axis=1)
        particles, first = self.advance(start, 1.0, 0)
        rows = jnp.arange(len(self.ahead) - 1, dtype=jnp.int32)
        return prepended(first, jax.lax.scan(self.step, particles, rows)[1])

    def step(self, particles: Particles, t: Array) -> tuple[Particles, tuple[Array, Array]]:
        shares = draws.one_hot(particles, self.ahead.shape[1])
        owed = sum(share * self.ahead[t, k] for k, share in enumerate(shares))
        return self.advance(jax.vmap(self._predict, (0, None), 1)(particles, t), owed, t + 1)

    def advance(
        self, predicted: Array, owed: Array | float, t: Array | int
    ) -> tuple[Particles, tuple[Array, Array]]:
        """Weigh, resample and propose. `owed` is the guide's credit from the row before."""
        seed_key, resample_key = jax.random.split(self.keys[t])
        logs = jnp.log(predicted) + (self.log_emissions[t] + jnp.log(self.ahead[t]))[:, None]
        total = log_sum(logs)
        weights = self._by_block(total - jnp.log(owed))
        shares = jax.nn.softmax(weights, axis=0)
        parents = _resample(resample_key, shares)
        survivors = self._propose(seed_key, jnp.exp(logs - total), parents)
        increment = (log_sum(weights) - np.log(len(weights))).sum()
        return survivors, (increment, 1 / (shares**2).sum(axis=0).max())

    def _predict(self, states: Array, t: Array) -> Float[Array, "states individuals"]:
        occupancy = draws.one_hot(states, self.ahead.shape[1])
        return jnp.stack(draws.propagate(self.dynamics.law(t, occupancy, one_hot=True), occupancy))

    def _propose(self, rng_key: PRNGKeyArray, probabilities: Array, parents: Array) -> Particles:
        seeds = jax.random.bits(rng_key, (len(parents), 2), jnp.uint32)
        uniforms = jax.vmap(lambda seed: Noise(self.individuals, seed).uniform())(seeds)
        # A cut is 1 if no later state is possible, so that rounding leaves nothing to those.
        *sums, whole = itertools.accumulate(probabilities)
        cuts = [jnp.where(each == whole, 1.0, each / whole) for each in sums]
        if self.resample_first:
            # The weights do not depend on the proposals, so each offspring can have its own.
            cuts = [self._inherited(cut, parents) for cut in cuts]
        proposed = sum((uniforms >= cut for cut in cuts), jnp.zeros(whole.shape))
        return proposed if self.resample_first else self._inherited(proposed, parents)

    def _by_block(self, logs: Particles) -> Float[Array, "particles blocks"]:
        if self.num_blocks == 1:
            return logs.sum(axis=1, keepdims=True)
        return jax.ops.segment_sum(logs.T, self.block_of, self.num_blocks).T

    def _inherited(self, values: Particles, parents: Int[Array, "particles blocks"]) -> Particles:
        if self.num_blocks == 1:
            return values[parents[:, 0]]
        # A loop keeps XLA from fusing the proposal into the gather, which is far slower.
        everyone = jnp.arange(len(self.block_of))
        return jax.lax.map(lambda row: values[row[self.block_of], everyone], parents)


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
    turns = jax.random.randint(turn_key, (num_blocks,), 0, count)
    return jnp.take_along_axis(parents, (jnp.arange(count)[:, None] + turns) % count, axis=0)


def _running_sum(rows: Array) -> Array:
    """On the CPU this is many times faster than `cumsum` along the first axis."""
    return jax.lax.scan(lambda total, row: (total + row,) * 2, jnp.zeros_like(rows[0]), rows)[1]


@functools.partial(jax.jit, static_argnames="horizon")
def _guide(likelihood: Likelihood, obs: Observations, emissions: ByState, horizon: int) -> ByState:
    """A backward pass over `horizon` rows, under the pressures of the smoothed mean field."""
    num_times, num_states, size = emissions.shape
    if horizon == 0 or num_times == 1:
        return jnp.ones_like(emissions)
    # Impossible data leave NaN here. The filter then collapses there and says so.
    others = jnp.nan_to_num(filtered_states.smoothed(likelihood, obs, jax.random.key(0)))

    def matrix(t: Array) -> Float[Array, "states states individuals"]:
        law: Law = likelihood.process.dynamics.law(t, tuple(others[t].T), one_hot=False)
        rows = [[jnp.broadcast_to(row.get(j, 0.0), size) for j in range(num_states)] for row in law]
        return jnp.array(rows)

    matrices = jax.lax.map(matrix, jnp.arange(num_times - 1, dtype=jnp.int32))

    def one_row_further(_: int, messages: ByState) -> ByState:
        earlier = (matrices * (emissions * messages)[1:, None]).sum(axis=2)
        earlier = jnp.nan_to_num(earlier / earlier.max(axis=1, keepdims=True))
        return messages.at[:-1].set(jnp.maximum(earlier, _LEAST))

    return jax.lax.fori_loop(0, horizon, one_row_further, jnp.ones_like(emissions))
