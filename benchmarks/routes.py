"""Whether the default answer of `infer` is the posterior, tails included, and by which route.

Usage: python -m benchmarks.routes study [NUMBER ...] [--shard I/N] [--only-references]
       python -m benchmarks.routes report
       python -m benchmarks.routes keys --seed N

`study` sets the default result on each drawn design against a long exact run with another key.
It takes the designs in a shuffled order, so that a part of the study is a fair sample of it, and
keeps what is finished in benchmarks/results/. After a change to `infer`, delete the defaults there
and keep the references. `keys` times one default call on the paper's data, so run it once for each
seed on an idle machine.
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
from benchmarks import paper_models as paper
from benchmarks.drawn_designs import COUNT, design
from benchmarks.timing import Notebook, row

# A reference runs to the first effective sample size, and on to the second if that was quick.
REFERENCE_ESS, QUICK_SECONDS = (500, 2000), 25
SHARES = np.linspace(0, 1, 2001)


def timed(seed, model, arguments, clock=time.perf_counter, **options):
    began, key = clock(), jax.random.key(seed)
    analysis = simba.infer(key, model, model_args=arguments, progress_bar=False, **options)
    return analysis, clock() - began


def fitted(number, seed, **options):
    """By the processor's time and with no deadline, so that the study can share a machine."""
    drawn = design(number)
    return drawn, *timed(
        seed, drawn.model, (drawn.y,), time.process_time, max_seconds=1e6, **options
    )


def reference(number):
    """The quantiles of each shared parameter."""
    drawn, found, seconds = fitted(number, COUNT + number, method="exact", min_ess=REFERENCE_ESS[0])
    if seconds < QUICK_SECONDS:
        found = found.resume(min_ess=REFERENCE_ESS[1], max_seconds=1e6)
    draws = found.to_arviz().posterior
    return {
        "seconds": seconds,
        "doubts": found.doubts,
        "ess_tail": found.summary().loc[list(drawn.shared), "ess_tail"].to_dict(),
        "quantiles": {name: np.quantile(draws[name], SHARES).tolist() for name in drawn.shared},
    }


def default(number):
    drawn, found, seconds = fitted(number, number)
    intervals = found.confidence_interval()
    return {
        "label": drawn.label,
        "route": found.method,
        "reason": found.reason,
        "seconds": seconds,
        "doubts": found.doubts,
        "intervals": {name: [float(end) for end in intervals[name]] for name in drawn.shared},
    }


def study(numbers, shard, only_references, folder):
    warnings.simplefilter("ignore", simba.InferenceWarning)  # the records keep the doubts
    index, num_shards = map(int, shard.split("/"))
    numbers = numbers or np.random.default_rng(0).permutation(COUNT).tolist()
    for number in numbers[index::num_shards]:
        for run in [reference] if only_references else [reference, default]:
            record = Notebook(f"{run.__name__}-{number}", folder).keep("record", run, number)
            print(run.__name__, number, f"{record['seconds']:.0f} s", flush=True)


def shares_beyond(found, exact):
    """Of the reference's draws, for each limit of the default 95% intervals."""
    shares = {}
    for name, interval in found["intervals"].items():
        below, up_to = np.interp(interval, exact["quantiles"][name], SHARES)
        shares[f"{name} low"], shares[f"{name} high"] = below, 1 - up_to
    return shares


def report(folder):
    records = []
    for number in range(COUNT):
        paths = [folder / f"{kind}-{number}.json" for kind in ("default", "reference")]
        if all(path.exists() for path in paths):
            found, exact = (json.loads(path.read_text())["record"] for path in paths)
            beyond = shares_beyond(found, exact)
            ess = min(exact["ess_tail"].values())
            records.append(found | {"beyond": beyond, "unsure": exact["doubts"], "ess": ess})
    if not records:
        raise SystemExit(f"No design has been finished in {folder}: run the study first.")
    records = pd.DataFrame(records).set_index("label")
    is_doubted, is_unsure = (records[name].map(bool) for name in ("doubts", "unsure"))
    beyond = pd.DataFrame(records.loc[~is_doubted & ~is_unsure, "beyond"].to_dict())
    beyond = beyond.unstack().dropna()
    is_right = beyond.between(0.01, 0.05)
    row("Designs finished", f"{len(records)} of {COUNT}")
    row("With a doubt", f"{is_doubted.sum()}", "at most 5")
    row("Left out for a doubt about the reference", f"{(is_unsure & ~is_doubted).sum()}")
    row("A reference's tail ESS", f"{records['ess'].min():.0f} to {records['ess'].max():.0f}")
    row("Limits with 1% to 5% beyond", f"{is_right.mean():.1%} of {len(beyond)}", "at least 95%")
    row("The most beyond a limit", f"{beyond.max():.1%}", "at most 8%")
    for route, seconds in records.groupby("route")["seconds"]:
        row(f"By the {route} route", f"{len(seconds)}, median {seconds.median():.0f} processor s")
    for (label, limit), share in beyond[~is_right].items():
        print(f"{label}, {records.loc[label, 'route']}: {share:.1%} beyond {limit}")
    for label, record in records[is_doubted | is_unsure].iterrows():
        print(f"{label}: {' '.join(record['doubts'] or record['unsure'])}")


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("part", choices=("study", "report", "keys"))
    parser.add_argument("numbers", nargs="*", type=int, help="designs; the first are the smallest")
    parser.add_argument("--shard", default="0/1", help="this process's share, to use several cores")
    parser.add_argument("--only-references", action="store_true")
    parser.add_argument("--seed", type=int, default=0)
    parser.add_argument("--data", type=Path, default=paper.DEFAULT_DATA)
    parser.add_argument("--output", type=Path, default=paper.RESULTS)
    args = parser.parse_args()
    if args.part == "keys":
        found, taken = timed(args.seed, paper.sis_model, paper.load(args.data, "sis_1000"))
        row(f"key {args.seed}", f"{found.method}, {taken:.1f} s", found.reason)
    else:
        if args.part == "study":
            study(args.numbers, args.shard, args.only_references, args.output)
        if not args.only_references:
            report(args.output)
