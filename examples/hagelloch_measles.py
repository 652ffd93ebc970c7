"""Measles in Hagelloch, 1861: did it spread at home, at school or about the village?

Usage: python examples/hagelloch_measles.py [--output FOLDER]

See data/README.md for the data.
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

STATES = ("S", "E", "I", "R")
# The median of each log-normal prior, and the standard deviation of its logarithm.
PRIORS = {
    "background": (0.001, 1.5),
    "house": (0.1, 1.5),
    "school": (0.02, 1.5),
    "village": (0.002, 1.5),
    "power": (1.5, 0.5),
    "latent": (9.0, 0.5),
    "shape": (10.0, 1.0),
}
# Both ends of the infectious period are seen, so this bears on no estimate.
REMOVAL = 1 / 8


def load():
    children = pd.read_csv(Path(__file__).parent / "data" / "hagelloch.csv")
    children["infectious"] = children.prodrome - 1
    children["removed"] = np.fmin(children.rash + 4, children.death)
    panel = simba.read_panel(
        children,
        individual="id",
        time="day",
        event={"infectious": "I", "removed": "R"},
        states=STATES,
        step=1,
        start=-30,
        end=95,
    )
    return panel.covariates, panel


def model(children, y):
    background, house, school, village, power, latent, shape = (
        numpyro.sample(name, dist.LogNormal(np.log(median), sd))
        for name, (median, sd) in PRIORS.items()
    )

    def decay(distance):
        return (distance > 0) * (jnp.maximum(distance, 1) / 50) ** -power

    def force(t, p):
        return background + house * p["house"] + school * p["school"] + village * p["village"]

    houses = simba.Groups(children.groupby(["x", "y"]).ngroup())
    classes, is_pupil = simba.Groups(children.school_class), children.school_class > 0
    hmm = (
        simba.IndividualHMM(STATES, num_individuals=len(children), num_times=y.shape[0])
        .pressure("house", source="I", mixing=houses)
        .pressure("school", source="I", mixing=classes, weight=is_pupil)
        .pressure("village", source="I", mixing=simba.Spatial(children[["x", "y"]], decay))
        .transition("S", "E", rate=force)
        .transition("E", "I", stay=dist.Gamma(shape, shape / latent))
        .transition("I", "R", prob=REMOVAL)
        .observe(simba.Reported({"I": 1.0, "R": 1.0}, on_entry=True))
    )
    simba.SimBaCLFactor(hmm, simulation="mean_field").factor("y", y)


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--output", type=Path, default=Path())
    output = parser.parse_args().output

    children, y = load()
    analysis = simba.infer(jax.random.key(0), model, model_args=(children, y))
    sources = analysis.sources()
    print(analysis, "Cases by route:", sources.summary().round(2), sep="\n")
    print("The children who infected most:", sources.offspring.nlargest(3).round(1), sep="\n")
    likeliest = sources.infectors.groupby("infected")["infector"].first()
    agreed = likeliest.eq(children.oesterle_infector).sum()
    print(f"The likeliest source is Oesterle's for {agreed} of {len(children)} children.")

    figure, axes = plt.subplots(1, 3, figsize=(17, 5), layout="constrained")
    simba.plots.reproduction_number(sources, ax=axes[0])
    simba.plots.infectors(sources, ax=axes[1])
    simba.plots.infectors(sources, children[["x", "y"]], ax=axes[2])
    figure.savefig(output / "hagelloch_measles.png")


if __name__ == "__main__":
    main()
