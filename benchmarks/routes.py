"""Which route `infer` takes on the paper's data, and how far the two routes' answers differ.

Usage: python -m benchmarks.routes keys --seed N
       python -m benchmarks.routes agreement [STUDY ...] [--data FOLDER]

`keys` times one call with every default, so run it once for each seed on an idle machine.
`agreement` keeps its finished fits in benchmarks/results/.
"""

import argparse
import time
from pathlib import Path

import jax
import pandas as pd

import numpyro_simba as simba
from benchmarks import outbreaks
from benchmarks import paper_models as paper
from benchmarks.timing import Notebook, row
from examples import cattle_pens, hospital_ward, household_carriage

STUDIES = {
    "sis_1000": lambda folder: (paper.sis_model, paper.load(folder, "sis_1000")),
    "antidote": lambda folder: (household_carriage.model, outbreaks.antidote(folder)),
    "cattle": lambda folder: (cattle_pens.model, (cattle_pens.read(folder / "cattle/tests.csv"),)),
    "hospital": lambda _: (
        hospital_ward.model,
        (hospital_ward.read(*hospital_ward.simulated_tables(0)),),
    ),
}


def fitted(name, folder, seed=0, **options):
    model, arguments = STUDIES[name](folder)
    began = time.perf_counter()
    analysis = simba.infer(
        jax.random.key(seed), model, model_args=arguments, progress_bar=False, **options
    )
    return {
        "seconds": time.perf_counter() - began,
        "route": analysis.method,
        "reason": analysis.reason,
        "doubts": analysis.doubts,
        "table": analysis.summary()[["estimate", "std_error", "low", "high"]].to_dict(),
    }


def agreement(name, folder):
    notebook = Notebook(f"routes-{name}")
    options = {"auto": {}, "exact": {"method": "exact", "min_ess": 100, "max_seconds": 3600}}
    found = [notebook.keep(k, lambda x=x: fitted(name, folder, **x)) for k, x in options.items()]
    composite, exact = (pd.DataFrame(each["table"]) for each in found)
    gaps = (composite["estimate"] - exact["estimate"]) / exact["std_error"]
    widths = (composite["high"] - composite["low"]) / (exact["high"] - exact["low"])
    print(name, *((x["route"], round(x["seconds"]), x["doubts"]) for x in found), sep="\n")
    print(pd.DataFrame({"gap in sds": gaps, "ratio of widths": widths}).round(2), flush=True)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("part", choices=("keys", "agreement"))
    parser.add_argument("studies", nargs="*", metavar="STUDY", help=", ".join(STUDIES))
    parser.add_argument("--seed", type=int, default=0)
    parser.add_argument("--data", type=Path, default=paper.DEFAULT_DATA)
    args = parser.parse_args()
    if args.part == "keys":
        result = fitted("sis_1000", args.data, args.seed)
        row(f"key {args.seed}", f"{result['route']}, {result['seconds']:.1f} s", result["reason"])
    for study in (args.studies or STUDIES) if args.part == "agreement" else ():
        agreement(study, args.data)
