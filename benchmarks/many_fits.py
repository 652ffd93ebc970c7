"""The memory of one process that makes exact fits of changing size, each of which compiles anew.

Usage: python -m benchmarks.many_fits [--count 30]
"""

import argparse

import jax
import numpy as np
import numpyro
import numpyro.distributions as dist

import numpyro_simba as simba
from benchmarks.timing import peak_gigabytes, row


def carriage(size, beta):
    return (
        simba.IndividualHMM(("S", "I"), num_individuals=size, num_times=12)
        .initial({"I": 0.2})
        .pressure("home", source="I", mixing=simba.Groups(np.arange(size) // 4))
        .transition("S", "I", rate=lambda t, p: beta * p["home"] + 0.02)
        .transition("I", "S", rate=0.2)
        .observe({"S": dist.Bernoulli(0.02), "I": dist.Bernoulli(0.9)})
    )


def model(y):
    beta = numpyro.sample("beta", dist.LogNormal(-2.0, 1.0))
    simba.SimBaCLFactor(carriage(y.shape[1], beta), simulation="mean_field").factor("y", y)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--count", type=int, default=30)
    for number in range(parser.parse_args().count):
        key = jax.random.key(number)
        y = carriage(40 + 4 * number, 0.15).simulate(key).observations
        simba.infer(key, model, model_args=(y,), method="exact", min_ess=100, progress_bar=False)
        row(f"After {number + 1} fits", f"{peak_gigabytes():.2f} GB", 2)
