"""Smallpox in Abakaliki, 1967: an SIR epidemic of which only the removals were seen.

Usage: python examples/abakaliki_smallpox.py [--output FOLDER]

See data/README.md for the data.
"""

import argparse
from pathlib import Path

import jax
import matplotlib.pyplot as plt
import numpyro
import numpyro.distributions as dist

import numpyro_simba as simba

STATES = ("S", "I", "R")


def load():
    file, days = Path(__file__).parent / "data" / "abakaliki.csv", {"start": -14, "end": 76}
    panel = simba.read_panel(
        file, individual="id", time="day", event={"removal": "R"}, states=STATES, step=1, **days
    )
    return (panel,)


def model(y):
    beta = numpyro.sample("beta", dist.Gamma(10.0, 10_000.0))
    gamma = numpyro.sample("gamma", dist.Gamma(10.0, 100.0))
    num_times, size = y.shape
    hmm = (
        simba.IndividualHMM(STATES, num_individuals=size, num_times=num_times)
        .initial({"I": 1 / size})
        .pressure("infected", source="I")
        .transition("S", "I", rate=lambda t, p: beta * p["infected"])
        .transition("I", "R", rate=gamma)
        .observe(simba.Reported({"R": 1.0}, on_entry=True))
    )
    simba.SimBaCLFactor(hmm, simulation="mean_field").factor("y", y)


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--output", type=Path, default=Path())
    output = parser.parse_args().output

    analysis = simba.infer(jax.random.key(0), model, model_args=load())
    print(analysis)

    figure, (left, right) = plt.subplots(1, 2, figsize=(11, 4), layout="constrained")
    simba.plots.prevalence(analysis.states(), "I", ax=left)
    simba.plots.reproduction_number(analysis.sources(), ax=right)
    figure.savefig(output / "abakaliki_smallpox.png")


if __name__ == "__main__":
    main()
