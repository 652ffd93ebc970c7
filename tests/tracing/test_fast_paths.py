"""The usual models take their fast paths, which a new JAX could switch off by renaming a primitive.

Without them the answers must stay the same.
"""

import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
import pytest
from numpy.testing import assert_allclose
from support.chains import sis
from support.posterior import prepared

import numpyro_simba as simba
from benchmarks import calibration_ages, special_paths
from benchmarks import paper_models as paper
from examples import abakaliki_smallpox
from numpyro_simba._tracing import elementwise
from numpyro_simba._tracing.elementwise import is_affine
from numpyro_simba.hmm.mixing import spatial
from numpyro_simba.hmm.model import process_of
from numpyro_simba.likelihood.scores import ScorePass

KEY = jax.random.key(0)
COORDS = np.random.default_rng(0).uniform(0, 10, (30, 2))


def recorded(monkeypatch, owner, name):
    results, function = [], getattr(owner, name)
    monkeypatch.setattr(owner, name, lambda *args: results.append(function(*args)) or results[-1])
    return results


def farms(y):
    psi = numpyro.sample("psi", dist.LogNormal())
    shared = {"tau": 1.0, "delta": 1.0, "zeta": 1.0, "xi": 1.0, "chi": 0.5, "gamma": 0.2}
    hmm = simba.models.sinr(*COORDS.T, COORDS, num_times=len(y), psi=psi, cutoff=3.0, **shared)
    simba.SimBaCLFactor(hmm).factor("y", y)


def carriage(y):
    mixing = simba.Groups(np.arange(y.shape[1]) // 3)
    hmm = sis(y.shape, numpyro.sample("beta", dist.LogNormal()), mixing=mixing)
    simba.SimBaCLFactor(hmm).factor("y", y)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("model", "load"),
    [
        (abakaliki_smallpox.model, abakaliki_smallpox.load),
        (calibration_ages.household_model, lambda: [np.full((40, 144, 2), np.nan)]),
        (farms, lambda: [np.full((5, 30), np.nan)]),
        (carriage, lambda: [np.full((5, 30), np.nan)]),
    ],
    ids=["sir", "households", "farms", "carriage"],
)
def test_the_sampler_finds_the_form_of_the_usual_models(model, load):
    (sweeper,) = prepared(model, *load())[1].sweepers
    assert sweeper.tabulation.is_affine
    assert sweeper.is_separable


@pytest.mark.parametrize("params", [paper.SIS, paper.SEIR], ids=["sis", "seir"])
def test_the_papers_models_are_affine_and_differentiated_in_one_pass(params, monkeypatch):
    covariates, passes = paper.draw_covariates(0, 17), recorded(monkeypatch, ScorePass, "of")

    def value(slopes):
        hmm = paper.build(covariates, 4, params | {"beta_lambda": slopes})
        moves = process_of(hmm).dynamics.transitions
        assert all(is_affine(move.function, len(move.reads)) for move in moves)
        return simba.SimBaCLFactor(hmm, rng_key=KEY).log_prob(np.full((4, 17), -1.0))

    jax.eval_shape(jax.grad(value), jnp.zeros(2))
    assert passes
    assert None not in passes


def test_a_kernel_is_differentiated_by_its_slopes(monkeypatch):
    slopes = recorded(monkeypatch, spatial, "slopes_of")
    total = lambda psi: simba.Spatial(COORDS, lambda d: jnp.exp(-d / psi), 3.0).total(jnp.ones(30))  # noqa: E731
    jax.eval_shape(total, 1.0)
    assert list(map(len, slopes)) == [1]


@pytest.mark.slow
def test_unknown_primitives_cost_only_time(monkeypatch):
    y = np.asarray(sis((4, 6)).simulate(KEY).observations)

    def results():
        jax.clear_caches()
        options = {"rng_key": KEY, "num_simulations": 3, "blocks": np.arange(6) // 2}
        value = lambda beta: simba.SimBaCLFactor(sis(y.shape, beta), **options).log_prob(y)  # noqa: E731
        space, target = prepared(carriage, y)
        paths = (y.T.astype(np.int8),)
        density = jax.jit(target.log_density)(jnp.asarray(space.point, float), paths)
        return [*jax.jit(jax.value_and_grad(value))(0.8), density], target.sweepers[0]

    expected, fast = results()
    monkeypatch.setattr(elementwise, "ELEMENTWISE", frozenset())
    found, slow = results()
    jax.clear_caches()
    assert jax.tree.structure(fast) != jax.tree.structure(slow)
    assert_allclose(found, expected, rtol=1e-4)


@pytest.mark.slow
@pytest.mark.parametrize("name", sorted(special_paths.PATHS.keys() - {"large_blocks"}))
def test_a_special_path_changes_no_answer(name):
    """Large blocks take a minute to compile when unrolled, and have enumeration to check them."""
    taken, avoided, args = special_paths.both_ways(name)
    assert taken.as_text() != avoided.as_text()
    assert_allclose(taken.compile()(*args), avoided.compile()(*args), rtol=2e-3, atol=0.01)
