"""The paper's farm analysis, on a simulated outbreak of its size, since its data are not public.

Usage: python -m benchmarks.farm_outbreak [--outbreak NAME] [--infectious STATE] [--max-steps N]
    [ROUTE ...]

A route is `paper` (unconditional simulation with Bartlett's identities), `mean_field` (the fit
alone) or `exact`. Finished routes are kept in benchmarks/results/, where the picture goes too.
"""

import argparse
import warnings

import jax
import jax.numpy as jnp
import matplotlib.pyplot as plt
import numpy as np
import numpyro
import numpyro.distributions as dist
import pandas as pd

import numpyro_simba as simba
from benchmarks.paper_models import RESULTS
from benchmarks.timing import Notebook, first_call

NUM_FARMS, NUM_DAYS, CUTOFF = 8791, 200, 5.0
# The infection rate is delta / N, so delta is given here per farm.
SHARED = {"delta": 2e-5, "zeta": 4.0, "xi": 2.5, "chi": 0.5}
OUTBREAKS = {
    "widespread": {"tau": 1000.0, **SHARED, "psi": 3.0, "gamma": 0.05},
    "clustered": {"tau": 300.0, **SHARED, "psi": 1.0, "gamma": 0.2},
}
PRIOR_MEDIANS = {
    "tau": 50.0,
    "delta": 1e-4,
    "zeta": 1.0,
    "xi": 1.0,
    "chi": 0.3,
    "psi": 2.0,
    "gamma": 0.5,
}


def landscape(size):
    """0.9 farms a square kilometre. A quarter have no cattle, and a quarter no sheep."""
    generator = np.random.default_rng(0)
    kind = generator.integers(4, size=size)
    cattle = np.ceil(generator.lognormal(4.0, 1.0, size)) * (kind != 0)
    sheep = np.ceil(generator.lognormal(5.5, 1.0, size)) * (kind != 1)
    return cattle, sheep, generator.uniform(0, np.sqrt(size / 0.9), (size, 2))


def build(farms, num_days, delta, **params):
    return simba.models.sinr(
        *farms, num_times=num_days, delta=delta * len(farms[0]), cutoff=CUTOFF, **params
    )


def model(farms, y, infectious="I", **options):
    params = {
        name: jnp.exp(numpyro.sample(f"log_{name}", dist.Normal(np.log(median), 2.0)))
        for name, median in PRIOR_MEDIANS.items()
    }
    hmm = build(farms, len(y), infectious=infectious, **params)
    simba.SimBaCLFactor(hmm, **{"simulation": "mean_field"} | options).factor("y", y)


def truth_of(outbreak, infectious):
    """A notified farm infects for one day only, so it must do so faster for the same outbreak."""
    truth = OUTBREAKS[outbreak]
    days = 1 if infectious == "I" else -1 / np.expm1(-truth["gamma"])
    return truth | {"delta": truth["delta"] * days, "tau": truth["tau"] / days}


def simulated(outbreak, infectious):
    farms = landscape(NUM_FARMS)
    hmm = build(farms, NUM_DAYS, infectious=infectious, **truth_of(outbreak, infectious))
    return farms, np.asarray(hmm.simulate(jax.random.key(0)).observations)


def by_paper(key, call, max_steps):
    call = call | {"model_kwargs": {"simulation": "unconditional", "num_simulations": 16}}
    fit = simba.fit_map(key, model, max_steps=max_steps, **call)
    options = {"method": "bartlett", "num_datasets": 30}
    return simba.godambe_laplace(key, model, fit.params, **options, **call).summary()


def by_mean_field(key, call):
    params = simba.fit_map(key, model, **call).params
    return pd.DataFrame({"estimate": [float(value) for value in params.values()]})


def by_exact(key, call):
    return simba.infer(key, model, method="exact", min_ess=100, max_seconds=3600, **call).summary()


ROUTES = {"paper": by_paper, "mean_field": by_mean_field, "exact": by_exact}
LABELS = {"paper": "the paper's method", "mean_field": "mean field", "exact": "exact route"}


