"""Households of three in a community, simulated in NumPy so that every infector is known."""

from typing import NamedTuple

import numpy as np
import numpyro
import numpyro.distributions as dist

import numpyro_simba as simba

TRUTH = {"community": 0.2, "home": 0.15}
RECOVERY, BACKGROUND, POSITIVE = 0.3, 0.005, np.array([0.02, 0.9])


class Epidemic(NamedTuple):
    """`infections` has rows (time, infected, infector or -1, route), routes as in `Sources`."""

    states: np.ndarray
    y: np.ndarray
    infections: np.ndarray


def epidemic(shape, community, home, recovery=RECOVERY):
    num_times, size = shape
    return (
        simba.IndividualHMM(("S", "I"), num_individuals=size, num_times=num_times)
        .initial({"I": 0.2})
        .pressure("all", source="I", weight=1 / size)
        .pressure("home", source="I", mixing=simba.Groups(np.arange(size) // 3))
        .transition(
            "S", "I", rate=lambda t, p: community * p["all"] + home * p["home"] + BACKGROUND
        )
        .transition("I", "S", rate=recovery)
        .observe({"S": dist.Bernoulli(POSITIVE[0]), "I": dist.Bernoulli(POSITIVE[1])})
    )


def model(y, recovery=RECOVERY):
    rates = {name: numpyro.sample(name, dist.LogNormal(-1.5, 1.0)) for name in TRUTH}
    numpyro.deterministic("ratio", rates["home"] / rates["community"])
    hmm = epidemic(y.shape, **rates, recovery=recovery)
    simba.SimBaCLFactor(hmm, simulation="mean_field").factor("y", y)


def simulate(seed, num_times=30, size=300, tested=0.3):
    """Each source has a clock of its own for each susceptible, and the first to ring infects."""
    generator, people = np.random.default_rng(seed), np.arange(size)
    at_home = people[:, None] // 3 == people // 3
    states, infections = [generator.random(size) < 0.2], []
    for t in range(1, num_times):
        now = states[-1]
        rates = np.c_[
            np.tile(now * TRUTH["community"] / size, (size, 1)),
            now * at_home * TRUTH["home"],
            np.full(size, BACKGROUND),
        ]
        speeds = rates / generator.exponential(size=rates.shape)
        caught = ~now & (speeds.max(axis=1) > 1)
        route, infector = np.divmod(speeds.argmax(axis=1), size)
        rows = np.c_[np.full(size, t), people, np.where(route == 2, -1, infector), route]
        infections.append(rows[caught])
        states.append(caught | (now & (generator.exponential(size=size) > RECOVERY)))
    states = np.array(states, int)
    results = generator.random(states.shape) < POSITIVE[states]
    y = np.where(generator.random(states.shape) < tested, results, np.nan)
    return Epidemic(states, y, np.concatenate(infections))
