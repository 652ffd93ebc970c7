"""E. coli O157:H7 in 20 pens of 8 cattle: two tests, uneven days, and animals that leave early.

Usage: python examples/cattle_pens.py [FOLDER] [--output FOLDER]

FOLDER holds tests.csv (animal, pen, day, rams, faecal), from github.com/ptouloupou/epiPOMS (GPL-3):
Touloupou, Finkenstadt, Besser, French and Spencer (2020), Annals of Applied Statistics. Without
FOLDER, similar data are simulated. Pens do not interact, so one block per pen is exact.
"""

import argparse
from pathlib import Path

import jax
import matplotlib.pyplot as plt
import numpy as np
import numpyro
import numpyro.distributions as dist
import pandas as pd

import numpyro_simba as simba

PRIORS = {
    "alpha": dist.Uniform(0.0, 1.0),
    "beta": dist.Uniform(0.0, 1.0),
    "m": dist.ImproperUniform(dist.constraints.greater_than(1.0), (), ()),
    "nu": dist.Uniform(0.0, 1.0),
    "rams": dist.Uniform(0.0, 1.0),
    "faecal": dist.Uniform(0.0, 1.0),
}


def herd(pen, present, alpha, beta, m, nu, rams, faecal):
    return (
        simba.IndividualHMM(("S", "I"), num_individuals=len(pen), num_times=len(present))
        .initial({"I": nu})
        .present(present)
        .pressure("pen", source="I", mixing=simba.Groups(pen))
        .transition("S", "I", rate=lambda t, pressure: alpha + beta * pressure["pen"])
        .transition("I", "S", prob=1 / m)
        .observe({"S": dist.Bernoulli(0.0), "I": dist.Bernoulli(rams)})
        .observe({"S": dist.Bernoulli(0.0), "I": dist.Bernoulli(faecal)})
    )


def model(panel):
    # An animal is there up to and including the day of its last sample.
    sampled = ~np.isnan(panel.observations).all(axis=-1)
    present = np.logical_or.accumulate(sampled[::-1])[::-1]
    pen = panel.covariates["pen"]
    hmm = herd(
        pen, present, **{name: numpyro.sample(name, prior) for name, prior in PRIORS.items()}
    )
    simba.SimBaCLFactor(hmm, blocks=pen).factor("y", panel)


def simulated_table():
    days = np.r_[np.arange(1, 90, 7), np.arange(4, 90, 7), 99]
    table = pd.MultiIndex.from_product([range(160), days], names=["animal", "day"]).to_frame(False)
    table = table[(table["animal"] % 27 > 0) | (table["day"] < 50)]
    present = (np.arange(160) % 27 > 0) | (np.arange(1, 100)[:, None] < 47)
    hmm = herd(np.arange(160) // 8, present, 0.009, 0.011, 9.4, 0.09, 0.78, 0.47)
    results = np.asarray(hmm.simulate(jax.random.key(0)).observations)
    rams, faecal = results[table["day"] - 1, table["animal"]].T
    return table.assign(pen=table["animal"] // 8, rams=rams, faecal=faecal)


def read(table):
    return simba.read_panel(
        table, individual="animal", time="day", value=["rams", "faecal"], step=1, varying=[]
    )


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("folder", nargs="?", type=Path)
    parser.add_argument("--output", type=Path, default=Path())
    args = parser.parse_args()
    panel = read(args.folder / "tests.csv" if args.folder else simulated_table())

    analysis = simba.infer(jax.random.key(0), model, model_args=(panel,))
    check, states = analysis.check(), analysis.states()
    print(analysis, "Worst fitted:", check.individuals.head().round(3), sep="\n")

    figure, axes = plt.subplots(1, 3, figsize=(16, 5), layout="constrained")
    simba.plots.positives(check, ax=axes[0])
    simba.plots.prevalence(states, "I", data=check, ax=axes[1])
    simba.plots.heatmap(states, "I", ax=axes[2])
    figure.savefig(args.output / "cattle_pens.png")


if __name__ == "__main__":
    main()
