"""What `simulation`, `blocks` and `num_simulations` do to the estimates.

Usage: python -m benchmarks.choices [TABLE ...] [--data FOLDER]
"""

import argparse
import functools
import itertools
from pathlib import Path

import jax
import numpy as np
import numpyro
import pandas as pd

import numpyro_simba as simba
from benchmarks import paper_models as paper
from examples import household_carriage as household


def carriage_model(panel, **options):
    rates = jax.numpy.exp(numpyro.param("log_rates", np.zeros(2)))
    hmm = household.carriage(panel.covariates, *rates, *numpyro.param("effects", np.zeros(2)))
    simba.SimBaCLFactor(hmm, num_simulations=16, **options).factor("y", panel)


def households(folder):
    panel = household.read(folder / "antidote/individuals.csv", folder / "antidote/tests.csv")
    blocks = {"blocks": panel.covariates["household"], "max_block_size": 6}
    model = functools.partial(carriage_model, panel)
    rows = {}
    for (label, grouping), simulation, remove_bias in itertools.product(
        (("individuals", {}), ("households", blocks)),
        ("unconditional", "mean_field"),
        (False, True),
    ):
        call = {"model_kwargs": grouping | {"simulation": simulation}, "progress_bar": False}
        fit = simba.fit_map(jax.random.key(0), model, remove_bias=remove_bias, **call)
        estimates = np.append(np.exp(fit.params["log_rates"]), fit.params["effects"])
        rows[label, simulation, "bias removed" * remove_bias] = *estimates, fit.converged
    return pd.DataFrame(rows, [*household.PUBLISHED.index, "converged"]).T


def simulations(folder):
    data, rows = paper.load(folder, "sis_1000"), {}
    settings = [("unconditional", count) for count in (4, 16, 64, 256)]
    for simulation, count in (*settings, ("conditional", 4), ("mean_field", 1)):
        options = {"simulation": simulation, "num_simulations": count}
        call = {"model_args": data, "model_kwargs": options}
        fit = simba.fit_map(jax.random.key(0), paper.sis_model, **call, progress_bar=False)
        check = simba.check_simulations(jax.random.key(1), paper.sis_model, fit.params, **call)
        rows[simulation, count] = *fit.params["beta_lambda"].tolist(), check.mc_error
    return pd.DataFrame(rows, ["beta_lambda[0]", "beta_lambda[1]", "error of the value"]).T


TABLES = {each.__name__: each for each in (households, simulations)}

if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("tables", nargs="*", metavar="TABLE", help=", ".join(TABLES))
    parser.add_argument("--data", type=Path, default=paper.DEFAULT_DATA)
    args = parser.parse_args()
    for name in args.tables or TABLES:
        print(TABLES[name](args.data).round(4).to_string(), flush=True)
