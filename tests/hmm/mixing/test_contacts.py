"""The table of cells against each mixing's own totals."""

import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import numpyro_simba as simba
from numpyro_simba.hmm.mixing.contacts import components, contacts_of
from numpyro_simba.hmm.mixing.matrix import as_matrix

T, N = 5, 7
GENERATOR = np.random.default_rng(0)
EDGES, WEIGHTS = GENERATOR.integers(N, size=(30, 2)), GENERATOR.random(30)
WARDS = np.where(GENERATOR.random((T, N)) < 0.2, np.nan, GENERATOR.integers(2, size=(T, N)))


class Ring:
    def total(self, values):
        return jnp.roll(values, 1) + 0.5 * jnp.roll(values, -2)


MIXINGS = {
    "everyone": simba.Homogeneous,
    "homes": lambda: simba.Groups(np.arange(N) // 3),
    "wards": lambda: simba.Groups(WARDS),
    "repeated edges": lambda: simba.Network(EDGES, WEIGHTS),
    "timed edges": lambda: simba.Network(EDGES // 3, WEIGHTS, times=np.arange(30) % T),
    "near": lambda: simba.Spatial(np.arange(N) ** 1.2, lambda d: 1 / d, cutoff=4),
    "dense": lambda: simba.Spatial(np.arange(N), lambda d: 1 / d),
    "own": Ring,
}


@pytest.mark.parametrize("kind", MIXINGS)
def test_the_cells_give_the_mixings_totals(kind):
    mixing = as_matrix(MIXINGS[kind](), (T, N))
    contacts, sent = contacts_of(mixing, (T, N)), np.random.default_rng(1).random((N, T))
    is_grouped = contacts.weights is None
    weights = np.ones(1) if is_grouped else np.asarray(contacts.weights)
    cells, felt = np.zeros((contacts.num_cells, T)), np.zeros((N, T))
    for who, cell, first, end, place in zip(*contacts.sends, strict=True):
        cells[cell, first:end] += weights[place] * sent[who, first:end]
    for who, cell, first, end, _ in zip(*contacts.feels, strict=True):
        felt[who, first:end] = (cells[cell] - is_grouped * sent[who])[first:end]
    expected = [mixing._at(jnp.int32(t)).total(jnp.asarray(sent[:, t])) for t in range(T)]
    assert_allclose(felt.T, expected, atol=1e-5)


def test_components_join_through_any_of_the_contacts():
    mixings = simba.Groups(np.arange(N) // 2), simba.Network(np.array([[1, 4]]), 1.0)
    every = [contacts_of(as_matrix(each, (T, N)), (T, N)) for each in mixings]
    assert_array_equal(components(every, N), [0, 0, 1, 1, 0, 0, 2])
