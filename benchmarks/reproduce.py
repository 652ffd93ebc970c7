"""The paper's experiments, scaled down to two cores.

Usage: python -m benchmarks.reproduce [EXPERIMENT ...] [--quick] [--data FOLDER] [--output FOLDER]

Each finished piece is kept in the output folder, so a stopped run goes on where it was. --quick
runs every experiment at a toy size, on simulated data, to check that it works.
"""

import argparse
import functools
import time
import warnings
from pathlib import Path

import jax
import jax.numpy as jnp
import matplotlib.pyplot as plt
import numpy as np
import numpyro
import pandas as pd
from scipy.special import expit, logsumexp

import numpyro_simba as simba
from benchmarks import paper_models as paper
from benchmarks.divergence import kl, variants
from benchmarks.timing import Notebook
from numpyro_simba import baselines


class Lab:
    def __init__(self, quick, data, output):
        self.quick, self.data, self.output = quick, data, output
        self.notebook = Notebook("reproduce-quick" if quick else "reproduce", output)

    def size(self, full, quick):
        return quick if self.quick else full

    def dataset(self, name):
        return paper.simulate(0, 20, 10) if self.quick else paper.load(self.data, name)

    def keep(self, name, function, *args):
        return np.array(
            self.notebook.keep(name, lambda: np.asarray(function(*args), float).tolist())
        )


def log_prob(key, hmm, y, **options):
    return simba.SimBaCLFactor(hmm, rng_key=key, **options).log_prob(y)


def spread(values):
    values = np.asarray(values)
    if not np.isfinite(values).all():
        return f"failed in {(~np.isfinite(values)).sum()} of {len(values)}"
    return f"{values.mean():.1f} ({values.std(ddof=1):.2g})"


def smc(lab):
    """Mean (sd) of the log likelihood, and the time of one run, with 1024 particles."""
    count, rows = lab.size(1024, 16), {}

    def particles(method, **options):
        return lambda *args: method(*args, num_particles=count, **options).log_likelihood

    def timed(method, key, hmm, y):
        started = time.perf_counter()
        return float(method(jax.random.key(key), hmm, y)), time.perf_counter() - started

    models = {"sis_1000": (paper.SIS, [5, 10]), "seir_1000": (paper.SEIR, [5, 20, 50])}
    for name, (params, horizons) in list(models.items())[: lab.size(2, 1)]:
        covariates, y = lab.dataset(name)
        hmm = paper.build(covariates, len(y), params)
        methods = {
            "SimBa-CL": functools.partial(log_prob, num_simulations=count),
            "APF": particles(baselines.auxiliary_particle_filter),
            "block APF": particles(baselines.block_particle_filter),
        }
        for h in horizons[: lab.size(3, 1)]:
            methods[f"h = {h}"] = particles(baselines.lookahead_particle_filter, horizon=h)
        for label, method in methods.items():
            keys = range(lab.size(100 if label == "SimBa-CL" else 10, 2))
            runs = np.array(
                [lab.keep(f"smc {name} {label} {k}", timed, method, k, hmm, y) for k in keys]
            )
            rows[name, label] = {"log likelihood": spread(runs[:, 0]), "seconds": runs[:, 1].min()}
    return pd.DataFrame(rows).T


def earlier_model(covariates, num_times, seir):
    """The models of the authors' earlier SMC code: probabilities for rates, and no iota."""
    size = len(covariates)
    catch, recover = expit(covariates @ [1 if seir else -1, 2]), expit(covariates @ [-1, -1])
    states = ("S", "E", "I", "R") if seir else ("S", "I")
    hmm = (
        simba.IndividualHMM(states, num_individuals=size, num_times=num_times)
        .initial({"I": 1 / size if seir else 0.01})
        .pressure("all", source="I", weight=1 / size)
        .transition("S", states[1], prob=lambda t, p: catch * p["all"])
        .transition("I", "R" if seir else "S", prob=recover)
        .observe(simba.Reported({"I": 0.4, "R" if seir else "S": 0.6}))
    )
    return hmm.transition("E", "I", rate=0.2) if seir else hmm


