"""Whether vague priors on the rates mislead `fit_map`, or `infer`.

Usage: python -m benchmarks.vague_priors [DESIGN ...] [--count N] [--only fit|infer]

Each small data set is fitted from the defaults and from the truth. A fit fails if it claims
convergence over 2 log units below the other, or below a plain ascent from the truth. A tenth of
the cases go through `infer`, which fails if it has no doubt and a 99.9% interval misses the truth.
Finished cases are kept in benchmarks/results/ and skipped on the next run.
"""

import argparse
import itertools
import warnings
from collections.abc import Callable
from typing import NamedTuple

import jax
import numpy as np
import numpyro
import numpyro.distributions as dist
import pandas as pd

import numpyro_simba as simba
from benchmarks.timing import Notebook
from numpyro_simba.fitting.ascent import maximise
from numpyro_simba.program.objective import Objective
from numpyro_simba.program.space import space_at

PRIORS = {
    "Uniform(0, 100)": dist.Uniform(0.0, 100.0),
    "HalfNormal(100)": dist.HalfNormal(100.0),
    "HalfCauchy(25)": dist.HalfCauchy(25.0),
    "Exponential(1e-6)": dist.Exponential(1e-6),
    "Gamma(0.001, 0.001)": dist.Gamma(0.001, 0.001),
    "LogNormal(0, 10)": dist.LogNormal(0.0, 10.0),
}
SIZE, NUM_TIMES, ROWS = 90, 40, np.arange(40)[:, None]
GENERATOR = np.random.default_rng(0)
ADMITTED = GENERATOR.integers(NUM_TIMES - 4, size=SIZE)
PRESENT = (ROWS >= ADMITTED) & (ADMITTED + GENERATOR.poisson(7, SIZE) >= ROWS)
EDGES, PLACES = GENERATOR.integers(SIZE, size=(180, 2)), GENERATOR.uniform(0, 9, (SIZE, 2))
SWAB = {"S": dist.Bernoulli(0.02), "I": dist.Bernoulli(0.85)}


class Design(NamedTuple):
    """The `rates` get the vague prior, and the `shares` a uniform one."""

    build: Callable
    rates: dict
    shares: dict
    every: int = 3


def blank(states=("S", "I")):
    return simba.IndividualHMM(states, num_individuals=SIZE, num_times=NUM_TIMES)


def ward(beta, imported, sensitivity):
    hmm = blank().initial({"I": imported}).present(PRESENT).pressure("ward", source="I")
    hmm = hmm.transition("S", "I", rate=lambda t, p: beta * p["ward"])
    return hmm.observe({"S": dist.Bernoulli(0.0), "I": dist.Bernoulli(sensitivity)})


def carriage(mixing, beta, gamma, background=0.002):
    hmm = blank().initial({"I": 0.2}).pressure("near", source="I", mixing=mixing)
    hmm = hmm.transition("S", "I", rate=lambda t, p: beta * p["near"] + background)
    return hmm.transition("I", "S", rate=gamma).observe(SWAB)


def outbreak(beta, gamma):
    near = simba.Spatial(PLACES, lambda distance: 1 / (1 + distance**2), cutoff=3.0)
    hmm = blank(("S", "I", "N", "R")).initial({"I": 0.04})
    hmm = hmm.pressure("near", source="I", mixing=near)
    hmm = hmm.transition("S", "I", rate=lambda t, p: beta * p["near"] + 1e-4)
    hmm = hmm.transition("I", "N", rate=gamma).transition("N", "R", prob=1.0)
    return hmm.observe(simba.Reported({"N": 1.0}))