def analysed(route, arguments, options):
    def run():
        try:
            table = ROUTES[route](jax.random.key(1), {"model_args": arguments}, **options)
        except ValueError as error:
            return {"table": {}, "failure": str(error)}
        return {"table": table.to_dict("list")}

    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", simba.InferenceWarning)
        found, cost = first_call(run)
    said = [str(each.message) for each in caught if each.category is simba.InferenceWarning]
    return found | {"cost": cost, "warnings": said}


def risk_of(farms, infectious, params, count=200):
    """Each farm's chance of being infected in a new outbreak."""
    hmm = build(farms, NUM_DAYS, infectious=infectious, **params)
    return np.mean([hmm.simulate(jax.random.key(1 + n)).states[-1] > 0 for n in range(count)], 0)


def draw(results, truth, coords, risk):
    figure, (left, right) = plt.subplots(1, 2, figsize=(11, 4.5), layout="constrained")
    distance, place = np.linspace(0, CUTOFF, 100), list(truth).index("psi")

    def shape(log_psi):
        return 1 / (1 + (distance / np.exp(log_psi)) ** 2)

    for number, route in enumerate(ROUTES):
        if table := results.get(route, {}).get("table"):
            style = {"color": f"C{number}"}
            # Mean field can lie under the exact route.
            line = {"label": LABELS[route], "linewidth": 4 if route == "mean_field" else 1.5}
            left.plot(distance, shape(table["estimate"][place]), **line, **style)
            if "low" in table:
                band = (shape(table[end][place]) for end in ("low", "high"))
                left.fill_between(distance, *band, alpha=0.25, linewidth=0, **style)
    left.plot(distance, shape(np.log(truth["psi"])), "k--", label="truth")
    left.set(xlabel="km", ylabel="kernel, relative to that at 0 km", ylim=(0, 1.02))
    left.legend(loc="lower center", bbox_to_anchor=(0.5, 1), ncols=4, fontsize="small")
    order = np.argsort(risk)
    dots = right.scatter(*coords[order].T, 5, risk[order], cmap="YlOrRd", vmin=0)
    figure.colorbar(dots, label="chance of being infected in a new outbreak")
    right.set(aspect="equal", xlabel="km", ylabel="km", facecolor="0.85")
    return figure


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("routes", nargs="*", metavar="ROUTE", default=list(ROUTES))
    parser.add_argument("--outbreak", choices=OUTBREAKS, default="clustered")
    parser.add_argument("--infectious", choices="IN", default="I")
    parser.add_argument("--max-steps", type=int, default=100, help="of the paper's method")
    args = parser.parse_args()
    farms, y = simulated(args.outbreak, args.infectious)
    truth = truth_of(args.outbreak, args.infectious)
    days = np.nonzero(y == 2)[0]
    print(f"{len(days)} farms notified, from day {days.min()} to day {days.max()}", flush=True)
    name, results = f"farms-{args.outbreak}-{args.infectious}", {}
    for route in args.routes:
        options = {"max_steps": args.max_steps} if route == "paper" else {}
        notebook = Notebook(f"{name}-{route}")
        found = notebook.keep(route, analysed, route, (farms, y, args.infectious), options)
        results[route], table = found, pd.DataFrame(found["table"], list(truth))
        logs = table.filter(regex="estimate|low|high").columns
        table[logs] = np.exp(table[logs])
        print("\n{}: {:.0f} s, {:.1f} GB".format(route, *found["cost"]))
        print(table.assign(truth=truth).to_string(float_format="{:.3g}".format))
        print(*found["warnings"], found.get("failure", ""), sep="\n", flush=True)
    if "exact" in results:
        fitted = dict(zip(truth, np.exp(results["exact"]["table"]["estimate"]), strict=True))
        risk = risk_of(farms, args.infectious, fitted)
        draw(results, truth, farms[2], risk).savefig(RESULTS / f"{name}.png", dpi=90)


if __name__ == "__main__":
    main()