def first_term(seed, hmm, y, prior, count):
    """The log mean weight of `count` initial states drawn from their smoothed probabilities."""

    def model():
        simba.SimBaCLFactor(hmm, simulation="mean_field").factor("y", y)

    smoothed = simba.estimate_states(jax.random.key(0), model, {}).smoothed
    proposal = smoothed.sel(time=0, state="I").to_numpy().astype(float)
    infected = np.random.default_rng(seed).random((count, len(proposal))) < proposal
    weights = np.where(infected, prior, 1 - prior) / np.where(infected, proposal, 1 - proposal)
    return logsumexp(np.log(weights).sum(axis=1)) - np.log(count)


def earlier(lab):
    """The filters under `earlier_model`, and without row 0's term, which that code leaves out."""
    count, rows = lab.size(1024, 16), {}

    def run(hmm, y, seir, seed):
        key, call = jax.random.key(seed), {"hmm": hmm, "obs": y, "num_particles": count}
        ahead = baselines.lookahead_particle_filter(key, horizon=50 if seir else 5, **call)
        return (
            baselines.auxiliary_particle_filter(key, **call).log_likelihood,
            ahead.log_likelihood,
            ahead.log_likelihood - first_term(seed, hmm, y, 1e-3 if seir else 0.01, count),
        )

    for name in lab.size(["sis_1000", "seir_1000"], ["sis_1000"]):
        (covariates, y), seir = lab.dataset(name), name == "seir_1000"
        hmm, keys = earlier_model(covariates, len(y), seir), range(lab.size(10, 2))
        runs = [lab.keep(f"earlier {name} {k}", run, hmm, y, seir, k) for k in keys]
        rows[name] = list(map(spread, np.transpose(runs)))
    return pd.DataFrame(rows, ["APF", "look-ahead", "look-ahead without row 0"]).T


def surfaces(lab):
    """Likelihood surfaces in beta_lambda, saved as surfaces.png. Returns each maximum."""
    size, steps, points = lab.size(400, 20), lab.size(100, 10), lab.size(7, 3)
    covariates = paper.draw_covariates(0, size)
    coords = np.random.default_rng(0).uniform(0, 3, (size, 2))

    def build(spatial, beta):
        params = paper.SIS | {"beta_lambda": beta, "num_times": steps + 1}
        if spatial:
            params |= {"beta_0": [0.1, 0.0], "iota": 0.01, "psi": 1.0}
            return simba.models.spatial_sis(covariates, coords, **params)
        return simba.models.sis(covariates, **params)

    def model(spatial, y, options):
        hmm = build(spatial, numpyro.param("beta_lambda", jnp.zeros(2)))
        simba.SimBaCLFactor(hmm, **{"num_simulations": lab.size(128, 4)} | options).factor("y", y)

    panels = {name: (False, options) for name, options in variants(size).items()}
    panels |= {"spatial": (True, {}), "P = 1": (False, {"num_simulations": 1})}
    panels |= {"P = 8": (False, {"num_simulations": 8})}
    if lab.quick:
        panels = {name: panels[name] for name in ("plain", "spatial")}
    grid = {f"beta_lambda[{i}]": np.linspace(-0.9, 0.9, points) + b for i, b in enumerate((-1, 2))}
    figure, axes = plt.subplots(2, 3, figsize=(13, 7), layout="constrained")
    rows = {}
    for ax, (name, (spatial, options)) in zip(axes.flat, panels.items(), strict=False):
        y = build(spatial, paper.SIS["beta_lambda"]).simulate(jax.random.key(0)).observations
        compute = functools.partial(simba.likelihood_surface, model_args=(spatial, y, options))
        values = lab.keep(
            f"surface {name}", compute, jax.random.key(1), model, {"beta_lambda": 0.0}, grid
        )
        surface = pd.DataFrame(values, *grid.values()).stack()
        surface = surface.rename_axis(list(grid))
        simba.plots.surface(surface.to_xarray(), ax=ax).set(title=name)
        ax.plot(-1, 2, "k.")
        rows[name] = dict(zip(grid, surface.idxmax(), strict=True))
    figure.savefig(lab.output / "surfaces.png", dpi=75)
    return pd.DataFrame(rows).T


