import numpy as np
import pytest
from numpy.testing import assert_allclose

import numpyro_simba as simba
from numpyro_simba.answers.infections import Infectors
from numpyro_simba.hmm.mixing.matrix import as_matrix

T, N = 3, 6
RNG = np.random.default_rng(0)
AMOUNTS = RNG.uniform(0.2, 2, (N, T)) * (RNG.random((N, T)) < 0.8)
WARDS, DENSE = RNG.integers(2, size=(T, N)), RNG.uniform(0.1, 1, (N, N))
ROWS, RECEIVERS, SENDERS = RNG.integers([[T], [N], [N]], size=(3, 60))
WEIGHTS, TIMED = RNG.uniform(0.1, 1, 60), np.zeros((T, N, N))
np.add.at(TIMED, (ROWS, RECEIVERS, SENDERS), WEIGHTS)
FEW = np.zeros((N, N))
np.add.at(FEW, (RECEIVERS[:14], SENDERS[:14]), WEIGHTS[:14])
CASES = {
    "everyone": (simba.Homogeneous(), 1.0),
    "wards": (simba.Groups(WARDS), WARDS[:, :, None] == WARDS[:, None]),
    "some in no ward": (
        simba.Groups(np.where(WARDS, 1, np.nan)),
        WARDS[:, :, None] * WARDS[:, None],
    ),
    "few edges": (simba.Network((RECEIVERS[:14], SENDERS[:14]), WEIGHTS[:14]), FEW),
    "dense": (simba.Network(DENSE), DENSE),
    "edges": (simba.Network((RECEIVERS, SENDERS), WEIGHTS), TIMED.sum(axis=0)),
    "timed": (simba.Network((RECEIVERS, SENDERS), WEIGHTS, times=ROWS), TIMED),
}


@pytest.mark.parametrize("name", CASES)
def test_infectors_are_drawn_in_proportion_to_their_part_of_the_pressure(name):
    mixing, matrices = CASES[name]
    parts = matrices * (1 - np.eye(N)) * AMOUNTS.T[:, None]
    exposed = np.nonzero(parts.sum(axis=2))
    rows, receivers = np.tile(exposed, 4000)
    matrix = as_matrix(mixing, (T, N))
    senders = Infectors(matrix, (T, N)).draw(
        np.random.default_rng(1), matrix, AMOUNTS, rows, receivers
    )
    found = np.zeros((T, N, N))
    np.add.at(found, (rows, receivers, senders), 1 / 4000)
    assert not found[parts == 0].any()
    assert_allclose(found[exposed], parts[exposed] / parts[exposed].sum(axis=1)[:, None], atol=0.03)
