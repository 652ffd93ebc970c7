"""A local epidemic among farms, seen only through notifications: from a line list to a risk map.

Usage: python examples/farm_outbreak.py [FILE] [--days T] [--output FOLDER]

FILE has a row for each farm: farm, x, y, susceptibility, infectivity, and notified, the day of its
notification or empty. Without FILE, an outbreak is simulated. The composite likelihood cannot see
who was near whom in such data, so `infer` says so and samples the exact posterior.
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

STATES = ("S", "I", "N", "R")
PRIOR_MEDIANS = {"beta": 0.02, "psi": 2.0, "gamma": 0.4}
TRUTH = {"beta": 0.04, "psi": 1.0, "gamma": 0.2}


def outbreak(farms, num_days, beta, psi, gamma):
    near = simba.Spatial(farms[["x", "y"]], lambda d: psi / (d**2 + psi**2), cutoff=4.0)
    risk = beta * jnp.asarray(farms["susceptibility"].to_numpy())
    return (
        simba.IndividualHMM(STATES, num_individuals=len(farms), num_times=num_days)
        .initial({"I": 0.004})
        .pressure("near", source="I", mixing=near, weight=farms["infectivity"].to_numpy())
        .transition("S", "I", rate=lambda t, pressure: risk * pressure["near"] + 2e-5)
        .transition("I", "N", rate=gamma)
        .transition("N", "R", prob=1.0)
        .observe(simba.Reported({"N": 1.0}))
    )


def model(farms, y):
    params = {
        name: numpyro.sample(name, dist.LogNormal(np.log(median), 1.0))
        for name, median in PRIOR_MEDIANS.items()
    }
    simba.SimBaCLFactor(outbreak(farms, len(y), **params), simulation="mean_field").factor("y", y)


def reports(farms, num_days):
    """The notified state on each farm's day, and nothing reported on any other."""
    days = farms["notified"].to_numpy(float)
    for farm in farms[~(np.isnan(days) | np.isin(days, np.arange(num_days)))].itertuples():
        raise ValueError(f"Farm {farm.farm} was notified on day {farm.notified}: raise --days.")
    y = np.where(np.arange(num_days)[:, None] == days, STATES.index("N"), simba.UNREPORTED)
    return pd.DataFrame(y, columns=farms["farm"])


def simulated_list(seed, size=1200, num_days=60):
    """The same farms for every seed, at 0.9 a square kilometre, with a new outbreak."""
    generator = np.random.default_rng(0)
    farms = pd.DataFrame(generator.uniform(0, np.sqrt(size / 0.9), (size, 2)), columns=["x", "y"])
    farms["susceptibility"], farms["infectivity"] = generator.lognormal(-0.2, 0.6, (2, size))
    states = outbreak(farms, num_days, **TRUTH).simulate(jax.random.key(seed)).states
    is_notified = np.asarray(states) == STATES.index("N")
    farms["notified"] = np.where(is_notified.any(axis=0), is_notified.argmax(axis=0), np.nan)
    return farms.reset_index(names="farm")


def large_outbreak(num_days):
    """Many introductions die out, so this is the largest of ten."""
    lists = (simulated_list(seed, num_days=num_days) for seed in range(10))
    return max(lists, key=lambda farms: farms["notified"].count())


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("file", nargs="?", type=Path)
    parser.add_argument("--days", type=int, default=60)
    parser.add_argument("--output", type=Path, default=Path())
    args = parser.parse_args()
    farms = pd.read_csv(args.file) if args.file else large_outbreak(args.days)

    analysis = simba.infer(jax.random.key(0), model, model_args=(farms, reports(farms, args.days)))
    print(analysis, "Who infected whom:", analysis.sources().infectors.head(), sep="\n")

    states = analysis.states()
    figure, (left, right) = plt.subplots(1, 2, figsize=(11, 4.5), layout="constrained")
    simba.plots.prevalence(states, "I", ax=left)
    simba.plots.prevalence(analysis.forecast(14), "I", ax=left)
    simba.plots.risk_map(states, farms[["x", "y"]], "I", ax=right)
    notified = farms[farms["notified"].notna()]
    right.plot(notified["x"], notified["y"], "k+", markersize=4, mew=0.6, label="notified")
    right.legend(loc="upper left", fontsize="small")
    left.set(xlabel="day", title="Infected and not yet notified")
    right.set(title=f"Risk on day {args.days - 1}", xlabel="km", ylabel="km")
    figure.savefig(args.output / "farm_outbreak.png")


if __name__ == "__main__":
    main()
