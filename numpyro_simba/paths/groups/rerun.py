"""Run each part of the population forwards again from some row, by the model's own law.

The law then cancels from the Metropolis-Hastings ratio, which leaves that of the data's
likelihoods. So whatever follows a part's last observation is drawn exactly.
"""

import jax
import jax.numpy as jnp
from jaxtyping import Array, Int, PRNGKeyArray, PyTree

from numpyro_simba._tracing.records import AnyArray, record
from numpyro_simba.hmm.ages import history
from numpyro_simba.hmm.ages.memory import Snapshot
from numpyro_simba.hmm.uniforms import Noise, individual_words, key_words, row_seeds
from numpyro_simba.paths.parts import Parts
from numpyro_simba.paths.population import Population
from numpyro_simba.paths.steps import LOG_ZERO, Paths


@record
class Rerun:
    """A `GroupMove`.

    Attributes:
        units: The parts that never meet.
        num_seen: For each, the number of rows up to its last observation.
    """

    units: Parts
    num_seen: Int[AnyArray, " parts"]

    def __call__(self, rng_key: PRNGKeyArray, population: Population, paths: Paths) -> Paths:
        (size, num_times), words = paths.shape, key_words(rng_key)
        seeds = row_seeds(words, jnp.zeros((), jnp.uint32), num_times + 1)
        noise = Noise(individual_words(words, size), seeds)
        own = Noise(noise.individuals[: self.units.count], seeds[-1])
        # A third start after the data, a third from nothing, and the rest anywhere between.
        share = jnp.clip(3 * own.uniform() - 1, 0, 1)
        num_kept = jnp.round(share * self.num_seen)[self.units.labels]
        proposed = _run_on(noise._replace(seed=seeds[:-1]), population, paths, num_kept)
        new, old = (jnp.maximum(population.log_emissions(x), LOG_ZERO) for x in (proposed, paths))
        kept = jnp.log(own.uniform(1)) < self.units.totals((new - old).sum(axis=1))
        return jnp.where(kept[self.units.labels, None], proposed, paths)


def _run_on(noise: Noise, population: Population, paths: Paths, num_kept: Array) -> Paths:
    """`noise` has a seed for each row."""
    memory, old = population.memory, paths.T.astype(jnp.int32)

    def step(now: Snapshot, inputs: PyTree) -> tuple[Snapshot, Array]:
        t, seed, was = inputs
        law = history.rate_law(memory, t, now)
        drawn = history.draw_step(memory, noise._replace(seed=seed), t, now, law)
        codes = jnp.where(t + 1 < num_kept, was, memory.codes(drawn))
        return history.advance(memory, t, now, codes), codes

    initial = tuple(jnp.exp(population.initial))
    fresh = history.draw_first(memory, noise._replace(seed=noise.seed[0]), initial)
    first = jnp.where(num_kept > 0, old[0], memory.codes(fresh))
    inputs = jnp.arange(len(old) - 1, dtype=jnp.int32), noise.seed[1:], old[1:]
    later = jax.lax.scan(step, history.begin(memory, first), inputs)[1]
    return jnp.concatenate([first[None], later]).T.astype(paths.dtype)
