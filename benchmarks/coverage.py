"""How often the 95% intervals cover the truth, using the public API as a user would.

Usage: python -m benchmarks.coverage [STUDY ...] [--count N] [--shard I/N] [--method NAME ...]

Every data set is fresh, every fit starts from the defaults, the matrices are taken at the estimate,
and a fit that fails or does not converge counts as a miss. Finished data sets are kept in
benchmarks/results/ and skipped on the next run. With no STUDY, the table is printed.
"""

import argparse
import json
import time
import warnings
from collections.abc import Callable
from typing import NamedTuple

import jax
import numpy as np
import pandas as pd

import numpyro_simba as simba
from benchmarks import paper_models as paper
from examples import household_carriage as household

NUM_DATASETS = 100


class Study(NamedTuple):
    model: Callable
    data: Callable
    options: dict
    truth: dict
    count: int


def nine_parameters(count, **options):
    def data(seed):
        return paper.simulate(seed, 1000, 100)

    return Study(paper.sis_model, data, options, paper.SIS_SITES, count)


def household_data(seed):
    panel = household.read(*household.simulated_tables(seed))
    return panel.covariates, panel


STUDIES = {
    "mean_field": nine_parameters(200, simulation="mean_field"),
    "conditional": nine_parameters(100, simulation="conditional", num_simulations=8),
    "unconditional": nine_parameters(100, num_simulations=64),
    "two_parameters": Study(
        paper.two_parameter_model,
        lambda seed: paper.simulate(seed, 1000, 300),
        {"num_simulations": 16},
        {"beta_lambda": paper.SIS["beta_lambda"]},
        100,
    ),
    "household": Study(
        household.model, household_data, {}, dict(household.PUBLISHED["published"]), 100
    ),
}


def replicate(study, seed, methods):
    """One record for each method."""
    keys = jax.random.split(jax.random.key(10_000 + seed))
    call = {
        "model_args": study.data(2000 + seed),
        "model_kwargs": study.options,
        "progress_bar": False,
    }
    try:
        fit = simba.fit_map(keys[0], study.model, **call)
        failure = None if fit.converged else fit.message
    except ValueError as error:
        failure = str(error)
    for method in methods:
        record, started = {"seed": seed, "method": method, "failure": failure}, time.perf_counter()
        try:
            if failure is None:
                laplace = simba.godambe_laplace(
                    keys[1],
                    study.model,
                    fit.params,
                    method=method,
                    num_datasets=NUM_DATASETS,
                    **call,
                )
                record |= judge(laplace, study.truth)
        except ValueError as error:
            record["failure"] = str(error)
        yield record | {"seconds": time.perf_counter() - started}


def judge(laplace, truth):
    table = laplace.summary()
    true = np.concatenate([np.ravel(truth[name]) for name in laplace.params])
    return {
        "joint": laplace.contains(truth),
        "covered": ((table["low"] <= true) & (true <= table["high"])).to_dict(),
        "error": (table["estimate"] - true).to_dict(),
        "std_error": table["std_error"].to_dict(),
    }


def records(name):
    paths = paper.RESULTS.glob(f"coverage-{name}-*.jsonl")
    found = [json.loads(line) for path in paths for line in path.read_text().splitlines()]
    return {(record["seed"], record["method"]): record for record in found}


def run(name, count, shard, methods):
    index, num_shards = map(int, shard.split("/"))
    paper.RESULTS.mkdir(exist_ok=True)
    for seed in range(index, count or STUDIES[name].count, num_shards):
        if wanted := [method for method in methods if (seed, method) not in records(name)]:
            for record in replicate(STUDIES[name], seed, wanted):
                with (paper.RESULTS / f"coverage-{name}-{index}.jsonl").open("a") as file:
                    print(json.dumps(record), file=file)


def report(name):
    def share(hits, count):
        return f"{hits / count:.2f} ± {np.sqrt(hits * (count - hits) / count**3):.2f}"

    found = pd.DataFrame(records(name).values())
    for method, rows in found.groupby("method") if len(found) else ():
        done = rows[rows["failure"].isna()]
        print(f"\n{name}, {method}: {len(rows)} data sets, {len(rows) - len(done)} failed")
        if len(done):
            covered, error, std_error = (
                pd.DataFrame(list(done[column])) for column in ("covered", "error", "std_error")
            )
            actual = np.sqrt((error**2).mean())
            table = {
                "coverage": [share(hits, len(rows)) for hits in covered.sum()],
                "rms std_error / rms error": (np.sqrt((std_error**2).mean()) / actual).round(2),
                "bias / rms error": (error.mean() / actual).round(2),
            }
            print(f"joint coverage {share(done['joint'].sum(), len(rows))}")
            print(pd.DataFrame(table, index=covered.columns).to_string())


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("studies", nargs="*", metavar="STUDY", help=", ".join(STUDIES))
    parser.add_argument("--count", type=int, help="data sets per study")
    parser.add_argument("--shard", default="0/1", help="this process's share, to use several cores")
    parser.add_argument("--method", nargs="+", default=["total"])
    args = parser.parse_args()
    # A user would read these; here the coverage speaks for them.
    warnings.simplefilter("ignore", simba.InferenceWarning)
    for name in args.studies:
        run(name, args.count, args.shard, args.method)
    for name in args.studies or STUDIES:
        report(name)


if __name__ == "__main__":
    main()
