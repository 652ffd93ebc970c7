"""The sampler against enumeration, on models drawn at random. It meets whichever sweeper is chosen.

For a longer run: PYTHONPATH=tests python tests/paths/test_random_models.py FIRST_SEED END_SEED
"""

import sys

import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
import pytest
from numpy.testing import assert_allclose
from support.posterior import WIDE, gap, prepared, without_group_moves
from support.random_models import RandomModel

import numpyro_simba as simba
from numpyro_simba.paths import plan
from numpyro_simba.paths.chain import blank_paths, sweep_all
from numpyro_simba.paths.population import Relaxation

NUM_WARMUP, NUM_DRAWS, NUM_EXACT = 100, 3000, 40_000
QUICK, SLOW = (2,), (1, *range(3, 15))


def features(paths, num_states):
    """Each cell's state, whether its stay is old, and whether it agrees with the cells around."""
    states = paths % num_states
    found = [states[..., None] == np.arange(num_states), paths >= 2 * num_states]
    found += [states == np.roll(states, 1, axis) for axis in (1, 2)]
    return np.concatenate([each.reshape(len(paths), -1) for each in found], axis=1)


def check(seed):
    """An exact move of a whole group would hide the faults of the sweep before it. So some draws
    go without, and make three sweeps from each of many exact draws, since they might not mix."""
    drawn = RandomModel(seed)
    is_bare, is_wide = drawn.rng.random(2) < 0.4

    def model():
        beta = jnp.exp(numpyro.sample("log_beta", dist.Normal()))
        simba.SimBaCLFactor(drawn.hmm(beta)).factor("y", drawn.y)

    with pytest.MonkeyPatch.context() as patch:
        for name, limit in WIDE.items() if is_wide else ():
            patch.setattr(plan, name, limit)
        target = prepared(model)[1]
    target, z = without_group_moves(target) if is_bare else target, jnp.zeros(1)
    (blank,), tunings = blank_paths(target, z)
    masses = drawn.masses(1.0)
    numbers = drawn.draws(masses, NUM_EXACT)
    exact = drawn.paths(numbers).astype(blank.dtype)

    density = jax.jit(lambda z, paths: target.log_density(z, (paths,)))
    found = np.array([[density(z + shift, paths) for paths in exact[:20]] for shift in (0, 0.5)])
    logs = np.log([masses[numbers][:20], drawn.masses(np.exp(0.5))[numbers][:20]])
    assert_allclose(found, logs + dist.Normal().log_prob(np.c_[[0, 0.5]]), atol=2e-3)

    paths, draws = (exact[0],), []
    for i, key in enumerate(jax.random.split(jax.random.key(seed), NUM_WARMUP + 3 * NUM_DRAWS)):
        paths = (exact[i],) if is_bare and i % 3 == 0 else paths
        paths, tuned, _ = sweep_all(key, target, z, paths, tunings, Relaxation())
        tunings = tuned if i < NUM_WARMUP else tunings
        if i >= NUM_WARMUP and i % 3 == 2:
            draws.append(np.asarray(paths[0]))
    assert np.isfinite([density(z, paths) for paths in draws[::10]]).all()
    expected, seen = features(exact, drawn.K).mean(axis=0), features(np.array(draws), drawn.K)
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
