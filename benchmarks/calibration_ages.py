"""Coverage for models with ages: recruited households, and tests whose sensitivity wanes.

Usage: python -m benchmarks.calibration_ages [STUDY ...] [--count N] [--shard I/N] [--method NAME]

`recruitment_ignored` fits the data sets of `recruited` as if the households were a random sample,
with a rate of infection from outside. The options and the kept records are as in `coverage`.
"""

import functools

import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist

import numpyro_simba as simba
from benchmarks import coverage
from benchmarks.studies import Study
from examples.household_generation_time import log_normal

SETTINGS = {"min_ess": 100, "max_seconds": 120}
SIZES = np.tile([3, 4, 5], 12)
HOUSEHOLD = np.repeat(np.arange(len(SIZES)), SIZES)
HOUSEHOLD_DAYS = 40
HOUSEHOLD_TRUTH = {"mean": 4.0, "beta": 1.5, "symptomatic": 0.8}
TEAM, TEAM_DAYS = np.arange(100) // 5, 30
PCR_TRUTH = {"outside": 0.015, "beta": 0.25, "peak": 0.8, "waning": 7.0}


def households(mean, beta, symptomatic, outside=None):
    """The model of the UK study. With a rate from `outside`, no household is promised a case."""
    home, generation = simba.Groups(HOUSEHOLD), log_normal(mean, 0.6 * mean)

    def force(p):
        at_home = beta * (p["ill"] + 0.35 * p["silent"]) / SIZES[HOUSEHOLD]
        return at_home if outside is None else at_home + outside

    hmm = simba.IndividualHMM(
        ("S", "E", "I", "A"), num_individuals=len(HOUSEHOLD), num_times=HOUSEHOLD_DAYS
    )
    if outside is None:
        hmm = hmm.introduce({"E": symptomatic, "A": 1 - symptomatic}, groups=HOUSEHOLD)
    return (
        hmm.pressure("ill", source=("E", "I"), mixing=home, profile=generation)
        .pressure("silent", source="A", mixing=home, profile=generation)
        .transition("S", "E", rate=lambda t, p: symptomatic * force(p))
        .transition("S", "A", rate=lambda t, p: (1 - symptomatic) * force(p))
        .transition("E", "I", stay=dist.LogNormal(1.63, 0.5))
        .observe(simba.Reported({"I": 1.0}, on_entry=True))
        .observe({"S": dist.Bernoulli(0.0), ("E", "I", "A"): dist.Bernoulli(1.0)})
    )


def household_model(y, is_recruited=True):
    hmm = households(
        numpyro.sample("mean", dist.LogNormal(1.6, 0.35)),
        numpyro.sample("beta", dist.LogNormal(0.7, 0.8)),
        numpyro.sample("symptomatic", dist.Uniform()),
        None if is_recruited else numpyro.sample("outside", dist.LogNormal(-5.0, 1.5)),
    )
    simba.SimBaCLFactor(hmm, simulation="mean_field").factor("y", y)


def household_data(seed):
    """Every onset, and who had been infected by the last day."""
    y = np.array(households(**HOUSEHOLD_TRUTH).simulate(jax.random.key(seed)).observations)
    y[:-1, :, 1] = np.nan
    return (y,)


def teams(outside, beta, peak, waning):
    def swab(age):
        sensitivity = peak * jnp.where(age < 3, age / 3, jnp.exp((3 - age) / waning))
        return dist.Bernoulli(0.005 + 0.995 * sensitivity)

    return (
        simba.IndividualHMM(("S", "I"), num_individuals=len(TEAM), num_times=TEAM_DAYS)
        .pressure("team", source="I", mixing=simba.Groups(TEAM), profile=log_normal(5.0, 2.0))
        .transition("S", "I", rate=lambda t, p: outside + beta * p["team"])
        .observe({"S": dist.Bernoulli(0.005), "I": swab})
    )


def pcr_model(y):
    hmm = teams(
        numpyro.sample("outside", dist.LogNormal(-4.5, 1.0)),
        numpyro.sample("beta", dist.LogNormal(-1.0, 1.0)),
        numpyro.sample("peak", dist.Beta(2.0, 1.0)),
        numpyro.sample("waning", dist.LogNormal(1.6, 0.7)),
    )
    simba.SimBaCLFactor(hmm, simulation="mean_field").factor("y", y)


def pcr_data(seed):
    """Each is swabbed every other day."""
    y = np.array(teams(**PCR_TRUTH).simulate(jax.random.key(seed)).observations)
    y[np.indices(y.shape).sum(axis=0) % 2 > 0] = np.nan
    return (y,)


RECRUITED = Study(household_model, household_data, HOUSEHOLD_TRUTH, 50, SETTINGS)
STUDIES = {
    "recruited": RECRUITED,
    "recruitment_ignored": RECRUITED._replace(
        model=functools.partial(household_model, is_recruited=False)
    ),
    "pcr": Study(pcr_model, pcr_data, PCR_TRUTH, 50, SETTINGS),
}

if __name__ == "__main__":
    coverage.main(STUDIES, __doc__)
