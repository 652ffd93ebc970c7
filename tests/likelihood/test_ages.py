"""The filter over age classes against enumeration."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose
from support.ages import Design

import numpyro_simba as simba
from numpyro_simba.factor.distribution import likelihood_of
from numpyro_simba.likelihood import filtered_states

KEY = jax.random.key(0)
FEATURES = ("stay", "fork", "second", "cut", "start", "present", "profile", "own", "titre", "entry")


def drawn(seed, *always, **options):
    rng = np.random.default_rng(seed)
    design = Design(
        " ".join([*always, *(f for f in FEATURES if rng.random() < 0.55)]), seed=seed, **options
    )
    y = np.array(design.hmm().simulate(jax.random.key(seed)).observations)
    y[rng.random(y.shape) < 0.25] = np.nan
    return design, y


def by_individual(hmm, y, **options):
    return likelihood_of(simba.SimBaCLFactor(hmm, **options)).block_log_prob(y, KEY)


def seeds(quick, slow):
    return [*range(quick), *(pytest.param(s, marks=pytest.mark.slow) for s in range(quick, slow))]


@pytest.mark.parametrize("seed", seeds(1, 7))
def test_mean_field_and_its_gradient_follow_the_listed_filters(seed):
    design, y = drawn(seed, size=3, num_times=5)

    def log_prob(theta):
        logs = by_individual(design.hmm(theta), y, simulation="mean_field")
        return logs.sum(), logs

    gradient, logs = jax.jit(jax.grad(log_prob, has_aux=True))(jnp.asarray(design.theta))
    assert_allclose(logs, design.mean_field(y), atol=2e-4)
    direction, ends = np.random.default_rng(seed).normal(size=4), []
    for step in (1e-4, -1e-4):
        moved = drawn(seed, size=3, num_times=5)[0]
        moved.theta += step * direction
        ends.append(moved.mean_field(y).sum())
    assert gradient @ direction == pytest.approx((ends[0] - ends[1]) / 2e-4, abs=5e-3)


@pytest.mark.slow
@pytest.mark.parametrize("simulation", ["unconditional", "conditional"])
@pytest.mark.parametrize("seed", range(2))
def test_the_simulations_converge_to_their_listed_means(seed, simulation):
    design, y = drawn(seed + 20, "stay", num_times=3)
    found = by_individual(design.hmm(), y, simulation=simulation, num_simulations=8000)
    assert_allclose(found, getattr(design, simulation)(y), atol=0.03)


@pytest.mark.slow
@pytest.mark.parametrize("seed", range(4))
def test_one_individual_with_an_introduction_has_the_exact_likelihood_and_states(seed):
    design = Design(
        ["introduce stay entry titre", "introduce start second fork stay"][seed % 2], 1, 5, seed
    )
    y = np.array(design.hmm().simulate(jax.random.key(seed)).observations)
    y[1::2] = np.nan
    likelihood = likelihood_of(simba.SimBaCLFactor(design.hmm(), simulation="mean_field"))
    total = design.exact(y)
    assert likelihood.block_log_prob(y, KEY).sum() == pytest.approx(total, abs=2e-4)
    with np.errstate(divide="ignore"):
        logs = [design.exact(y, lambda t, x, k=k: t != 3 or x[0].state == k) for k in range(3)]
    assert_allclose(
        filtered_states.smoothed(likelihood, y, KEY)[3, 0], np.exp(logs - total), atol=1e-4
    )


@pytest.mark.parametrize(
    ("options", "reason"),
    [
        ({"blocks": [0, 0]}, "a block of 2 would need"),
        ({"feedback": True}, "cannot take feedback"),
        ({"gradient": "gumbel"}, "cannot take gradient='gumbel'"),
    ],
)
def test_what_cannot_follow_ages_is_refused_with_the_reason(options, reason):
    with pytest.raises(ValueError, match=reason):
        simba.SimBaCLFactor(Design("stay").hmm(), **options)


def test_the_particle_filters_refuse_ages():
    with pytest.raises(ValueError, match="holds states alone"):
        simba.baselines.auxiliary_particle_filter(KEY, Design("stay").hmm(), np.zeros((4, 2, 2)))
