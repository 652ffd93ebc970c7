"""The composite route stops at its deadline, and on Ctrl-C, with what there is."""

import os
import signal
import threading

import jax
import pytest
from numpy.testing import assert_allclose
from support.posterior import space_of
from support.survival import exact_probability, survival, survival_data

from numpyro_simba.analysis import composite
from numpyro_simba.analysis.composite import composite_route, composite_start
from numpyro_simba.fitting.search import Search
from numpyro_simba.program.parallel import OutOfTimeError, on_threads

KEY = jax.random.key(0)
Y = survival_data()


def test_a_deadline_that_has_passed_gives_a_start_and_a_doubt():
    call = {"space": space_of(survival, Y), "progress_bar": False, "deadline": 0.0}
    found = composite_route(KEY, **call)
    assert "max_seconds ran out" in found.estimates.doubts[0]
    for starts in (found.starts, composite_start(KEY, **call)):
        assert_allclose(starts.modes, [[0.0]], atol=1e-6)


def test_a_deadline_after_the_bootstrap_keeps_its_normal_intervals(monkeypatch):
    def late(*args):
        raise OutOfTimeError

    monkeypatch.setattr(composite, "has_exact_mean_field", lambda _: False)
    monkeypatch.setattr(composite, "weighted_draws", late)
    found = composite_route(KEY, space_of(survival, Y), progress_bar=False)
    assert found.failure is None
    assert "normal curve" in found.estimates.doubts[0]
    assert_allclose(found.estimates.z.std(), exact_probability(Y)[1], rtol=0.2)


def test_an_interrupt_keeps_the_highest_point_reached(monkeypatch):
    mode = Search.modes

    def interrupted(*args):
        mode(*args)
        raise KeyboardInterrupt

    monkeypatch.setattr(Search, "modes", interrupted)
    found = composite_route(KEY, space_of(survival, Y), progress_bar=False).estimates
    assert found.is_interrupted
    assert_allclose(found.sites["p"].estimate, exact_probability(Y)[0], 0.02)


def test_an_interrupt_does_not_wait_for_the_threads():
    released, ended = threading.Event(), []

    def work(number):
        if number == 0:
            os.kill(os.getpid(), signal.SIGINT)
        released.wait(60)
        ended.append(number)

    previous = signal.signal(signal.SIGINT, signal.default_int_handler)
    try:
        with pytest.raises(KeyboardInterrupt):
            on_threads(work, range(20))
        assert not ended
    finally:
        released.set()
        signal.signal(signal.SIGINT, previous)
