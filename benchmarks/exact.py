"""The exact route's time, compilation and warm-up included, and its answers on the reference data.

Usage: python -m benchmarks.exact PART [--data FOLDER]

The outbreak of 8,791 farms is in benchmarks.farm_outbreak, and the peer in gemlib_peer.py.
"""

import argparse
import functools
from pathlib import Path

import jax
import pandas as pd

import numpyro_simba as simba
from benchmarks.paper_models import DEFAULT_DATA
from benchmarks.timing import report_first_call, row, sweep_seconds
from examples import cattle_pens, farm_outbreak
from examples import household_carriage as household

KEY = jax.random.key(0)


def until_mixed(name, model, arguments, min_ess, target=""):
    call = {"model_args": arguments, "min_ess": min_ess, "progress_bar": False}
    infer = functools.partial(simba.infer, KEY, model, method="exact", **call)
    print(report_first_call(f"{name}, ESS {min_ess}", infer, target))


def outbreak(folder):
    farms = pd.read_csv(folder / "outbreak" / "farms.csv")
    return farms, farm_outbreak.reports(farms, 60)


def farms(folder):
    until_mixed("farms.csv", farm_outbreak.model, outbreak(folder), 400, "24")


def antidote(folder):
    panel = household.read(folder / "antidote/individuals.csv", folder / "antidote/tests.csv")
    until_mixed("antidote", household.model, (panel.covariates, panel), 100, "60")


def cattle(folder):
    until_mixed("cattle", cattle_pens.model, (cattle_pens.read(folder / "cattle/tests.csv"),), 200)


def scaling(folder):
    """Ten copies of the outbreak side by side, since a sweep's cost follows the cases too."""
    one = outbreak(folder)[0]

    def case(count):
        copies = [one.assign(x=one["x"] + n * (one["x"].max() + 4)) for n in range(count)]
        farms = pd.concat(copies, ignore_index=True).drop(columns="farm").reset_index(names="farm")
        return farm_outbreak.model, (farms, farm_outbreak.reports(farms, 60)), farm_outbreak.TRUTH

    small, large = sweep_seconds(case(1), case(10))
    row("A sweep of 12,000 farms", f"{large:.2f} s, {large / small:.1f}x that of 1,200", "13x")


PARTS = {each.__name__: each for each in (farms, antidote, cattle, scaling)}

if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("part", choices=PARTS)
    parser.add_argument("--data", type=Path, default=DEFAULT_DATA)
    args = parser.parse_args()
    PARTS[args.part](args.data)
