"""Tomato spotted wilt in a field of 1440 plants: a spatial kernel and three uneven surveys.

Usage: python examples/tomato_field.py [FOLDER] [--output FOLDER]

FOLDER holds field_1929.csv (id, x, y, t, diseased), from the R package epiphy (MIT): Cochran
(1936), Supplement to the Journal of the Royal Statistical Society 3, 49-67. Without FOLDER, similar
data are simulated.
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

SURVEYS = {1: "1929-12-18", 2: "1929-12-31", 3: "1930-01-22"}


def field(coords, num_days, initial, log_background, log_spread, log_range):
    near = simba.Spatial(coords, lambda d: jnp.exp((1 - d) / jnp.exp(log_range)), cutoff=3.0)
    background, spread = jnp.exp(log_background), jnp.exp(log_spread)
    return (
        simba.IndividualHMM(
            ("healthy", "diseased"), num_individuals=len(coords), num_times=num_days
        )
        .initial({"diseased": initial})
        .pressure("near", source="diseased", mixing=near)
        .transition("healthy", "diseased", rate=lambda t, p: background + spread * p["near"])
        .observe({"healthy": dist.Bernoulli(0.0), "diseased": dist.Bernoulli(1.0)})
    )


def model(panel):
    hmm = field(
        panel.covariates[["x", "y"]],
        len(panel.times),
        numpyro.sample("initial", dist.Uniform(0.0, 1.0)),
        numpyro.sample("log_background", dist.Normal(-4.0, 2.0)),
        numpyro.sample("log_spread", dist.Normal(-5.0, 2.0)),
        numpyro.sample("log_range", dist.Normal(0.0, 1.0)),
    )
    simba.SimBaCLFactor(hmm, simulation="mean_field").factor("y", panel)


def simulated_table():
    coords = np.argwhere(np.ones((24, 60))) + 1
    hmm = field(coords, 36, 0.18, np.log(0.015), np.log(0.005), 0.0)
    results = np.asarray(hmm.simulate(jax.random.key(0)).observations)
    plants = pd.DataFrame(coords, columns=["x", "y"]).reset_index(names="id")
    days = {1: 0, 2: 13, 3: 35}
    return pd.concat([plants.assign(t=t, diseased=results[day]) for t, day in days.items()])


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("folder", nargs="?", type=Path)
    parser.add_argument("--output", type=Path, default=Path())
    args = parser.parse_args()
    table = pd.read_csv(args.folder / "field_1929.csv") if args.folder else simulated_table()
    table = table.assign(date=table["t"].map(SURVEYS)).reset_index(drop=True)
    panel = simba.read_panel(
        table, individual="id", time="date", value="diseased", step=1, varying=[]
    )

    analysis = simba.infer(jax.random.key(0), model, model_args=(panel,))
    check, states, future = analysis.check(), analysis.states(), analysis.forecast(14)
    print(analysis, check.positives.round(1), sep="\n")

    figure, (left, right) = plt.subplots(
        1, 2, figsize=(9, 5), width_ratios=(2, 1), layout="constrained"
    )
    simba.plots.prevalence(states, "diseased", data=check, ax=left)
    simba.plots.prevalence(future, "diseased", ax=left)
    simba.plots.risk_map(future, panel.covariates[["x", "y"]], "diseased", ax=right)
    right.set(xlabel="x", ylabel="y")
    figure.savefig(args.output / "tomato_field.png")


if __name__ == "__main__":
    main()
