"""Whether the default answer of `infer` is the posterior, tails included, and by which route.

Usage: python -m benchmarks.routes study [NUMBER ...] [--shard I/N] [--reference-ess N]
       python -m benchmarks.routes report
       python -m benchmarks.routes keys --seed N

`study` sets the default result on each drawn design against a long exact run with another key.
It takes the designs in a shuffled order, so that a part of the study is a fair sample of it, and
keeps those that are finished in benchmarks/results/. `keys` times one default call on the paper's
data, so run it once for each seed on an idle machine.
"""

import argparse
import json
import time
import warnings
from functools import partial
from pathlib import Path

import jax
import numpy as np
import pandas as pd

import numpyro_simba as simba
from benchmarks import paper_models as paper
from benchmarks.drawn_designs import COUNT, design
from benchmarks.timing import Notebook, row


def timed(seed, model, arguments, clock=time.perf_counter, **options):
    began, key = clock(), jax.random.key(seed)
    analysis = simba.infer(key, model, model_args=arguments, progress_bar=False, **options)
    return analysis, clock() - began


def judged(number, reference_ess):
    """With the share of the reference's draws beyond each limit of the default 95% intervals."""
    label, model, y, shared = design(number)
    # By the processor's time and with no deadline, so that the study can share a machine.
    run = partial(timed, model=model, arguments=(y,), clock=time.process_time, max_seconds=1e6)
    default, seconds = run(number)
    reference, reference_seconds = run(COUNT + number, method="exact", min_ess=reference_ess)
    draws, intervals, beyond = reference.to_arviz().posterior, default.confidence_interval(), {}
    for name in shared:
        low, high = intervals[name]
        beyond[f"{name} low"] = float((draws[name] < low).mean())
        beyond[f"{name} high"] = float((draws[name] > high).mean())
    jax.clear_caches()  # no two designs share a program
    return {
        "label": label,
        "route": default.method,
        "seconds": seconds,
        "reference_seconds": reference_seconds,
        "doubts": default.doubts,
        "reference_doubts": reference.doubts,
        "beyond": beyond,
    }


def study(numbers, shard, reference_ess, folder):
    warnings.simplefilter("ignore", simba.InferenceWarning)  # the records keep the doubts
    index, num_shards = map(int, shard.split("/"))
    numbers = numbers or np.random.default_rng(0).permutation(COUNT).tolist()
    for number in numbers[index::num_shards]:
        record = Notebook(f"design-{number}", folder).keep("record", judged, number, reference_ess)
        print(number, record["label"], record["route"], f"{record['seconds']:.0f} s", flush=True)


def report(folder):
    paths = sorted(folder.glob("design-*.json"))
    if not paths:
        raise SystemExit(f"No design has been finished in {folder}: run the study first.")
    records = pd.DataFrame(json.loads(path.read_text())["record"] for path in paths)
    records = records.set_index("label")
    is_doubted, is_unsure = (records[name].map(bool) for name in ("doubts", "reference_doubts"))
    beyond = pd.DataFrame(records.loc[~is_doubted & ~is_unsure, "beyond"].to_dict())
    beyond = beyond.unstack().dropna()
    is_right = beyond.between(0.01, 0.05)
    row("Designs finished", f"{len(records)} of {COUNT}")
    row("With a doubt", f"{is_doubted.sum()}", "at most 5")
    row("Left out for a doubt about the reference", f"{(is_unsure & ~is_doubted).sum()}")
    row("Limits with 1% to 5% beyond", f"{is_right.mean():.1%} of {len(beyond)}", "at least 95%")
    row("The most beyond a limit", f"{beyond.max():.1%}", "at most 8%")
    for route, seconds in records.groupby("route")["seconds"]:
        row(f"By the {route} route", f"{len(seconds)}, median {seconds.median():.0f} processor s")
    for (label, limit), share in beyond[~is_right].items():
        print(f"{label}, {records.loc[label, 'route']}: {share:.1%} beyond {limit}")
    for label, record in records[is_doubted | is_unsure].iterrows():
        print(f"{label}: {' '.join(record['doubts'] or record['reference_doubts'])}")


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("part", choices=("study", "report", "keys"))
    parser.add_argument("numbers", nargs="*", type=int, help="designs; the first are the smallest")
    parser.add_argument("--shard", default="0/1", help="this process's share, to use several cores")
    parser.add_argument("--reference-ess", type=int, default=2000)
    parser.add_argument("--seed", type=int, default=0)
    parser.add_argument("--data", type=Path, default=paper.DEFAULT_DATA)
    parser.add_argument("--output", type=Path, default=paper.RESULTS)
    args = parser.parse_args()
    if args.part == "keys":
        found, taken = timed(args.seed, paper.sis_model, paper.load(args.data, "sis_1000"))
        row(f"key {args.seed}", f"{found.method}, {taken:.1f} s", found.reason)
    else:
        if args.part == "study":
            study(args.numbers, args.shard, args.reference_ess, args.output)
        report(args.output)
