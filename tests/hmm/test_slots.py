"""Admissions packed into slots give what the whole grid gives, at the cost of those present."""

import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
import pytest
from numpy.testing import assert_allclose

import numpyro_simba as simba
from numpyro_simba._tracing.records import evolve
from numpyro_simba.factor.distribution import likelihood_of
from numpyro_simba.likelihood.likelihood import path_inputs
from numpyro_simba.likelihood.observations import PathEvidence

KEY, T, N = jax.random.key(1), 14, 40
RNG, ROWS = np.random.default_rng(0), np.arange(T)[:, None]
ADMITTED, LENGTH = RNG.integers(-2, T, N), RNG.integers(1, 5, N)
# Every fifth comes back, the last never comes, and slots are refilled with no gap.
MASK = ((ROWS - ADMITTED) % np.where(np.arange(N) % 5, 99, 7) < LENGTH) & (np.arange(N) < N - 1)
MASK &= ROWS >= ADMITTED
AGE = RNG.normal(size=N)
DOSE = np.where(MASK, RNG.uniform(0.5, 1.5, (T, N)), np.nan)
EDGES = RNG.integers(N, size=(2000, 2))
TABLE = RNG.dirichlet(np.ones(2), N)


def hospital(beta, kind):
    hmm = simba.IndividualHMM(("S", "I"), num_individuals=N, num_times=T)
    hmm = hmm.initial({"I": jax.nn.sigmoid(beta * AGE)})
    if kind == "ages":
        hmm = hmm.present(MASK).pressure("a", source="I", profile=lambda age: beta / (1 + age))
        hmm = hmm.pressure("b", source="I", weight=0.1).observe(
            simba.Reported({"I": 0.7}, on_entry=True)
        )
        hmm = hmm.observe(
            {"S": dist.Normal(0.0, 1.0), "I": lambda age: dist.Normal(beta * age + AGE, 1.0)}
        )
        hmm = hmm.transition("S", "I", rate=lambda t, p: beta * (p["a"] + p["b"]) + 0.1)
        return hmm.transition("I", "S", stay=dist.Gamma(2.0, beta * np.exp(AGE / 3)))
    if kind == "wards":
        wards = np.where((ROWS + np.arange(N)) % 6, np.arange(N) % 2 + (ROWS > 5), np.nan)
        hmm = hmm.present(MASK).pressure("a", source="I", mixing=simba.Groups(wards), weight=DOSE)
        hmm = hmm.pressure("b", source="I", weight=beta / 10)
        hmm = hmm.observe({"S": dist.Categorical(TABLE), "I": dist.Bernoulli(0.6 + beta / 5)})
    else:
        timed = simba.Network(EDGES, beta, times=np.arange(len(EDGES)) % T)
        hmm = hmm.present(MASK, arrive={"I": beta / 2}).pressure("a", source="I", mixing=timed)
        hmm = hmm.pressure("b", source="I", mixing=simba.Network(EDGES[:300]), weight=np.exp(AGE))
        hmm = hmm.observe({"S": dist.Normal(beta * AGE, 1.0), "I": dist.Normal(2.0 + ROWS, 3.0)})
        hmm = hmm.observe(simba.Reported({"I": TABLE[:, 0] / 2}))

    def infection(t, p):
        days = jnp.sqrt(t - ADMITTED + 0.5)  # NaN before admission
        return jnp.exp(beta * AGE) * jnp.asarray(DOSE)[t] * (p["a"] + p["b"]) + beta * days / 20

    return hmm.transition("S", "I", rate=infection).transition("I", "S", rate=beta, stages=2)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("kind", "options"),
    [
        ("wards", {"simulation": "mean_field"}),
        ("contacts", {"simulation": "conditional"}),
        ("wards", {"simulation": "unconditional"}),
        ("wards", {"gradient": "gumbel"}),
        ("ages", {"simulation": "mean_field"}),
        ("ages", {"simulation": "unconditional"}),
    ],
)
def test_slots_give_the_terms_and_gradients_of_the_whole_grid(kind, options, float64):
    y = np.asarray(hospital(0.4, kind).simulate(KEY).observations).reshape(T, N, -1)

    def terms(beta, packed):
        factor = simba.SimBaCLFactor(hospital(beta, kind), num_simulations=3, **options)
        likelihood = likelihood_of(factor)
        assert likelihood.slots.occupant.shape == (T, MASK.sum(axis=1).max())
        values = (likelihood if packed else evolve(likelihood, slots=None)).block_log_prob(y, KEY)
        return values @ np.exp(AGE), values

    fast, whole = (jax.jit(jax.grad(terms, has_aux=True), static_argnums=1)(0.5, p) for p in (1, 0))
    assert np.isfinite(fast[0])
    assert fast[1][-1] == 0
    assert_allclose(np.append(*fast), np.append(*whole), rtol=1e-8, atol=1e-12)


@pytest.mark.slow
def test_a_ward_needs_only_the_ages_of_its_longest_admission(float64):
    hmm = simba.IndividualHMM(("S", "I"), num_individuals=N, num_times=T).present(MASK)
    hmm = hmm.initial({"I": 0.4}).transition("S", "I", rate=0.3)
    hmm = hmm.transition("I", "S", stay=dist.Gamma(3.0, 0.5)).observe(simba.Reported({"I": 0.8}))
    likelihood = likelihood_of(simba.SimBaCLFactor(hmm))
    assert likelihood.chart.num_ages == LENGTH.max()
    y = np.where(MASK, np.where((ROWS + np.arange(N)) % 3, 1, -1), np.nan)[..., None]
    whole = evolve(likelihood, slots=None, chart=likelihood.chart._replace(num_ages=T))
    assert_allclose(likelihood.block_log_prob(y, KEY), whole.block_log_prob(y, KEY), rtol=1e-9)


def test_impossible_data_stay_with_their_individual():
    present = np.eye(4, dtype=bool)
    hmm = simba.IndividualHMM(("S", "I"), num_individuals=4, num_times=4).present(present)
    hmm = hmm.observe({"S": dist.Bernoulli(0.0), "I": dist.Bernoulli(1.0)})
    likelihood = likelihood_of(simba.SimBaCLFactor(hmm))
    assert likelihood.slots.occupant.shape == (4, 1)
    y = np.where(present, [0, 1, 0, 0], np.nan)[..., None]
    assert likelihood.block_log_prob(y, KEY).tolist() == [0, -np.inf, 0, 0]


def test_the_path_samplers_columns_hold_their_occupants_evidence():
    likelihood = likelihood_of(simba.SimBaCLFactor(hospital(0.4, "contacts"), num_simulations=2))
    y = np.where(MASK[..., None], np.stack([DOSE, -np.ones((T, N))], axis=-1), np.nan)
    y[::3] = np.nan
    process, evidence, observed, occupant = jax.jit(lambda y: path_inputs(likelihood, y))(y)
    whole, filled = jax.jit(lambda y: PathEvidence.of(likelihood.process, y))(y), process.present
    assert process.grid == occupant.shape == (T, MASK.sum(axis=1).max())
    assert (observed == filled & (ROWS % 3 > 0)).all()
    assert_allclose(evidence.shared, whole.shared, rtol=1e-5)
    for packed, terms in zip(evidence.ordinary, whole.ordinary, strict=True):
        assert_allclose(packed, np.where(filled, terms[ROWS, occupant], 0), atol=1e-5)
