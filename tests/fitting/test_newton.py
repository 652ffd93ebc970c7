"""The damped Newton loop, on equations whose roots are known."""

import numpy as np
import pytest
from numpy.testing import assert_allclose

from numpyro_simba.fitting.ascent import Outcome
from numpyro_simba.fitting.roots import Step, solve
from numpyro_simba.program.objective import Point


def steps_towards(root, gain, limit=np.inf):
    """Steps `gain` times too long, where the likelihood is zero beyond `limit`."""

    def step_at(z):
        if abs(z).max() > limit:
            return None
        if abs(root - z).max() < 1e-3:
            return Outcome(Point(z, 0.0, root - z), np.eye(len(z)), True, "")
        return Step(gain * (root - z), gain * (root - z))

    return step_at


@pytest.mark.parametrize(("gain", "limit"), [(0.5, np.inf), (3.0, np.inf), (3.0, 1.5)])
def test_the_root_is_found_although_whole_steps_would_diverge_or_leave_the_support(gain, limit):
    root = np.random.default_rng(0).uniform(-1, 1, 3)
    found = solve(steps_towards(root, gain, limit), np.zeros(3), max_steps=60)
    assert_allclose(found.point.z, root, atol=1e-3)


def test_steps_that_run_out_give_no_root():
    assert solve(steps_towards(np.ones(1), 0.01), np.zeros(1), max_steps=5) is None
