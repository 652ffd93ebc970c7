"""One small model with any of the study designs, written twice: with the builder and by hand."""

import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
from scipy.linalg import expm
from support.enumeration import Enumeration

import numpyro_simba as simba

T, N = 5, 3
# One leaves and comes back, one comes late, and one leaves for good.
MASK = np.array([[1, 0, 1], [1, 1, 1], [0, 1, 1], [1, 1, 1], [1, 1, 0]], bool)
WARDS = np.array([["a", "a", "b"], ["a", "a", "a"], [None, "b", "b"], ["a", None, "a"], [None] * 3])
# Rows, receivers, senders. One edge is listed twice, and one is a loop.
CONTACTS = np.array([[0, 0, 2], [1, 1, 0], [1, 1, 0], [1, 2, 1], [1, 0, 1], [3, 1, 1], [3, 1, 2]])
DURATIONS = np.array([1.0, 0.5, 1.0, 2.0, 0.7, 9.0, 1.5])
FRAILTY = np.linspace(0.6, 1.4, T * N).reshape(T, N)
DT = np.array([0.8, 1.2, 1.0, 0.6])
INFECTED, IMPORTED, POSITIVE = np.array([0.4, 0.2, 0.3]), 0.45, np.array([0.05, 0.9])
RESULTS = np.array([[1, 0, np.nan], [1, 1, 1], [0, 1, 1], [np.nan, 1, 1], [1, 1, 0]])


def _matrices(features):
    """The mixing as the package takes it, and as (T, N, N)."""
    others = 1 - np.eye(N)
    if "wards" in features:
        together = (WARDS[:, :, None] == WARDS[:, None]) & WARDS.astype(bool)[:, None]
        return simba.Groups(WARDS), together * others
    if "contacts" in features:
        matrices = np.zeros((T, N, N))
        np.add.at(matrices, tuple(CONTACTS.T), DURATIONS)
        return simba.Network(CONTACTS[:, 1:], DURATIONS, times=CONTACTS[:, 0]), matrices * others
    return simba.Homogeneous(), np.tile(others, (T, 1, 1))


def design(features, beta=1.5, gamma=0.4, background=0.05):
    """SIS with the features named in a string. Returns the model, data, and a maker of its twin.

    The features are present, arrive, wards, contacts, weighted, stages and continuous. The twin's
    states are S, I and, with stages, the second stage of I.
    """
    mask = MASK if "present" in features else np.ones((T, N), bool)
    stages, continuous = 1 + ("stages" in features), "continuous" in features
    mixing, matrices = _matrices(features)
    weight = np.where(mask, FRAILTY[::-1], np.nan) if "weighted" in features else 0.8
    # No step reads the frailty of someone who is absent or leaving, or any in the last row.
    frailty = np.where(mask & np.roll(mask, -1, axis=0), FRAILTY, np.nan)
    frailty[-1] = np.nan

    def infection(t, pressure):
        return beta * jnp.asarray(frailty)[t] * pressure["p"] + background

    hmm = (
        simba.IndividualHMM(
            ("S", "I"), num_individuals=N, num_times=T, dt=DT, continuous=continuous
        )
        .pressure("p", source="I", mixing=mixing, weight=weight)
        .transition("S", "I", rate=infection)
        .transition("I", "S", rate=gamma, stages=stages)
        .observe({"S": dist.Bernoulli(POSITIVE[0]), "I": dist.Bernoulli(POSITIVE[1])})
    )
    if "present" in features:
        hmm = hmm.present(mask, arrive={"I": IMPORTED} if "arrive" in features else None)
    y = np.where(mask, RESULTS, np.nan)

    def fresh(infected):
        return np.array([1 - infected, infected, 0])[: 1 + stages]

    def next_law(t, x, n, own):
        # Unlike the package, the twin leaves the absent in whatever state they had.
        if not mask[t + 1, n]:
            return np.eye(1 + stages)[own]
        if not mask[t, n]:
            return fresh(IMPORTED if "arrive" in features else INFECTED[n])
        sent = np.where(mask[t], np.broadcast_to(weight, (T, N))[t] * x[:, 1:].sum(axis=1), 0)
        rates = [beta * FRAILTY[t, n] * (matrices[t, n] @ sent) + background]
        hazards = DT[t] * np.array(rates + [stages * gamma] * stages)
        onwards = np.roll(np.eye(1 + stages), 1, axis=1) - np.eye(1 + stages)
        if continuous:
            return expm(hazards[:, None] * onwards)[own]
        # One move at most: the other declared state cannot be left within the step.
        is_left = (np.arange(1 + stages) > 0) == (own > 0)
        return expm((hazards * is_left)[:, None] * onwards)[own]

    def twin():
        positive = POSITIVE[[0] + [1] * stages]
        seen = np.where(y[..., None] == 1, positive, 1 - positive)
        emission = np.where(np.isnan(y)[..., None], 1.0, seen)
        return Enumeration(np.array([fresh(p) for p in INFECTED]), next_law, emission)

    return hmm.initial({"I": INFECTED}), y, twin
