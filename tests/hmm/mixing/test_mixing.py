import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
import scipy.sparse
from numpy.testing import assert_allclose
from support.tiny import ADJACENCY, COORDS, DISTANCE, OTHERS

import numpyro_simba as simba

VALUES = jnp.array([1.0, 10.0, 100.0, 1000.0])
EDGES = np.argwhere(ADJACENCY)


@pytest.mark.parametrize(
    "arguments",
    [
        (ADJACENCY + np.eye(4),),
        (scipy.sparse.csr_matrix(ADJACENCY + np.eye(4)),),
        (EDGES, ADJACENCY[ADJACENCY > 0]),
        (tuple(EDGES.T), ADJACENCY[ADJACENCY > 0]),
        (np.tile(EDGES, (2, 1)), np.tile(ADJACENCY[ADJACENCY > 0], 2) / 2),
    ],
)
def test_every_form_of_network_is_the_same_matrix(arguments):
    assert_allclose(simba.Network(*arguments).total(VALUES), ADJACENCY @ VALUES, rtol=1e-6)


@pytest.mark.parametrize("ids", [np.array(["d", "b", "c", "a"]), np.array([3, 1, 4, 2])])
def test_an_edge_list_of_ids(ids):
    contacts = pd.DataFrame(ids[EDGES])
    network = simba.Network(contacts, ADJACENCY[ADJACENCY > 0], individuals=pd.Index(ids))
    assert_allclose(network.total(VALUES), ADJACENCY @ VALUES, rtol=1e-6)
    with pytest.raises(ValueError, match=f"names {ids.tolist()[0]!r}, which is not in individuals"):
        simba.Network(contacts, individuals=ids[1:])
    with pytest.raises(ValueError, match="twice"):
        simba.Network(contacts, individuals=np.tile(ids, 2))
    with pytest.raises(TypeError, match="For ids, add individuals="):
        simba.Network(contacts.astype(str))


@pytest.mark.parametrize(
    "labels", [["x", "y", "x", "z"], [(1, 2), (0, 0), (1, 2), (5, 1)], [7, "a", 7, 2.5]]
)
def test_group_labels_of_any_type(labels):
    assert_allclose(simba.Groups(labels).total(VALUES), [100, 0, 1, 0])


def test_traced_group_labels():
    total = jax.jit(lambda labels: simba.Groups(labels).total(VALUES))
    assert_allclose(total(jnp.array([50, -3, 50, 9])), [100, 0, 1, 0])


@pytest.mark.parametrize("cutoff", [None, 1.0])
def test_spatial_gradient_with_shared_and_distant_coordinates(cutoff):
    def total(scale):
        mixing = simba.Spatial(COORDS + 5e7, lambda d: jnp.exp(-d / scale), cutoff)
        return mixing.total(VALUES).sum()

    matrix = np.exp(-DISTANCE / 2) * OTHERS
    matrix *= (cutoff or np.inf) >= DISTANCE
    expected = (matrix @ VALUES).sum(), (matrix * DISTANCE / 4 @ VALUES).sum()
    assert_allclose(jax.value_and_grad(total)(2.0), expected, rtol=1e-5)


@pytest.mark.parametrize("cutoff", [None, 9.0])
def test_a_kernel_that_is_infinite_at_zero_never_sees_the_diagonal(cutoff):
    def total(power):
        return simba.Spatial([0.0, 2.0], lambda d: d**-power, cutoff).total(jnp.ones(2))[0]

    assert_allclose(jax.value_and_grad(total)(2.0), (0.25, -0.25 * np.log(2)), rtol=1e-6)


def test_a_cutoff_makes_no_square_array():
    coords = np.random.default_rng(0).uniform(0, 300, (100_000, 2))
    mixing = simba.Spatial(coords, lambda d: 1.0, cutoff=1.0)
    assert max(leaf.size for leaf in jax.tree.leaves(mixing)) < 400_000
    near = np.linalg.norm(coords[:20, None] - coords, axis=-1) <= 1
    assert_allclose(mixing.total(jnp.ones(len(coords)))[:20], near.sum(axis=1) - 1)


def test_sinr_follows_the_paper_and_allows_empty_herds():
    cattle, sheep = np.array([0.0, 50, 20, 0]), np.array([100.0, 0, 30, 0])
    y = np.array([[-1] * 4, [2, -1, -1, -1]])
    params = {"tau": 3.0, "delta": 0.1, "zeta": 2.0, "xi": 1.5, "psi": 1.2, "gamma": 0.4}

    def first_farm(chi):
        hmm = simba.models.sinr(cattle, sheep, COORDS, num_times=2, chi=chi, **params)
        return simba.SimBaCLFactor(hmm, simulation="mean_field").block_log_prob(y)[0]

    def by_hand(chi):
        sending, kernel = 2 * cattle**chi + sheep**chi, 1.2 / (DISTANCE[0] ** 2 + 1.2**2)
        rates = 0.1 / 4 * sending * sheep[0] ** chi * kernel
        return np.log(-np.expm1(-3 * rates[1:].sum() / 4) * -np.expm1(-0.4))

    expected = by_hand(0.5), (by_hand(0.5001) - by_hand(0.4999)) / 0.0002
    assert_allclose(jax.value_and_grad(first_farm)(0.5), expected, rtol=1e-4)


def test_spatial_sis_with_a_wide_kernel_is_sis():
    shared = {"num_times": 6, "q": [0.6, 0.4], "iota": 0.01}
    shared |= {"beta_0": [0.0], "beta_lambda": [2.0], "beta_gamma": [-1.0]}
    plain = simba.models.sis(np.ones((4, 1)), **shared)
    y = plain.simulate(jax.random.key(0)).observations
    wide, narrow = (
        simba.models.spatial_sis(np.ones((4, 1)), COORDS, psi=psi, **shared) for psi in (1e4, 0.5)
    )
    values = [
        simba.SimBaCLFactor(h, simulation="mean_field").log_prob(y) for h in (plain, wide, narrow)
    ]
    assert_allclose(values[1], values[0], rtol=1e-5)
    assert abs(values[2] - values[0]) > 0.01
