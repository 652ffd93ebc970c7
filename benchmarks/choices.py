"""What `simulation`, `blocks` and `num_simulations` do to the estimates.

Usage: python -m benchmarks.choices [--data FOLDER]
"""

import argparse
import time
from pathlib import Path

import jax
import numpy as np
import numpyro
import pandas as pd

import numpyro_simba as simba
from benchmarks import paper_models as paper
from examples import household_carriage as household


def households(folder):
    panel = household.read(folder / "antidote/individuals.csv", folder / "antidote/tests.csv")
    blocks = {"blocks": panel.covariates["household"], "max_block_size": 6}

    def model(**options):
        rates = jax.numpy.exp(numpyro.param("log_rates", np.zeros(2)))
        hmm = household.carriage(panel.covariates, *rates, *numpyro.param("effects", np.zeros(2)))
        simba.SimBaCLFactor(hmm, num_simulations=16, **options).factor("y", panel)

    rows = {}
    for label, grouping in (("individuals", {}), ("households", blocks)):
        for simulation in ("unconditional", "mean_field"):
            options = grouping | {"simulation": simulation}
            started = time.perf_counter()
            fit = simba.fit_map(jax.random.key(0), model, model_kwargs=options, progress_bar=False)
            estimates = np.append(np.exp(fit.params["log_rates"]), fit.params["effects"])
            rows[label, simulation] = *estimates, fit.converged, time.perf_counter() - started
            jax.clear_caches()  # so that every fit pays for its own compilation
    return pd.DataFrame(rows, [*household.PUBLISHED.index, "converged", "seconds"]).T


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


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--data", type=Path, default=paper.DEFAULT_DATA)
    for table in (households, simulations):
        print(table(parser.parse_args().data).round(4).to_string(), flush=True)