DESIGNS = {
    "ward": Design(ward, {"beta": 0.008}, {"imported": 0.15, "sensitivity": 0.8}),
    "households": Design(
        lambda **rates: carriage(simba.Groups(np.arange(SIZE) // 3), **rates),
        {"beta": 0.1, "gamma": 0.15, "background": 0.02},
        {},
    ),
    "network": Design(
        lambda **rates: carriage(simba.Network(EDGES, symmetric=True), **rates),
        {"beta": 0.07, "gamma": 0.2},
        {},
    ),
    "outbreak": Design(outbreak, {"beta": 0.06, "gamma": 0.2}, {}, every=1),
    "well_mixed": Design(
        lambda **rates: carriage(simba.Homogeneous(), **rates), {"beta": 0.004, "gamma": 0.2}, {}
    ),
}


def model(design, prior, y):
    params = {name: numpyro.sample(name, prior) for name in design.rates}
    params |= {name: numpyro.sample(name, dist.Uniform(0.0, 1.0)) for name in design.shares}
    simba.SimBaCLFactor(design.build(**params), simulation="mean_field").factor("y", y)


def simulated(design, seed):
    y = design.build(**design.rates, **design.shares).simulate(jax.random.key(seed)).observations
    return np.where(ROWS % design.every == 0, y, np.nan)


def plain_ascent(arguments, truth):
    """Shares nothing with the search but BFGS. Minus infinity if it finds no mode."""
    objective = Objective(space_at(model, truth, arguments, None))
    evaluate, space = objective.with_key(jax.random.key(0)), objective.space
    (start,) = evaluate([space.point])
    end = maximise(evaluate, start, space.names, 200)
    return end.point.value if end.converged and end.point.z.min() > -25 else -np.inf


def by_fit(key, arguments, truth):
    call = {"model_args": arguments, "progress_bar": False}
    fit = simba.fit_map(key, model, **call)
    other = simba.fit_map(key, model, init_params=truth, **call)
    gap = max(other.log_density, plain_ascent(arguments, truth)) - fit.log_density
    return {"flagged": not fit.converged, "wrong": bool(gap > 2), "why": fit.message, "gap": gap}


def by_infer(key, arguments, truth):
    options = {"min_ess": 100, "max_seconds": 60, "progress_bar": False}
    analysis = simba.infer(key, model, model_args=arguments, **options)
    ends = analysis.confidence_interval(0.999)
    is_covered = all(ends[name][0] <= value <= ends[name][1] for name, value in truth.items())
    why = " ".join([analysis.reason, *analysis.doubts])
    return {"flagged": bool(analysis.doubts), "wrong": not is_covered, "why": why}


def cases(names, count):
    """Each prior meets `infer` once in each design, on a data set of its own."""
    for name, (place, prior), seed in itertools.product(names, enumerate(PRIORS), range(count)):
        yield "fit", name, prior, seed
        if seed == place % count:
            yield "infer", name, prior, seed


def judged(call, name, prior, seed):
    design, run = DESIGNS[name], by_fit if call == "fit" else by_infer
    arguments = design, PRIORS[prior], simulated(design, seed)
    found = run(jax.random.key(seed), arguments, design.rates | design.shares)
    return {"call": call, "design": name, "prior": prior, "seed": seed} | found


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("designs", nargs="*", metavar="DESIGN", help=", ".join(DESIGNS))
    parser.add_argument("--count", type=int, default=10, help="data sets per design")
    parser.add_argument("--only", choices=("fit", "infer"))
    args = parser.parse_args()
    warnings.simplefilter("ignore", simba.InferenceWarning)
    notebook = Notebook("vague_priors")
    wanted = [
        case for case in cases(args.designs or DESIGNS, args.count) if args.only in (None, case[0])
    ]
    table = pd.DataFrame(notebook.keep(repr(case), judged, *case) for case in wanted)
    table = table.assign(cases=1, failed=table["wrong"] & ~table["flagged"])
    for column in ("design", "prior"):
        print(table.groupby(["call", column])[["cases", "flagged", "failed"]].sum(), end="\n\n")
    for case in table[table["failed"]].to_dict("records"):
        print("Failed:", case)


if __name__ == "__main__":
    main()
