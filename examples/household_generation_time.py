"""The generation time of SARS-CoV-2, from 167 households that were recruited through a case.

Usage: python examples/household_generation_time.py [--output FOLDER]

Hart and others (2022) published a mean of 4.2 days (3.3 to 5.3). See data/README.md for the data.
"""

import argparse
from pathlib import Path

import jax
import jax.numpy as jnp
import matplotlib.pyplot as plt
import numpy as np
import numpyro
import numpyro.distributions as dist

import numpyro_simba as simba

# E is infected before symptoms and I after their onset. A never has any.
STATES = ("S", "E", "I", "A")


def load():
    panel = simba.read_panel(
        Path(__file__).parent / "data" / "uk_households.csv",
        individual="id",
        time="day",
        event={"onset": "I", "first_positive": {"infected": 1}},
        value="infected",
        wide={"infected": 60},
        states=STATES,
        step=1,
        start=-90,
        end=60,
    )
    return panel.covariates, panel


def log_normal(mean, sd):
    variance = jnp.log1p((sd / mean) ** 2)
    return dist.LogNormal(jnp.log(mean) - variance / 2, jnp.sqrt(variance))


def model(people, y):
    mean = numpyro.sample("mean", dist.LogNormal(1.6, 0.35))
    sd = numpyro.sample("sd", dist.LogNormal(0.7, 0.65))
    beta = numpyro.sample("beta", dist.LogNormal(0.7, 0.8))
    symptomatic = numpyro.sample("symptomatic", dist.Uniform())
    home, generation = simba.Groups(people.household), log_normal(mean, sd)

    def force(p):
        return beta * (p["ill"] + 0.35 * p["silent"]) / people.household_size.to_numpy()

    hmm = (
        simba.IndividualHMM(STATES, num_individuals=len(people), num_times=y.shape[0])
        .introduce({"E": symptomatic, "A": 1 - symptomatic}, groups=people.household)
        .pressure("ill", source=("E", "I"), mixing=home, profile=generation)
        .pressure("silent", source="A", mixing=home, profile=generation)
        .transition("S", "E", rate=lambda t, p: symptomatic * force(p))
        .transition("S", "A", rate=lambda t, p: (1 - symptomatic) * force(p))
        .transition("E", "I", stay=dist.LogNormal(1.63, 0.5))
        .observe(simba.Reported({"I": 1.0}, on_entry=True))
        .observe({"S": dist.Bernoulli(0.0), ("E", "I", "A"): dist.Bernoulli(1.0)})
    )
    simba.SimBaCLFactor(hmm, simulation="mean_field").factor("y", y)


def draw_generation_time(analysis, ax):
    posterior, days = analysis.to_arviz().posterior, np.linspace(0.05, 15, 200)
    mean, sd = (posterior[name].to_numpy().reshape(-1, 1) for name in ("mean", "sd"))
    densities = np.exp(log_normal(mean, sd).log_prob(days))
    low, middle, high = np.quantile(densities, [0.025, 0.5, 0.975], axis=0)
    ax.plot(days, middle)
    ax.fill_between(days, low, high, alpha=0.2)
    ax.set(xlabel="generation time (days)", ylabel="density, with its 95% band")


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--output", type=Path, default=Path())
    output = parser.parse_args().output

    analysis = simba.infer(jax.random.key(0), model, model_args=load())
    sources = analysis.sources()
    print(analysis, "Cases by route:", sources.summary().round(2), sep="\n")

    figure, (left, right) = plt.subplots(1, 2, figsize=(11, 4), layout="constrained")
    draw_generation_time(analysis, left)
    simba.plots.sources(sources, ax=right).set(xlim=(-30, 30), xlabel="days since recruitment")
    figure.savefig(output / "household_generation_time.png")


if __name__ == "__main__":
    main()
