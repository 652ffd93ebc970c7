"""The sampler where enumeration cannot go: a thousand rows, huge hazards, and unusual machines."""

import os
import shutil
import subprocess
import sys
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
import pytest
from numpy.testing import assert_allclose
from numpyro.infer import MCMC
from scipy.special import logsumexp
from support.chains import TEST, blank, sis
from support.posterior import gap, prepared, run_chain, without_group_moves

import numpyro_simba as simba
from numpyro_simba.paths import callbacks
from numpyro_simba.paths.chain import blank_paths, sweep_all
from numpyro_simba.paths.sweeper import Relaxation

KEY = jax.random.key(0)
JOINT = np.array([[0, 0], [0, 1], [1, 0], [1, 1]])
# Coin tosses, which no path fits: the weights of the states differ by thousands of logs.
Y = np.random.default_rng(0).choice([0, 1, np.nan], (1000, 2))


def pair(background, slope, recovery):
    """A model of two individuals, and exact draws (draws, T, 2) by their joint filter, in logs."""
    hmm = blank(size=2, num_times=len(Y)).initial({"I": 0.5}).pressure("other", source="I")
    hmm = hmm.transition("S", "I", rate=lambda t, p: background + slope * p["other"])
    hmm = hmm.transition("I", "S", rate=recovery).observe(TEST)

    hazards = np.where(JOINT == 0, background + slope * JOINT[:, ::-1], recovery)
    with np.errstate(divide="ignore"):
        moves, stays = np.log(-np.expm1(-hazards))[:, None], -hazards[:, None]
    steps = np.where(JOINT[:, None] == JOINT, stays, moves).sum(axis=2)
    positive = np.array([0.05, 0.9])[JOINT]
    seen = np.where(Y[:, None] == 1, np.log(positive), np.log1p(-positive))
    forward = np.where(np.isnan(Y)[:, None], 0, seen).sum(axis=2)
    for t in range(1, len(Y)):
        forward[t] += logsumexp(forward[t - 1, :, None] + steps, axis=0)
    generator, drawn, ahead = np.random.default_rng(1), [], 0.0
    for logs in forward[::-1]:
        drawn.append((logs + ahead + generator.gumbel(size=(4000, 4))).argmax(axis=1))
        ahead = steps.T[drawn[-1]]
    return lambda: simba.SimBaCLFactor(hmm).factor("y", Y), JOINT.astype(np.int8)[
        np.transpose(drawn[::-1])
    ]


@pytest.mark.slow
@pytest.mark.parametrize(
    ("rates", "together"),
    [((0.05, 0.4, 0.3), False), ((0.05, 1000, 0.3), True), ((1e-3, 0, 0), False)],
    ids=["plain", "huge hazard", "absorbing"],
)
def test_a_thousand_rows_follow_the_joint_filter(rates, together):
    model, exact = pair(*rates)
    expected, paths = exact.mean(axis=0), run_chain(model, 400, 50, 2, group_moves=together)[1]
    assert abs(paths.mean(axis=0) - expected).mean() < 0.03
    is_open = (expected > 0.05) & (expected < 0.95)
    assert gap(paths[:, is_open] == 1, expected[is_open]).max(initial=0) < 5


@pytest.mark.slow
def test_windows_of_rows_keep_the_law_where_whole_paths_would_be_rejected():
    """The proposals ignore a negative slope. No count of joint steps may drift from exact draws."""
    model, exact = pair(0.6, -0.5, 0.3)
    target, z = without_group_moves(prepared(model)[1]), jnp.zeros(0)
    (paths, tunings), changes, moved = blank_paths(target, z), [], []

    def counts(states):
        joint = states @ [2, 1]
        return np.bincount(4 * joint[:-1] + joint[1:], minlength=16)

    for number, start in enumerate(exact[:230]):
        key, paths = jax.random.key(number), (start.T,)
        (swept,), tuned, _ = sweep_all(key, target, z, paths, tunings, Relaxation())
        if number < 30:
            tunings = tuned
            continue
        changes.append(counts(np.asarray(swept).T) - counts(start))
        moved.append((start != swept.T).any())
    assert np.mean(moved) > 0.6  # a fifth of the sweeps take whole paths
    assert (abs(np.mean(changes, axis=0)) < 4 * np.std(changes, axis=0) / len(changes) ** 0.5).all()


def test_a_long_wait_follows_a_short_one_and_the_alternation_dies_out():
    hmm = blank(size=30, num_times=600).transition("S", "I", rate=0.01).observe(TEST)
    untested = np.full((600, 30), np.nan)
    paths = run_chain(lambda: simba.SimBaCLFactor(hmm).factor("y", untested), 300, 5, 1)[1]
    sides = np.sign((paths == 0).sum(axis=1) - np.log(2) / 0.01)
    assert abs(sides.mean()) < 0.03
    assert (sides[1:] * sides[:-1]).mean() < -0.7
    assert abs((sides[20:] * sides[:-20]).mean()) < 0.15  # or thinned draws would stay on one side


