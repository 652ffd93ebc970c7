"""What the study designs cost.

Usage: python -m benchmarks.designs {hospital,contacts,continuous} ...
"""

import argparse

import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist

import numpyro_simba as simba
from benchmarks.timing import measure, row, sweep_seconds

KEY = jax.random.key(0)
SWAB = {"S": dist.Bernoulli(0.01), "I": dist.Bernoulli(0.85)}


def gradient(build, y, point, **options):
    """A case for `measure`: the value and gradient of the likelihood of `build(*point)`."""

    def value(point):
        factor = simba.SimBaCLFactor(build(*point), **{"simulation": "mean_field", **options})
        return factor.log_prob(y)

    return jax.value_and_grad(value), jnp.array(point)


def carriage(shape, mixing, beta, gamma, imported, frailty=1.0, present=None, **options):
    hmm = simba.IndividualHMM(("S", "I"), num_individuals=shape[1], num_times=shape[0], **options)
    return (
        (hmm if present is None else hmm.present(present))
        .initial({"I": imported})
        .pressure("near", source="I", mixing=mixing)
        .transition("S", "I", rate=lambda t, p: beta * frailty * p["near"] + 0.001)
        .transition("I", "S", rate=gamma)
        .observe(SWAB)
    )


def admissions(size=20_000, num_times=730, num_wards=10):
    """Stays of a week on average, with a move to another ward in a fifth of them."""
    rng, rows = np.random.default_rng(0), np.arange(num_times)[:, None]
    admitted, length = np.sort(rng.integers(num_times, size=size)), 1 + rng.poisson(6, size)
    present = (rows >= admitted) & (rows < admitted + length)
    first, second = rng.integers(num_wards, size=(2, size))
    has_moved = (rng.random(size) < 0.2) & (rows >= admitted + length // 2)
    return present, np.where(present, np.where(has_moved, second, first), np.nan)


def hospital_models():
    """A hospital, and a closed population as large as its mean census, with weekly swabs."""
    present, wards = admissions()
    census, point = int(present.sum(axis=1).mean()), (0.005, 0.02, 0.08, 0.2)
    models = {}
    for name, mask, labels in (
        ("closed", None, np.arange(census) % 10),
        ("hospital", present, wards),
    ):
        shape, mixing = (len(present), labels.shape[-1]), simba.Groups(labels)
        age = np.random.default_rng(1).normal(size=shape[1])

        def build(beta, gamma, imported, slope, shape=shape, mixing=mixing, age=age, mask=mask):
            return carriage(shape, mixing, beta, gamma, imported, jnp.exp(slope * age), mask)

        y = np.array(build(*point).simulate(KEY).observations)
        y[np.arange(len(y)) % 7 > 0] = np.nan
        models[name] = build, y, point
    return models


def hospital():
    models = hospital_models()
    for work, options in {
        "Mean-field gradient": {},
        "Gradient, 32 simulations": {"simulation": "unconditional", "num_simulations": 32},
    }.items():
        timings = measure({name: gradient(*model, **options) for name, model in models.items()}, 9)
        ratio = timings["hospital"].seconds / timings["closed"].seconds
        row(work, f"{timings['hospital'].seconds * 1e3:.1f} ms, {ratio:.1f}x closed", "5x")

    def case(build, y, point):
        def model():
            hmm = build(*numpyro.sample("point", dist.LogNormal().expand([len(point)])))
            simba.SimBaCLFactor(hmm, simulation="mean_field").factor("y", y)

        return model, (), {"point": np.array(point)}

    closed, packed = sweep_seconds(*(case(*each) for each in models.values()))
    row("A sweep of the paths", f"{packed * 1e3:.0f} ms, {packed / closed:.1f}x closed", "5x")


def contacts(size=2000, num_times=200, daily=4000):
    """New contacts each day, beside one day's contacts held fixed."""
    rng, shape, point = np.random.default_rng(0), (num_times, size), (0.1, 0.1, 0.1)
    edges = rng.integers(size, size=(daily * num_times, 2))
    even = np.arange(len(edges)) // daily
    burst = np.where(rng.random(len(edges)) < 0.25, num_times // 2, even)
    minutes = rng.exponential(size=len(edges))
    mixings = {
        "fixed": lambda beta: simba.Network(edges[:daily]),
        "new each day": lambda beta: simba.Network(edges, times=even),
        "a quarter on one day": lambda beta: simba.Network(edges, times=burst),
        "weights with a parameter": lambda beta: simba.Network(edges, minutes**beta, times=even),
    }
    y = np.asarray(carriage(shape, mixings["fixed"](0), *point).simulate(KEY).observations)
    timings = measure(
        {
            name: gradient(lambda *x, m=mixing: carriage(shape, m(x[0]), *x), y, point)
            for name, mixing in mixings.items()
        }
    )
    for name, timing in timings.items():
        row(
            name, f"{timing.seconds * 1e3:.1f} ms, {timing.seconds / timings['fixed'].seconds:.1f}x"
        )


def continuous(size=1000, num_times=100):
    def build(states, is_continuous, beta, gamma):
        hmm = simba.IndividualHMM(
            states, num_individuals=size, num_times=num_times, continuous=is_continuous
        )
        hmm = hmm.initial({"I": 0.1}).pressure("all", source="I", weight=1 / size)
        hmm = hmm.transition("S", states[1], rate=lambda t, p: beta * p["all"])
        for source, target in zip(states[1:], (*states[2:], "S"), strict=True):
            hmm = hmm.transition(source, target, rate=gamma)
        return hmm.observe(simba.Reported({"I": 0.5}))

    for states in (("S", "I"), ("S", "E", "I", "R")):
        y = np.asarray(build(states, False, 0.6, 0.3).simulate(KEY).observations)
        cases = {
            flag: gradient(lambda *x, s=states, f=flag: build(s, f, *x), y, (0.6, 0.3))
            for flag in (False, True)
        }
        timings = measure(cases)
        ratio = timings[True].seconds / timings[False].seconds
        row("".join(states), f"{timings[True].seconds * 1e3:.1f} ms, {ratio:.1f}x the default step")


STUDIES = {each.__name__: each for each in (hospital, contacts, continuous)}

if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("studies", nargs="+", choices=STUDIES)
    for study in parser.parse_args().studies:
        STUDIES[study]()
