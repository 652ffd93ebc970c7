"""What ages and stages cost: a mean-field gradient and its compilation, against a plain rate's.

Usage: python -m benchmarks.ages
"""

import time

import jax
import numpy as np
import numpyro.distributions as dist

import numpyro_simba as simba
from benchmarks.designs import KEY, gradient
from benchmarks.timing import measure, row

POINT = 0.5, 6.0, 0.2
SWAB = {("S", "E", "R"): dist.Bernoulli(0.02), "I": dist.Bernoulli(0.9)}


def seir(size, num_times, latent_period, continuous=False):
    def build(beta, latent, gamma):
        shape = {"num_individuals": size, "num_times": num_times, "continuous": continuous}
        hmm = simba.IndividualHMM(tuple("SEIR"), **shape).initial({"I": 0.05})
        hmm = hmm.pressure("all", source="I", weight=1 / size)
        hmm = hmm.transition("S", "E", rate=lambda t, p: beta * p["all"])
        hmm = hmm.transition("E", "I", **latent_period(latent))
        return hmm.transition("I", "R", rate=gamma).observe(SWAB)

    return gradient(build, np.asarray(build(*POINT).simulate(KEY).observations), POINT)


def compile_seconds(function, point):
    began = time.perf_counter()
    jax.jit(function).lower(point).compile()
    return time.perf_counter() - began


def compare(work, case, plain, targets):
    compiling = compile_seconds(*case) / compile_seconds(*plain)
    times = measure({"case": case, "plain": plain}, repeats=15)
    ratio = times["case"].seconds / times["plain"].seconds
    row(work, f"{ratio:.1f}x the time, and {compiling:.1f}x to compile", targets)


def by_rate(mean, stages=1):
    return {"rate": 1 / mean, "stages": stages}


def by_stay(mean):
    return {"stay": dist.Gamma(4.0, 4.0 / mean)}


def by_stages(mean):
    return by_rate(mean, 8)


if __name__ == "__main__":
    compile_seconds(*seir(10, 3, by_rate))  # the first compilation also loads the compiler
    for num_times, targets in (30, "10x, 2x"), (100, ""):
        cases = (seir(1000, num_times, period) for period in (by_stay, by_rate))
        compare(f"A gamma stay over {num_times} ages, against a rate", *cases, targets)
    for size in 188, 1000:
        cases = (seir(size, 126, by_stages, continuous) for continuous in (True, False))
        compare(f"Eight stages, N = {size}: continuous against the default step", *cases, "15x")
