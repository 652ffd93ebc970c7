"""Carriage of ESBL E. coli in 110 Malawian households.

Usage: python examples/household_carriage.py [FOLDER] [--simulation NAME] [--output FOLDER]

FOLDER holds individuals.csv (id, household, age, sex) and tests.csv (id, week, result), from
github.com/neilljn/AntiDOTE_Methods (MIT). The model is that of Neill, Lester, Bakali, Roberts,
Feasey, Chapman and Jewell, arXiv:2504.11836. Without FOLDER, similar data are simulated.
"""

import argparse
from pathlib import Path

import jax
import jax.numpy as jnp
import matplotlib.pyplot as plt
import numpy as np
import numpyro
import numpyro.distributions as dist
import pandas as pd

import numpyro_simba as simba

NUM_WEEKS = 63
# The authors' posterior medians and 95% intervals, by exact MCMC.
PUBLISHED = pd.DataFrame(
    {
        "beta_G": (0.123, 0.085, 0.166),
        "beta_H": (1.135, 0.723, 1.889),
        "delta_A": (0.0237, 0.0109, 0.0366),
        "delta_S": (-0.282, -0.691, 0.200),
    },
    index=["published", "published low", "published high"],
).T


def carriage(people, beta_G, beta_H, delta_A, delta_S):
    age, sex = (np.asarray(people[name] - people[name].mean()) for name in ("age", "sex"))
    risk = beta_G * jnp.exp(delta_A * age + delta_S * sex)

    def colonisation(t, pressure):
        season = 1 - jnp.cos(2 * jnp.pi * (t + 17) / 52)
        return risk * (season * pressure["community"] + beta_H * pressure["home"])

    return (
        simba.IndividualHMM(("S", "I"), num_individuals=len(people), num_times=NUM_WEEKS)
        .initial({"I": 0.35})
        .pressure("community", source="I", weight=1 / len(people))
        .pressure("home", source="I", mixing=simba.Groups(people["household"]))
        .transition("S", "I", rate=colonisation)
        .transition("I", "S", rate=0.5)
        .observe({"S": dist.Bernoulli(0.05), "I": dist.Bernoulli(0.8)})
    )


def model(people, tests, simulation="mean_field", largest_block=6):
    positive = dist.ImproperUniform(dist.constraints.positive, (), ())
    real = dist.ImproperUniform(dist.constraints.real, (), ())
    priors = {"beta_G": positive, "beta_H": positive, "delta_A": real, "delta_S": real}
    hmm = carriage(people, **{name: numpyro.sample(name, prior) for name, prior in priors.items()})
    blocks = {"blocks": people["household"], "max_block_size": largest_block}
    simba.SimBaCLFactor(hmm, simulation=simulation, num_simulations=16, **blocks).factor("y", tests)


def simulated_tables(seed):
    """The same 110 households for every seed, each visited four times, with a new epidemic."""
    generator = np.random.default_rng(0)
    household = np.repeat(np.arange(110), 1 + generator.binomial(10, 0.335, 110))
    size = len(household)
    people = pd.DataFrame(
        {
            "id": np.arange(size),
            "household": household,
            "age": generator.gamma(1.5, 14.0, size),
            "sex": generator.integers(2, size=size),
        }
    )
    weeks = generator.integers(1, 36, 110)[household, None] + np.array([0, 4, 13, 27])
    tests = pd.DataFrame({"id": np.repeat(people["id"].to_numpy(), 4), "week": weeks.ravel()})
    tests = tests[generator.random(len(tests)) < 0.82]
    results = carriage(people, **PUBLISHED["published"]).simulate(jax.random.key(seed)).observations
    return people, tests.assign(result=np.asarray(results)[tests["week"], tests["id"]])


def read(people, tests):
    return simba.read_panel(
        tests,
        individual="id",
        time="week",
        value="result",
        individuals=people,
        step=1,
        start=0,
        end=NUM_WEEKS - 1,
        varying=[],
    )


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("folder", nargs="?", type=Path)
    parser.add_argument("--simulation", default="mean_field")
    parser.add_argument("--output", type=Path, default=Path())
    args = parser.parse_args()
    if args.folder is None:
        panel = read(*simulated_tables(seed=0))
    else:
        panel = read(args.folder / "individuals.csv", args.folder / "tests.csv")

    arguments = panel.covariates, panel, args.simulation
    analysis = simba.infer(jax.random.key(0), model, model_args=arguments)
    check, sources = analysis.check(), analysis.sources()
    print(analysis, PUBLISHED, "Infections by route:", sources.summary().round(2), sep="\n")
    print("Worst fitted:", check.individuals.head().round(3), sep="\n")

    figure, axes = plt.subplots(1, 3, figsize=(16, 5), layout="constrained")
    simba.plots.positives(check, ax=axes[0])
    simba.plots.sources(sources, ax=axes[1])
    simba.plots.heatmap(analysis.states(), "I", ax=axes[2])
    figure.savefig(args.output / "household_carriage.png")


if __name__ == "__main__":
    main()
