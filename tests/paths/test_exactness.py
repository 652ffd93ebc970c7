"""The sampler against enumeration, on four strongly coupled individuals."""

import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
import pytest
from support.designs import MASK, design
from support.posterior import WIDE, frequency_gaps, gap, path_masses, path_numbers, run_chain
from support.tiny import tiny

import numpyro_simba as simba
from numpyro_simba.paths import plan
from numpyro_simba.paths.blocks.sweeper import BlockProposals
from numpyro_simba.paths.gibbs.sweeper import GibbsSweeper

Y = np.array([[np.nan, np.nan, 0, 1], [1, 0, np.nan, np.nan], [1, 1, 1, np.nan]])
HOUSEHOLDS = WIDE | {"MOST_MATES": 2}
# These rates are not affine, so they get Gibbs sweeps only where there are many colours.
TALLIED = {"MOST_COLOURS": 0}


def case(kind, sweeper, limits=None, *, quick=False, **options):
    name = " ".join([kind, sweeper.__name__, *map(str, options.values())]) + " wide" * bool(limits)
    marks = () if quick else pytest.mark.slow
    limits = limits or (TALLIED if sweeper is GibbsSweeper else {})
    return pytest.param(kind, sweeper, limits, options, id=name, marks=marks)


@pytest.mark.parametrize(
    ("kind", "sweeper", "limits", "options"),
    [
        case("homogeneous", GibbsSweeper),
        case("weighted", GibbsSweeper),
        case("groups", GibbsSweeper),
        case("crossed", GibbsSweeper),
        case("crossed", BlockProposals, style="stacked"),
        case("crossed", BlockProposals, HOUSEHOLDS, style="stacked"),
        case("groups", BlockProposals),
        case("sparse", GibbsSweeper, num_states=3),
        case("sparse and homogeneous", GibbsSweeper, quick=True, background=0.0),
        case("dense", GibbsSweeper),
        case("spatial", GibbsSweeper),
        case("cutoff", GibbsSweeper),
        case("own", GibbsSweeper),
        case("weighted", BlockProposals, WIDE),
        case("groups", BlockProposals, WIDE),
        case("nested", BlockProposals, HOUSEHOLDS),
        case("sparse and homogeneous", BlockProposals, WIDE, num_states=3),
        case("own", BlockProposals, WIDE),
        case("dense", BlockProposals, quick=True, style="kernel"),
        case("homogeneous", BlockProposals, WIDE, style="kernel"),
    ],
)
def test_paths_and_parameter_follow_the_enumerated_posterior(
    kind, sweeper, limits, options, monkeypatch
):
    for name, limit in limits.items():
        monkeypatch.setattr(plan, name, limit)

    def model():
        beta = jnp.exp(numpyro.sample("log_beta", dist.Normal()))
        simba.SimBaCLFactor(tiny(kind, y=Y, beta=beta, **options)[0]).factor("y", Y)

    nodes, weights = np.polynomial.hermite_e.hermegauss(13)
    twins = [tiny(kind, y=Y, beta=np.exp(node), **options)[1]() for node in nodes]
    joint = np.array(
        [w * path_masses(twin).ravel() for w, twin in zip(weights, twins, strict=True)]
    )
    joint /= joint.sum()

    used, z, paths = run_chain(model, num_draws=2000)
    numbers = path_numbers(paths, twins[0].K)
    assert isinstance(used, sweeper)
    assert joint.sum(axis=0)[numbers].min() > 0
    assert frequency_gaps(numbers, joint.sum(axis=0)).max() < 4
    moments = joint.sum(axis=1) @ np.c_[nodes, nodes**2]
    assert gap(np.c_[z, z**2], moments).max() < 4


@pytest.mark.slow
@pytest.mark.parametrize(
    ("features", "sweeper", "limits"),
    [
        ("present arrive wards weighted stages", GibbsSweeper, {}),
        ("contacts continuous", GibbsSweeper, {}),
        ("present stages continuous", BlockProposals, WIDE),
        ("present wards", BlockProposals, WIDE),
    ],
)
def test_study_designs_follow_the_enumerated_posterior(features, sweeper, limits, monkeypatch):
    for name, limit in limits.items():
        monkeypatch.setattr(plan, name, limit)
    hmm, y, twin = design(features)
    used, _, paths = run_chain(lambda: simba.SimBaCLFactor(hmm).factor("y", y), num_draws=2000)
    assert isinstance(used, sweeper)
    there = MASK | ("present" not in features)
    expected = twin().state_probabilities()[there][:, 1:]
    drawn = paths[:, there, None] == np.arange(1, 1 + expected.shape[-1])
    possible = expected > 0
    assert not drawn[:, ~possible].any()
    assert gap(drawn[:, possible], expected[possible]).max() < 4