def consistency(lab):
    """The root mean square error of the estimate of beta_lambda."""

    def error(size, steps, seed):
        call = {"model_kwargs": {"num_simulations": 16}, "progress_bar": False}
        data = paper.simulate(seed, size, steps)
        fit = simba.fit_map(
            jax.random.key(seed), paper.two_parameter_model, model_args=data, **call
        )
        return *(fit.params["beta_lambda"] - paper.SIS["beta_lambda"]), fit.converged

    rows = {}
    for size, steps in lab.size([(100, 100), (100, 300), (1000, 100), (1000, 300)], [(100, 40)]):
        seeds = range(lab.size(20, 2))
        runs = np.array([lab.keep(f"fit {size} {steps} {s}", error, size, steps, s) for s in seeds])
        intercept, slope = np.sqrt((runs[:, :2] ** 2).mean(axis=0))
        rows[size, steps] = {"intercept": intercept, "slope": slope, "converged": runs[:, 2].sum()}
    return pd.DataFrame(rows).T


def conditional(lab):
    """Mean (sd) of the log likelihood, and the filter's mean probability of the true state."""

    def run(hmm, states, y, simulation):
        options = {"simulation": simulation, "num_simulations": lab.size(500, 8)}
        keys = jax.random.split(jax.random.key(1), lab.size(5, 2))
        filtered = simba.estimate_states(
            keys[0], lambda: simba.SimBaCLFactor(hmm, **options).factor("y", y), {}
        ).filtered
        right = np.take_along_axis(filtered.to_numpy(), np.asarray(states)[..., None], axis=-1)
        return right.mean(), *(log_prob(key, hmm, y, **options) for key in keys)

    rows = {}
    for size, iota in lab.size([(100, 1e-3), (100, 0.1), (1000, 1e-3), (1000, 0.1)], [(20, 0.1)]):
        params = paper.SIS | {"iota": iota}
        hmm = paper.build(paper.draw_covariates(0, size), lab.size(101, 11), params)
        for name in ("unconditional", "conditional"):
            states, y = hmm.simulate(jax.random.key(0))
            right, *values = lab.keep(f"{name} {size} {iota}", run, hmm, states, y, name)
            rows[size, iota, name] = {
                "log likelihood": spread(values),
                "true state": round(right, 3),
            }
    return pd.DataFrame(rows).T


def gradients(lab):
    """Mean (sd) gradients in beta_lambda, beside central differences of the value."""
    covariates, y = lab.dataset("sis_1000")

    def value(beta, key, **options):
        hmm = paper.build(covariates, len(y), paper.SIS | {"beta_lambda": beta})
        return log_prob(key, hmm, y, num_simulations=lab.size(500, 4), **options)

    def differences(beta, key):
        both = jax.vmap(lambda step: value(beta + step, key) - value(beta - step, key))
        return both(0.02 * jnp.eye(2)) / 0.04

    methods = {"differences": differences, "fixed": jax.grad(value)}
    for temperature in lab.size([0.5, 0.1], [0.5]):
        relaxed = functools.partial(value, gradient="gumbel", temperature=temperature)
        methods[f"gumbel {temperature}"] = jax.grad(relaxed)
    rows = {}
    for name, method in methods.items():
        method, keys = jax.jit(method), range(lab.size(10, 2))
        for point, beta in {"truth": paper.SIS["beta_lambda"], "zero": np.zeros(2)}.items():
            label = f"gradient {name} {point}"
            runs = [lab.keep(f"{label} {k}", method, beta, jax.random.key(k)) for k in keys]
            rows[point, name] = list(map(spread, np.transpose(runs)))
    return pd.DataFrame(rows, ["intercept", "slope"]).T.sort_index()


EXPERIMENTS = {
    each.__name__: each
    for each in (smc, earlier, kl, surfaces, consistency, conditional, gradients)
}


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("experiments", nargs="*", metavar="EXPERIMENT", help=", ".join(EXPERIMENTS))
    parser.add_argument("--quick", action="store_true")
    parser.add_argument("--data", type=Path, default=paper.DEFAULT_DATA)
    parser.add_argument("--output", type=Path, default=paper.RESULTS)
    args = parser.parse_args()
    args.output.mkdir(exist_ok=True)
    # Collapses and fits that do not converge are counted in the tables.
    warnings.filterwarnings("ignore", "The filter collapsed|fit_map did not converge")
    lab = Lab(args.quick, args.data, args.output)
    for name in args.experiments or EXPERIMENTS:
        print(f"\n{name}: {EXPERIMENTS[name].__doc__.splitlines()[0]}")
        print(EXPERIMENTS[name](lab).to_string(), flush=True)


if __name__ == "__main__":
    main()
