"""What the recursion knows beyond the likelihood: state probabilities, and its own spread."""

import functools

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, PRNGKeyArray, PyTree

from numpyro_simba.hmm.ages.history import Snapshot
from numpyro_simba.hmm.draws import Noise, Occupancy, individual_words, key_words
from numpyro_simba.hmm.observation.families import safe_log
from numpyro_simba.likelihood import recursion
from numpyro_simba.likelihood.average import fold, log_mean_likelihood
from numpyro_simba.likelihood.beliefs import log_sum
from numpyro_simba.likelihood.likelihood import Likelihood, Observations
from numpyro_simba.likelihood.recursion import Recursion, over_chunk

StateProbabilities = Float[Array, "times individuals states"]


@functools.partial(jax.jit, static_argnames="last_only")
def filtered(
    likelihood: Likelihood, obs: Observations, rng_key: PRNGKeyArray, last_only: bool = False
) -> tuple[StateProbabilities, Float[Array, "times blocks"]]:
    """State probabilities given each block's data so far, and the log evidence up to a constant."""
    problem = likelihood.problem(likelihood.emissions(obs)[0], rng_key)

    def add(problem: recursion.Problem, total: PyTree, simulations: Array, real: Array) -> PyTree:
        run = Recursion.of(problem).run

        def report(carry: recursion.Carry) -> tuple[Array, Array]:
            evidence = recursion.log_evidence(problem, carry)
            shares = jnp.stack(recursion.marginals(problem, carry.beliefs))
            return safe_log(shares) + evidence[problem.layout.block_of], evidence[None]

        def history(simulation: Array) -> PyTree:
            if not last_only:
                return run(simulation, report=report)[1]
            return [each[None] for each in report(run(simulation)[0])]

        reports = over_chunk(history, simulations)
        masked = (jnp.where(real[:, None, None, None], each, -jnp.inf) for each in reports)
        return tuple(
            log_sum(jnp.concatenate([old[None], new]))
            for old, new in zip(total, masked, strict=True)
        )

    num_times, size = likelihood.process.grid
    shapes = (len(problem.initial), size), (1, problem.layout.num_blocks)
    start = tuple(jnp.full((1 if last_only else num_times, *s), -jnp.inf, float) for s in shapes)
    chunk = likelihood.schedule.gradient_chunk
    joint, evidence = map(log_sum, fold(problem.options, problem, chunk, add, lambda _: start))
    return jax.nn.softmax(joint, axis=1).transpose(0, 2, 1), evidence[:, 0]


@jax.jit
def smoothed(
    likelihood: Likelihood, obs: Observations, rng_key: PRNGKeyArray
) -> StateProbabilities:
    """A state's posterior probability is the derivative in the log of its emission term."""
    emissions = likelihood.emissions(obs)[0]

    def log_prob(emissions: list[Array]) -> Array:
        problem = likelihood.problem(emissions, rng_key, hold_others=True)
        return log_mean_likelihood(problem, likelihood.schedule).sum()

    process = likelihood.process
    count, slopes = len(process.initial), jax.grad(log_prob)(emissions)
    shares = jnp.stack(slopes[:count], axis=-1)
    if process.has_entries:
        shares += jnp.stack(slopes[count : 2 * count], axis=-1)
    if not likelihood.log_space:
        shares *= jnp.stack(emissions, axis=-1)
    return shares / shares.sum(axis=-1, keepdims=True)


@jax.jit
def last_snapshot(
    likelihood: Likelihood, obs: Observations, rng_key: PRNGKeyArray, draw_key: PRNGKeyArray
) -> Snapshot:
    """For a model with a memory, each individual drawn from their own filter at the last row."""
    problem = likelihood.problem(likelihood.emissions(obs)[0], rng_key)
    assert problem.ages is not None

    def add(total: Array, simulation: Array) -> tuple[Array, None]:
        (belief,) = Recursion.of(problem).run(simulation)[0].beliefs
        return jnp.logaddexp(total, belief.by_class + belief.offset), None

    (num_times, size), words = likelihood.process.grid, key_words(draw_key)
    nothing = jnp.full((len(problem.ages.classes), size), -jnp.inf, float)
    logs = jax.lax.scan(add, nothing, jnp.arange(likelihood.options.num_simulations))[0]
    noise = Noise(individual_words(words, size), words[1:3])
    return problem.ages.draw(noise, jnp.int32(num_times - 1), logs)


@jax.jit
def by_simulation(
    likelihood: Likelihood, obs: Observations, rng_key: PRNGKeyArray
) -> Float[Array, "simulations blocks"]:
    """Each simulation's log likelihoods, up to a constant for each block."""
    problem = likelihood.problem(likelihood.emissions(obs)[0], rng_key)
    return jax.lax.map(
        lambda simulation: Recursion.of(problem).log_likelihoods(simulation, None),
        jnp.arange(likelihood.options.num_simulations),
        batch_size=min(likelihood.schedule.value_chunk, likelihood.options.num_simulations),
    )


@jax.jit
def one_history(
    likelihood: Likelihood, obs: Observations, rng_key: PRNGKeyArray, simulation: int
) -> tuple[Occupancy, Float[Array, "times blocks"]]:
    """The others' states and the log evidence at every row of one simulation."""
    problem = likelihood.problem(likelihood.emissions(obs)[0], rng_key)

    def report(carry: recursion.Carry) -> tuple[Occupancy, Array]:
        return recursion.occupancy(problem, carry), recursion.log_evidence(problem, carry)

    return Recursion.of(problem).run(jnp.asarray(simulation), report=report)[1]