def test_an_escape_from_a_huge_hazard_has_its_density():
    def model():
        rate = 1000 * jnp.exp(numpyro.sample("z", dist.Normal()))
        hmm = blank(size=1, num_times=3).transition("S", "I", rate=rate).observe(TEST)
        simba.SimBaCLFactor(hmm).factor("y", np.full((3, 1), np.nan))

    paths = (np.array([[0, 0, 1]], np.int8),)
    value, slope = jax.value_and_grad(prepared(model)[1].log_density)(jnp.zeros(1), paths)
    assert_allclose([value, slope[0]], [-1000 + dist.Normal().log_prob(0), -1000], rtol=1e-6)


def test_a_fixed_stay_whose_length_is_a_parameter_is_refused():
    def model():
        hmm = blank().transition("S", "I", stay=numpyro.sample("days", dist.LogNormal()))
        simba.SimBaCLFactor(hmm.observe(TEST)).factor("y", np.zeros((5, 3)))

    with pytest.raises(ValueError, match="stay in 'S' has a fixed length that is a parameter"):
        simba.infer(KEY, model, method="exact", progress_bar=False)


def carriage(y):
    simba.SimBaCLFactor(sis(y.shape, numpyro.sample("beta", dist.LogNormal()))).factor("y", y)


@pytest.mark.slow
def test_the_callback_for_other_devices_gives_the_same_draws(monkeypatch):
    y = np.asarray(sis((6, 8)).simulate(KEY).observations)
    expected = run_chain(lambda: carriage(y), 5, 5)
    monkeypatch.setattr(callbacks, "_is_on_cpu", lambda: False)
    jax.clear_caches()
    found = run_chain(lambda: carriage(y), 5, 5)
    jax.clear_caches()
    jax.tree.map(assert_allclose, found, expected)


def run_in_parallel():
    options = {"num_warmup": 3, "num_samples": 3, "num_chains": 2, "progress_bar": False}
    mcmc = MCMC(simba.PathGibbs(carriage), **options)
    mcmc.run(KEY, np.asarray(sis((100, 1200)).simulate(KEY).observations))
    assert mcmc.chain_method == "parallel"
    assert np.isfinite(mcmc.get_samples()["beta"]).all()


@pytest.mark.slow
def test_parallel_chains_of_a_real_size_do_not_hang():
    script = f"""
import runpy, sys, jax
sys.path[:0] = {sys.path!r}
jax.config.update("jax_num_cpu_devices", 2)
runpy.run_path({__file__!r})["run_in_parallel"]()
"""
    subprocess.run([sys.executable, "-c", script], check=True, timeout=900)


@pytest.mark.slow
def test_svi_does_not_wait_for_numba():
    script = "import sys, numpyro_simba; assert 'numba' not in sys.modules"
    subprocess.run([sys.executable, "-c", script], check=True)


@pytest.mark.slow
def test_no_loop_runs_while_arviz_is_imported_on_another_thread():
    script = """if True:
        import sys, threading
        from numpyro_simba.export.arviz_data import estimators
        from numpyro_simba.paths import callbacks
        importing = threading.Thread(target=estimators)
        importing.start()
        callbacks.calls()
        loaded = set(sys.modules)
        importing.join()
        assert loaded == set(sys.modules)"""
    subprocess.run([sys.executable, "-c", script], check=True)


@pytest.mark.slow
def test_the_cache_follows_every_source_and_may_be_unwritable(tmp_path):
    """A copy of the loops' compiler, with a caller and a callee in two files."""
    (folder := tmp_path / "loops").mkdir()
    shutil.copy(Path(callbacks.__file__).parent / "loops" / "compiler.py", folder)
    (tmp_path / "tables.py").touch()
    (folder / "outer.py").write_text(
        "from compiler import entry\nfrom inner import number\n"
        "@entry\ndef outer():\n    return number()\nprint(outer())\n"
    )

    def run(value, **settings):
        inner = f"from compiler import loop\n@loop\ndef number():\n    return {value}\n"
        (folder / "inner.py").write_text(inner)
        command, env = [sys.executable, "-B", "outer.py"], os.environ | settings
        done = subprocess.run(command, cwd=folder, env=env, capture_output=True, text=True)
        return done.stdout.strip(), "is compiling" in done.stderr

    assert [run(1), run(1), run(2)] == [("1", True), ("1", False), ("2", True)]
    shutil.rmtree(folder / "__pycache__")
    (blocked := folder / "__pycache__").touch()
    assert run(2, XDG_CACHE_HOME=str(blocked), HOME=str(blocked)) == ("2", True)


def test_a_long_wait_tends_to_follow_a_short_one_and_all_are_geometric():
    def model():
        hmm = simba.IndividualHMM(("S", "I"), num_individuals=100, num_times=120)
        hmm = hmm.transition("S", "I", prob=0.1).observe(TEST)
        simba.SimBaCLFactor(hmm).factor("y", np.full((120, 100), np.nan))

    target, z, waits = prepared(model)[1], jnp.zeros(0), []
    paths, tunings = blank_paths(target, z)
    for key in jax.random.split(KEY, 101):
        paths = sweep_all(key, target, z, paths, tunings, Relaxation())[0]
        waits.append((np.asarray(paths[0]) == 0).sum(axis=1))
    waits = np.array(waits[1:])
    assert_allclose([waits.mean(), waits.var()], [10, 90], rtol=0.08)
    assert np.corrcoef(waits[1:].ravel(), waits[:-1].ravel())[0, 1] < -0.15
