"""Simulate the paper's SIS epidemic, fit its nine parameters, and compare with the truth.

Usage: python examples/quickstart.py [--individuals N] [--output FOLDER]
"""

import argparse
from pathlib import Path

import jax
import jax.numpy as jnp
import matplotlib.pyplot as plt
import numpy as np
import numpyro
import numpyro.distributions as dist

import numpyro_simba as simba

TRUTH = {
    "beta_0": np.array([-4.6, 0.0]),
    "beta_lambda": np.array([-1.0, 2.0]),
    "beta_gamma": np.array([-1.0, -1.0]),
    "log_iota": np.log(0.001),
    "q": np.array([0.6, 0.4]),
}


def epidemic(covariates, log_iota, **params):
    return simba.models.sis(covariates, num_times=101, iota=jnp.exp(log_iota), **params)


def model(covariates, y):
    coefficients = dist.Normal(0.0, 3.0).expand([2]).to_event(1)
    hmm = epidemic(
        covariates,
        beta_0=numpyro.sample("beta_0", dist.Normal(jnp.array([-3.0, 0.0]), 3.0).to_event(1)),
        beta_lambda=numpyro.sample("beta_lambda", coefficients),
        beta_gamma=numpyro.sample("beta_gamma", coefficients),
        log_iota=numpyro.sample("log_iota", dist.Normal(-5.0, 3.0)),
        q=numpyro.sample("q", dist.Uniform(0.0, 1.0).expand([2]).to_event(1)),
    )
    simba.SimBaCLFactor(hmm, simulation="mean_field").factor("y", y)


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--individuals", type=int, default=1000)
    parser.add_argument("--output", type=Path, default=Path())
    args = parser.parse_args()
    keys = jax.random.split(jax.random.key(0), 3)

    covariates = jnp.c_[jnp.ones(args.individuals), jax.random.normal(keys[0], (args.individuals,))]
    y = epidemic(covariates, **TRUTH).simulate(keys[1]).observations

    analysis = simba.infer(keys[2], model, model_args=(covariates, y.at[0].set(jnp.nan)))
    table = analysis.summary()
    table.insert(0, "truth", np.hstack([TRUTH[name] for name in analysis.params]))
    print(analysis.reason, table.round(3), sep="\n")

    figure, ax = plt.subplots(figsize=(7, 4), layout="constrained")
    simba.plots.positives(analysis.check(positive=lambda reports: reports == 1), ax=ax)
    figure.savefig(args.output / "quickstart.png")
    print(f"Saved {args.output / 'quickstart.png'}")


if __name__ == "__main__":
    main()
