"""How often the 95% intervals of `infer` cover the truth, from its default starts.

Usage: python -m benchmarks.coverage [STUDY ...] [--count N] [--shard I/N] [--method NAME]

Every data set is fresh, and an analysis that fails counts as a miss. Finished data sets are kept in
benchmarks/results/ and skipped on the next run. With no STUDY, the tables are printed. --method
takes one of `infer`, or one of `godambe_laplace` to use that after `fit_map`.
"""

import argparse
import json
import time
import warnings
from pathlib import Path

import jax
import numpy as np
import pandas as pd

import numpyro_simba as simba
from benchmarks.paper_models import RESULTS
from benchmarks.studies import STUDIES

ROUTES = ("auto", "composite", "exact")


def replicate(study, seed, method):
    key, started = jax.random.key(10_000 + seed), time.process_time()
    call = {"model_args": study.data(2000 + seed), "progress_bar": False}
    record = {"seed": seed, "method": method, "failure": None}
    try:
        if method in ROUTES:
            result = simba.infer(key, study.model, method=method, **call, **study.settings)
            record |= {"route": result.method, "reason": result.reason}
        else:
            params = simba.fit_map(key, study.model, **call).params
            result = simba.godambe_laplace(key, study.model, params, method=method, **call)
        record |= judge(result, study.truth)
    except ValueError as error:
        record["failure"] = str(error)
    return record | {"seconds": time.process_time() - started}


def judge(result, truth):
    table = result.summary()
    sites = table.index.str.replace(r"\[.*", "", regex=True)
    table = table[sites.isin(list(truth))]
    true = np.concatenate([np.ravel(truth[name]) for name in result.params if name in truth])
    return {
        "doubts": result.doubts,
        "joint": result.contains(truth) if truth.keys() == result.params.keys() else None,
        "covered": ((table["low"] <= true) & (true <= table["high"])).to_dict(),
        "error": (table["estimate"] - true).to_dict(),
        "std_error": table["std_error"].to_dict(),
    }


def records(folder, name):
    paths = folder.glob(f"coverage-{name}-*.jsonl")
    found = [json.loads(line) for path in paths for line in path.read_text().splitlines()]
    return {(record["seed"], record["method"]): record for record in found}


def run(folder, name, study, count, shard, method):
    index, num_shards = map(int, shard.split("/"))
    folder.mkdir(exist_ok=True)
    for seed in range(index, count or study.count, num_shards):
        if (seed, method) not in records(folder, name):
            record = replicate(study, seed, method)
            with (folder / f"coverage-{name}-{index}.jsonl").open("a") as file:
                print(json.dumps(record), file=file)


def report(folder, name):
    found = pd.DataFrame(records(folder, name).values())
    for method, rows in found.groupby("method") if len(found) else ():
        done = rows[rows["failure"].isna()]
        print(f"\n{name}, {method}: {len(rows)} data sets, {len(rows) - len(done)} failed")
        if not len(done):
            continue
        covered, error, std_error = (
            pd.DataFrame(list(done[column])) for column in ("covered", "error", "std_error")
        )
        routes = done["route"].value_counts().to_dict() if method in ROUTES else ""
        joint = (
            "not judged" if done["joint"].isna().all() else f"{done['joint'].sum() / len(rows):.2f}"
        )
        print(
            f"joint coverage {joint}, {routes}, "
            f"{done['doubts'].map(bool).sum()} doubted, {done['seconds'].median():.1f} CPU seconds"
        )
        typical = np.sqrt((std_error**2).mean())
        table = {
            "coverage": covered.sum() / len(rows),
            "rms std_error": typical,
            "rms std_error / rms error": typical / np.sqrt((error**2).mean()),
            "bias / std_error": error.mean() / typical,
        }
        print(pd.DataFrame(table).round(3).to_string())


def main(studies=STUDIES, description=__doc__):
    parser = argparse.ArgumentParser(description=description.splitlines()[0])
    parser.add_argument("studies", nargs="*", metavar="STUDY", help=", ".join(studies))
    parser.add_argument("--count", type=int, help="data sets per study")
    parser.add_argument("--shard", default="0/1", help="this process's share, to use several cores")
    parser.add_argument("--method", default="auto")
    parser.add_argument("--output", type=Path, default=RESULTS)
    args = parser.parse_args()
    # The records keep the doubts.
    warnings.simplefilter("ignore", simba.InferenceWarning)
    for name in args.studies:
        run(args.output, name, studies[name], args.count, args.shard, args.method)
    for name in args.studies or studies:
        report(args.output, name)


if __name__ == "__main__":
    main()
