"""Carriage on hospital wards: how much is brought in, and how much is acquired there?

Usage: python examples/hospital_ward.py [FOLDER] [--output FOLDER]

FOLDER holds stays.csv (patient, admitted, discharged, ward) and swabs.csv (patient, date, result).
Without FOLDER, the two files are simulated into the output folder first.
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

TRUTH = {"imported": 0.1, "ward_rate": 0.01}


def carriage(present, wards, imported, ward_rate):
    return (
        simba.IndividualHMM(("S", "C"), num_individuals=present.shape[1], num_times=len(present))
        .initial({"C": imported})
        .present(present)
        .pressure("ward", source="C", mixing=simba.Groups(wards))
        .transition("S", "C", rate=lambda t, pressure: ward_rate * pressure["ward"])
        .transition("C", "S", rate=0.01)
        .observe({"S": dist.Bernoulli(0.005), "C": dist.Bernoulli(0.85)})
    )


def model(panel):
    imported = numpyro.sample("imported", dist.Beta(1.0, 4.0))
    ward_rate = numpyro.sample("ward_rate", dist.LogNormal(-4.0, 1.5))
    hmm = carriage(panel.present, panel.groups, imported, ward_rate)
    simba.SimBaCLFactor(hmm, simulation="mean_field").factor("y", panel)


def simulated_tables(seed, size=1000, num_days=150):
    """The same stays for every seed. Patients are swabbed on admission and every Monday."""
    generator, days = np.random.default_rng(0), pd.date_range("2026-01-05", periods=num_days)
    first = np.sort(np.append(0, generator.integers(num_days, size=size - 1)))
    last, ward = first + 1 + generator.poisson(6, size), generator.choice([*"ABCD"], size)
    stays = pd.DataFrame({"patient": [f"P{n:04}" for n in range(size)], "admitted": days[first]})
    stays["discharged"] = days[np.minimum(last, num_days - 1)].where(last < num_days)
    rows = np.arange(num_days)[:, None]
    present = (first <= rows) & (rows <= last)
    hmm = carriage(present, np.where(present, ward, None), **TRUTH)
    results = np.asarray(hmm.simulate(jax.random.key(seed)).observations)
    row, who = np.nonzero(present & ((rows == first) | (rows % 7 == 0)))
    swabs = {"patient": stays["patient"].to_numpy()[who], "date": days[row]}
    return stays.assign(ward=ward), pd.DataFrame(swabs | {"result": results[row, who].astype(int)})


def read(stays, swabs):
    panel = simba.read_panel(swabs, individual="patient", time="date", value="result", step=1)
    return simba.read_stays(
        stays, panel, admitted="admitted", discharged="discharged", group="ward"
    )


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("folder", nargs="?", type=Path)
    parser.add_argument("--output", type=Path, default=Path())
    args = parser.parse_args()
    files = [(args.folder or args.output) / name for name in ("stays.csv", "swabs.csv")]
    if args.folder is None:
        for table, file in zip(simulated_tables(seed=0), files, strict=True):
            table.to_csv(file, index=False)

    analysis = simba.infer(jax.random.key(0), model, model_args=(read(*files),))
    sources = analysis.sources()
    print(analysis, "Cases by route:", sources.summary().round(2), sep="\n")

    figure, (left, right) = plt.subplots(1, 2, figsize=(11, 4), layout="constrained")
    simba.plots.prevalence(analysis.states(), "C", ax=left)
    simba.plots.sources(sources, ax=right)
    figure.savefig(args.output / "hospital_ward.png")


if __name__ == "__main__":
    main()
