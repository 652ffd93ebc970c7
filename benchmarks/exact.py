"""The time of `infer` on whole outbreaks, compilation included, and its distance from references.

Usage: python -m benchmarks.exact OUTBREAK [--data FOLDER] [--seed N] [--yardstick SECONDS]

Run one outbreak to a process, on an idle machine. The yardstick is the time of a plain JAX sampler
written for the Cumbrian model alone. `--kernel` times one chain under NumPyro's MCMC instead.
"""

import argparse
import time
from pathlib import Path

import jax
import numpy as np
from numpyro.infer import MCMC

import numpyro_simba as simba
from benchmarks.outbreaks import OUTBREAKS
from benchmarks.paper_models import DEFAULT_DATA
from benchmarks.timing import peak_gigabytes, row

_KERNEL_ITERATIONS = 3000


def until_mixed(name, outbreak, arguments, rng_key, yardstick):
    call = {"model_args": arguments, "progress_bar": False, **dict(outbreak.options)}
    began = time.perf_counter()
    analysis = simba.infer(rng_key, outbreak.model, **call)
    seconds = time.perf_counter() - began
    print(analysis)
    posterior = analysis.to_arviz().posterior
    for site, (mean, sd) in outbreak.reference.items():
        logs = np.log(posterior[site].to_numpy())
        row(site, f"{(logs.mean() - mean) / sd:+.2f} sd off, {logs.std() / sd:.2f} as wide")
    cost = f"{seconds:.1f} s, {seconds / yardstick:.2f} yardsticks, {peak_gigabytes():.1f} GB"
    row(name, f"{cost}, {len(analysis.doubts)} doubts", outbreak.yardsticks)


def kernel_rate(name, outbreak, arguments, rng_key):
    """The iterations a second of a compiled chain, under MCMC and in `infer`."""
    kernel, durations = simba.PathGibbs(outbreak.model), []
    # NumPyro compiles its loop in every run, which a difference leaves out.
    for count in (1, 1, 1 + _KERNEL_ITERATIONS):
        mcmc = MCMC(kernel, num_warmup=100, num_samples=count, progress_bar=False)
        began = time.perf_counter()
        mcmc.run(rng_key, *arguments)
        jax.block_until_ready(mcmc.last_state)
        durations.append(time.perf_counter() - began)
    alone = _KERNEL_ITERATIONS / (durations[2] - durations[1])
    call = {"model_args": arguments, "method": "exact", "progress_bar": False}
    first = simba.infer(rng_key, outbreak.model, min_ess=100, **call)
    began = time.perf_counter()
    second = first.resume(min_ess=400)
    seconds = time.perf_counter() - began
    added = np.diff([each.to_arviz().posterior.sizes["draw"] for each in (first, second)])[0]
    row(name, f"{alone:.0f} under MCMC, {(added + 100) / seconds:.0f} for each chain of infer")


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("outbreak", choices=OUTBREAKS)
    parser.add_argument("--data", type=Path, default=DEFAULT_DATA)
    parser.add_argument("--seed", type=int, default=0)
    parser.add_argument("--yardstick", type=float, default=np.nan)
    parser.add_argument("--kernel", action="store_true")
    args = parser.parse_args()
    chosen = OUTBREAKS[args.outbreak]
    case = args.outbreak, chosen, chosen.load(args.data), jax.random.key(args.seed)
    kernel_rate(*case) if args.kernel else until_mixed(*case, args.yardstick)
