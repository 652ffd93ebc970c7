"""Each mistake gets a message that names it."""

import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
import pandas as pd
import pytest
from support.chains import PERFECT, TEST, blank, sis

import numpyro_simba as simba

KEY = jax.random.key(0)
Y = np.zeros((5, 3))


def factor(hmm=None, **options):
    return simba.SimBaCLFactor(hmm or sis(Y.shape), **{"num_simulations": 2, **options})


def changed(value, y=Y):
    y = y.copy()
    y[2, 1] = value
    return y


def kernel_model(kernel):
    initial = np.full((3, 2), 0.5)
    return simba.IndividualHMM.from_kernel(
        ("S", "I"), num_individuals=3, num_times=5, initial=initial, kernel=kernel
    ).observe(TEST)


MISTAKES = {
    "Unknown state 'i'.*'S', 'I'": lambda: blank().initial({"i": 0.1}),
    "Unknown state 'R'": lambda: blank().transition("I", "R", rate=1.0),
    "Unknown state 'E'": lambda: blank().pressure("p", source=["I", "E"]),
    "Unknown pressure 'hom'.*Did you mean 'home'": lambda: factor(
        blank()
        .pressure("home", source="I")
        .transition("S", "I", rate=lambda t, p: p["hom"])
        .observe(TEST)
    ),
    "two or more distinct": lambda: blank(("S", "S")),
    "num_times must be an integer": lambda: blank(num_times=2.5),
    r"dt has shape \(5,\).*\(4,\)": lambda: blank(dt=np.ones(5)),
    r"weight of 'p' has shape \(3, 5\).*transposed": lambda: blank().pressure(
        "p", source="I", weight=Y.T
    ),
    r"obs has shape \(3, 5\).*transposed": lambda: factor().log_prob(Y.T),
    r"obs has shape \(5, 3\).*channels": lambda: factor(sis(Y.shape).observe(TEST)).log_prob(Y),
    "-1 of individual 1 at time 2.*missing test as NaN": lambda: factor().log_prob(changed(-1)),
    "0.5 of individual b at time 12": lambda: factor().log_prob(
        pd.DataFrame(changed(0.5), range(10, 15), list("abc"))
    ),
    "2 of individual 1.*index from 0 to 1": lambda: factor(
        sis(Y.shape, emission=simba.Reported({"I": 0.5}))
    ).log_prob(changed(2)),
    "obs is None": lambda: factor().log_prob(None),
    "rate of I -> S is -0.1, which is negative": lambda: sis(Y.shape, gamma=-0.1),
    r"rate of S -> I is negative \(-1\) for individual 0 at time 0": lambda: factor(
        sis(Y.shape, beta=0.0, background=-1.0)
    ).log_prob(Y),
    "rate of S -> I is negative": lambda: sis(Y.shape, background=-1.0).simulate(KEY),
    "probability of S -> I is 1.2, which is above 1": lambda: blank().transition(
        "S", "I", prob=1.2
    ),
    "leaving S is 1.3": lambda: (
        blank(("S", "I", "R"))
        .transition("S", "I", prob=0.6)
        .transition("S", "R", prob=0.7)
        .simulate(KEY)
    ),
    "sum of the initial probabilities is 1.2": lambda: blank(("S", "I", "R")).initial(
        {"I": 0.6, "R": 0.6}
    ),
    "Leave out 'S'": lambda: blank().initial({"S": 0.5, "I": 0.1}),
    "mix rate= and prob=": lambda: (
        blank(("S", "I", "R")).transition("S", "I", rate=1.0).transition("S", "R", prob=0.1)
    ),
    "exactly one of rate= and prob=": lambda: blank().transition("S", "I"),
    "declared twice": lambda: sis(Y.shape).transition("I", "S", rate=1.0),
    "Declare the pressures first": lambda: (
        blank().transition("S", "I", rate=lambda t, p: sum(p.values())).pressure("p", source="I")
    ),
    r"jnp.asarray\(values\)\[t\]": lambda: blank().transition("S", "I", rate=lambda t, p: Y[t]),
    r"lacks \['S'\]": lambda: blank().observe({"I": dist.Bernoulli(0.5)}),
    r"emission of 'I' has shape \(5,\)": lambda: blank().observe(
        TEST | {"I": dist.Bernoulli(np.full(5, 0.5))}
    ),
    "no emission": lambda: factor(blank()),
    r"Groups labels has shape \(2,\)": lambda: sis(Y.shape, mixing=simba.Groups([0, 1])),
    "missing for individual 1": lambda: simba.Groups([0, np.nan, 1]),
    r"must be Homogeneous\(\)": lambda: sis(Y.shape, mixing=simba.Homogeneous),
    "edge names individual 3": lambda: sis(Y.shape, mixing=simba.Network([(0, 3)])),
    "describes 4 individuals": lambda: sis(Y.shape, mixing=simba.Network(np.ones((4, 4)))),
    "describe an edge list": lambda: simba.Network(np.ones((3, 3)), symmetric=True),
    "kernel is inf": lambda: simba.Spatial([0.0, 0.0, 1.0], lambda d: 1 / d),
    r"kernel's result has shape \(3, 2\)": lambda: kernel_model(lambda t, x: x),
    "kernel's row for state 'S'": lambda: factor(
        kernel_model(lambda t, x: jnp.ones((3, 2, 2)))
    ).log_prob(Y),
    "Unknown simulation 'meanfield'.*'mean_field'": lambda: factor(simulation="meanfield"),
    "feedback conditions on": lambda: factor(simulation="mean_field", feedback=True),
    "gradient is exact already": lambda: factor(simulation="mean_field", gradient="gumbel"),
    "one or the other": lambda: factor(feedback=True, gradient="gumbel"),
    "needs gradient='gumbel'": lambda: factor(temperature=0.5),
    "temperature must be a positive": lambda: factor(gradient="gumbel", temperature=0),
    "pass blocks too": lambda: factor(max_block_size=2),
    "parts of a split block": lambda: factor(feedback="local", blocks=[0, 0, 1]),
    r"blocks has shape \(2,\)": lambda: factor(blocks=[0, 1]),
    "cannot be traced": lambda: jax.jit(lambda b: factor(blocks=b).log_prob(Y))(jnp.arange(3)),
}


