"""Fit a synthetic foot-and-mouth outbreak at the paper's scale, since its data are not public.

Usage: python -m benchmarks.farm_outbreak [--outbreak NAME] [--farms N] [--days T]
"""

import argparse
import time

import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
import pandas as pd

import numpyro_simba as simba
from benchmarks.timing import peak_gigabytes

CUTOFF = 5.0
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


def model(farms, y):
    params = {
        name: jnp.exp(numpyro.sample(f"log_{name}", dist.Normal(np.log(median), 2.0)))
        for name, median in PRIOR_MEDIANS.items()
    }
    simba.SimBaCLFactor(build(farms, len(y), **params), simulation="mean_field").factor("y", y)


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--outbreak", choices=OUTBREAKS, default="widespread")
    parser.add_argument("--farms", type=int, default=8791)
    parser.add_argument("--days", type=int, default=200)
    args = parser.parse_args()
    farms, truth = landscape(args.farms), OUTBREAKS[args.outbreak]
    y = np.asarray(build(farms, args.days, **truth).simulate(jax.random.key(0)).observations)
    days = np.nonzero(y == 2)[0]
    print(f"{len(days)} farms notified, from day {days.min()} to day {days.max()}", flush=True)
    started = time.perf_counter()
    fit = simba.fit_map(jax.random.key(1), model, model_args=(farms, y), progress_bar=False)
    print(f"{fit.message} {time.perf_counter() - started:.0f} s, {peak_gigabytes():.1f} GB")
    estimates = {name: float(jnp.exp(fit.params[f"log_{name}"])) for name in truth}
    table = pd.DataFrame({"truth": truth, "start": PRIOR_MEDIANS, "estimate": estimates})
    print(table.to_string(float_format="{:.3g}".format))


if __name__ == "__main__":
    main()
