"""The sampler against enumeration, on four strongly coupled individuals."""

import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
import pytest
from support.designs import MASK, design
from support.posterior import frequency_gaps, gap, path_masses, path_numbers, run_chain
from support.tiny import tiny

import numpyro_simba as simba
from numpyro_simba.hmm.mixing import contacts

Y = np.array([[np.nan, np.nan, 0, 1], [1, 0, np.nan, np.nan], [1, 1, 1, np.nan]])


def case(kind, *, quick=False, **options):
    name = " ".join([kind, *map(str, options.values())])
    return pytest.param(kind, options, id=name, marks=() if quick else pytest.mark.slow)


@pytest.mark.parametrize(
    ("kind", "options"),
    [
        *map(case, ["homogeneous", "weighted", "groups", "crossed", "nested"]),
        *map(case, ["dense", "spatial", "cutoff", "own"]),
        case("crossed", style="stacked"),
        case("sparse", num_states=3),
        case("sparse and homogeneous", quick=True, background=0.0),
        case("sparse and homogeneous", num_states=3),
        case("own", largest_listed=1),
        case("dense", style="kernel"),
        case("homogeneous", style="kernel"),
    ],
)
def test_paths_and_parameter_follow_the_enumerated_posterior(kind, options, monkeypatch):
    options = dict(options)
    if "largest_listed" in options:
        monkeypatch.setattr(contacts, "_LARGEST_PROBED", options.pop("largest_listed"))

    def model():
        beta = jnp.exp(numpyro.sample("log_beta", dist.Normal()))
        simba.SimBaCLFactor(tiny(kind, y=Y, beta=beta, **options)[0]).factor("y", Y)

    nodes, weights = np.polynomial.hermite_e.hermegauss(13)
    twins = [tiny(kind, y=Y, beta=np.exp(node), **options)[1]() for node in nodes]
    joint = np.array(
        [w * path_masses(twin).ravel() for w, twin in zip(weights, twins, strict=True)]
    )
    joint /= joint.sum()

    z, paths = run_chain(model, num_draws=2000)
    numbers = path_numbers(paths, twins[0].K)
    assert joint.sum(axis=0)[numbers].min() > 0
    assert frequency_gaps(numbers, joint.sum(axis=0)).max() < 4
    moments = joint.sum(axis=1) @ np.c_[nodes, nodes**2]
    assert gap(np.c_[z, z**2], moments).max() < 4


@pytest.mark.slow
@pytest.mark.parametrize(
    "features",
    [
        "present arrive wards weighted stages",
        "contacts continuous",
        "present stages continuous",
        "present wards",
    ],
)
def test_study_designs_follow_the_enumerated_posterior(features):
    hmm, y, twin = design(features)
    _, paths = run_chain(lambda: simba.SimBaCLFactor(hmm).factor("y", y), num_draws=2000)
    there = MASK | ("present" not in features)
    expected = twin().state_probabilities()[there][:, 1:]
    drawn = paths[:, there, None] == np.arange(1, 1 + expected.shape[-1])
    possible = expected > 0
    assert not drawn[:, ~possible].any()
    assert gap(drawn[:, possible], expected[possible]).max() < 4
