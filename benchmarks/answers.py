"""Do the bands of an `Analysis` cover, and does `sources` find the infectors?

Usage: python -m benchmarks.answers [--count N]

The epidemics are simulated in NumPy, with a record of who infected whom. Finished ones are kept in
benchmarks/results/.
"""

import argparse

import jax
import numpy as np
import pandas as pd

import numpyro_simba as simba
from benchmarks.timing import Notebook
from tests.support import households

SEEN, AHEAD, LEVEL = 30, 10, 0.9
BINS = [0, 0.1, 0.3, 0.6, 1, np.inf]


def judge(method, seed):
    states, y, infections = households.simulate(100 + seed, SEEN + AHEAD)
    call = {"model_args": (y[:SEEN],), "min_ess": 100, "progress_bar": False}
    analysis = simba.infer(jax.random.key(seed), households.model, method=method, **call)
    past, future, sources = analysis.states(), analysis.forecast(AHEAD), analysis.sources()
    shares, entered = states.mean(axis=1), (states[1:] > states[:-1]).sum(axis=1)
    _, infected, infector, route = infections[infections[:, 0] < SEEN].T
    bands = {
        "prevalence": (past.prevalence("I", level=LEVEL), shares[:SEEN]),
        "incidence": (past.incidence("I", level=LEVEL), entered[: SEEN - 1]),
        "forecast prevalence": (future.prevalence("I", level=LEVEL)[1:], shares[SEEN:]),
        "forecast incidence": (future.incidence("I", level=LEVEL), entered[SEEN - 1 :]),
        "infections by route": (sources.summary(LEVEL)[:2], np.bincount(route)[:2]),
    }
    happened = np.zeros((len(y.T),) * 2)
    np.add.at(happened, (infected[route < 2], infector[route < 2]), 1)
    pairs = sources.infectors.assign(real=lambda x: happened[x["infected"], x["infector"]])
    totals = pairs.groupby(pd.cut(pairs["probability"], BINS), observed=False)
    return {
        "covered": {k: ((b["low"] <= x) & (x <= b["high"])).mean() for k, (b, x) in bands.items()},
        "pairs": totals[["probability", "real"]].sum().to_numpy().tolist(),
    }


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--count", type=int, default=40)
    seeds, notebook = range(parser.parse_args().count), Notebook("answers")
    for method in ("composite", "exact"):
        found = [notebook.keep(f"{method} {seed}", judge, method, seed) for seed in seeds]
        covered = pd.DataFrame([each["covered"] for each in found])
        print(
            f"\n{method}: coverage of {LEVEL:.0%} bands", covered.agg(["mean", "sem"]).T, sep="\n"
        )
        pairs = np.sum([each["pairs"] for each in found], axis=0)
        print(pd.DataFrame(pairs, pd.IntervalIndex.from_breaks(BINS), ["expected", "happened"]))


if __name__ == "__main__":
    main()