@pytest.mark.parametrize("message", MISTAKES)
def test_mistake(message):
    with pytest.raises((ValueError, TypeError), match=message):
        MISTAKES[message]()


TRACED = {
    "rate": (lambda x: sis(Y.shape, gamma=x), -0.1),
    "rate function": (lambda x: sis(Y.shape, background=x), -0.001),
    "initial": (lambda x: sis(Y.shape, infected=x), 1.5),
    "weight": (lambda x: sis(Y.shape, weight=x), -0.001),
    "q": (lambda x: sis(Y.shape, emission=simba.Reported({"S": x})), 1.5),
    "emission": (lambda x: sis(Y.shape, emission=TEST | {"I": dist.Bernoulli(x)}), -0.5),
}


@pytest.mark.parametrize("name", TRACED)
def test_a_bad_traced_value_gives_nan(name):
    build, bad = TRACED[name]
    value = jax.jit(lambda x: factor(build(x), simulation="mean_field").log_prob(Y))
    assert np.isfinite(value(0.5))
    assert np.isnan(value(bad))


def test_a_bad_traced_observation_spoils_the_value_and_the_gradient():
    both = jax.jit(jax.value_and_grad(lambda beta, y: factor(sis(Y.shape, beta)).log_prob(y)))
    assert np.isnan(both(0.8, changed(-1))).all()


@pytest.mark.parametrize("blocks", [None, [0, 0, 0]])
def test_impossible_data_are_named_by_individual_and_time(blocks):
    hmm = sis(Y.shape, infected=0.0, background=0.0, emission=PERFECT)
    with pytest.warns(RuntimeWarning, match="cannot produce the data of individual 1 at time 2"):
        assert factor(hmm, blocks=blocks).log_prob(changed(1)) == -np.inf


def test_too_few_simulations_are_named_as_the_cause():
    hmm = sis(Y.shape, infected=1e-6, background=0.0, emission=PERFECT)
    y = changed(1, np.where(np.arange(3) == 1, Y, np.nan))
    with pytest.warns(RuntimeWarning, match="Too few simulations.*individual 1 at time 2"):
        assert factor(hmm).log_prob(y) == -np.inf


@pytest.mark.slow
@pytest.mark.parametrize("is_left_at_once", [False, True])
def test_an_event_reported_once_for_a_state_that_lasts_points_to_on_entry(is_left_at_once):
    hmm = simba.IndividualHMM(("S", "I", "R"), num_individuals=1, num_times=4)
    if is_left_at_once:  # the fault is then another: a report on row 0
        hmm, y = hmm.transition("I", "R", prob=1.0), [1, -1, -1, -1]
    else:
        y = [-1, 1, -1, -1]
    hmm = hmm.transition("S", "I", rate=0.5).observe(simba.Reported({"I": 1.0}))

    def model():
        numpyro.sample("unused", dist.Normal())
        simba.SimBaCLFactor(hmm, simulation="mean_field").factor("y", np.c_[y])

    with pytest.raises(ValueError, match="cannot produce") as caught:
        simba.infer(jax.random.key(0), model, progress_bar=False)
    assert ("on_entry=True" in str(caught.value)) != is_left_at_once
