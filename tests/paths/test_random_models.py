"""The sampler against enumeration, on models drawn at random.

For a longer run, also with NUMBA_BOUNDSCHECK=1:
    PYTHONPATH=tests python tests/paths/test_random_models.py FIRST_SEED END_SEED
"""

import sys
from unittest import mock

import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
import pytest
from numpy.testing import assert_allclose
from support.posterior import gap, prepared, without_group_moves
from support.random_models import RandomModel

import numpyro_simba as simba
from numpyro_simba.paths import sweeper
from numpyro_simba.paths.chain import blank_paths, sweep_all
from numpyro_simba.paths.hmc import select
from numpyro_simba.paths.sweeper import Relaxation

NUM_WARMUP, NUM_DRAWS, NUM_EXACT = 100, 3000, 40_000
QUICK, SLOW = (1, 2), range(3, 15)


def features(paths, num_states):
    """Each cell's state, whether its stay is old, and whether it agrees with the cells around."""
    states = paths % num_states
    found = [states[..., None] == np.arange(num_states), paths >= 2 * num_states]
    found += [states == np.roll(states, 1, axis) for axis in (1, 2)]
    return np.concatenate([each.reshape(len(paths), -1) for each in found], axis=1)


@jax.jit
def run(target, z, keys, starts, restarts):
    """The paths after each sweep. Where `restarts` says so, it begins from the next of `starts`."""

    def step(carry, inputs):
        (paths, tunings), (i, key, start, is_fresh) = carry, inputs
        paths = jnp.where(is_fresh, start, paths)
        (paths,), tuned, share = sweep_all(key, target, z, (paths,), tunings, Relaxation())
        return (paths, select(i < NUM_WARMUP, tuned, tunings)), (paths, share)

    inputs = jnp.arange(len(keys)), keys, starts, restarts
    return jax.lax.scan(step, (starts[0], blank_paths(target, z)[1]), inputs)[1]


def check(seed):
    """An exact move of a whole group would hide the faults of the sweep before it. So some draws
    go without, and make three sweeps from each of many exact draws, since they might not mix.
    Nor might a chain under huge hazards. Every fourth model is in double precision. Blank
    paths are spared their visits, as in a large population."""
    with jax.enable_x64(seed % 4 == 2), mock.patch.object(sweeper, "_FREE_VISITS", 0):
        compare(RandomModel(seed), seed)


def compare(drawn, seed):
    is_bare = drawn.rng.random() < 0.4

    def model():
        beta = jnp.exp(numpyro.sample("log_beta", dist.Normal()))
        simba.SimBaCLFactor(drawn.hmm(beta)).factor("y", drawn.y)

    target = prepared(model)[1]
    target, z = without_group_moves(target) if is_bare else target, jnp.zeros(1)
    masses = drawn.masses(1.0)
    numbers = drawn.draws(masses, NUM_EXACT)
    exact = drawn.paths(numbers).astype(jax.eval_shape(blank_paths, target, z)[0][0].dtype)

    density = jax.jit(jax.value_and_grad(lambda z, paths: target.log_density(z, (paths,))))
    found = np.array([[density(z + shift, paths)[0] for paths in exact[:20]] for shift in (0, 0.5)])
    logs = np.log([drawn.masses(np.exp(x))[numbers][:20] for x in (0, 0.5, 1e-4, -1e-4)])
    assert_allclose(found, logs[:2] + dist.Normal().log_prob(np.c_[[0, 0.5]]), atol=2e-3)
    slopes = [density(z, paths)[1][0] for paths in exact[:20]]
    assert_allclose(slopes, (logs[2] - logs[3]) / 2e-4, rtol=2e-3, atol=2e-3)

    steps = np.arange(NUM_WARMUP + 3 * NUM_DRAWS)
    restarts = (steps % 3 == 0) & (is_bare or drawn.strength > 1)
    keys = jax.random.split(jax.random.key(seed), len(steps))
    draws, shares = jax.device_get(run(target, z, keys, exact[steps], restarts))
    draws = draws[(steps >= NUM_WARMUP) & (steps % 3 == 2)]
    assert np.isfinite([density(z, paths)[0] for paths in draws[::10]]).all()
    if drawn.form == "affine" and not (drawn.is_per_head or drawn.haste):
        assert shares.mean() > 0.99, drawn
    expected, seen = features(exact, drawn.K).mean(axis=0), features(draws, drawn.K)
    is_common = (expected > 0.02) & (expected < 0.98)
    assert abs(seen.mean(axis=0) - expected).max() < 0.15, drawn
    assert gap(seen[:, is_common], expected[is_common]).max(initial=0) < 4.8, drawn


@pytest.mark.parametrize("seed", [*QUICK, *(pytest.param(s, marks=pytest.mark.slow) for s in SLOW)])
def test_density_and_paths_follow_the_enumerated_posterior(seed):
    check(seed)


if __name__ == "__main__":
    for number in range(int(sys.argv[1]), int(sys.argv[2])):
        print("Seed", number, flush=True)
        check(number)
        jax.clear_caches()
