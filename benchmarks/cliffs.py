"""What an ordinary detail of a study costs the exact sampler, and how its cost grows with the data.

Usage: python -m benchmarks.cliffs {farms,households} [DETAIL ...] [--data FOLDER] [--seed N]
       python -m benchmarks.cliffs growth

Each detail is faint, so that the posterior hardly moves. The time is that of `infer`, with JAX's
compilation. The iterations that it needs vary by a third from one key to another.
"""

import argparse
import functools
import time
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist

import numpyro_simba as simba
from benchmarks import outbreaks
from benchmarks.paper_models import DEFAULT_DATA
from benchmarks.timing import peak_gigabytes, row
from examples import farm_outbreak
from examples import household_generation_time as generation
from numpyro_simba.paths.chain import advance
from numpyro_simba.paths.starts import first_chain
from numpyro_simba.paths.target import Target
from numpyro_simba.program.sites import BoundModel
from numpyro_simba.program.space import ParameterSpace

DETAILS = "plain season isolation everyone prob waning presence immune stay heads".split()  # noqa: SIM905
_WARMUP, _TIMED = 80, 20


def infect(hmm, detail, states, force, shares):
    """Add the moves out of S, which share `force(p)`, with the detail if it concerns them."""
    size, num_times = hmm.num_individuals, hmm.num_times
    days = np.arange(size) % num_times
    if detail == "everyone":
        hmm = hmm.pressure("everyone", source="I", weight=1e-6 / size)
    if detail == "heads":
        hmm = hmm.pressure(
            "heads", source=[each for each in states if each != "R"], weight=1 / size
        )
    if detail == "presence":
        hmm = hmm.present(np.ones((num_times, size), bool))

    def rate(t, p):
        changes = {
            "season": lambda: force(p) * (1 + 0.01 * jnp.cos(t / 10)),
            "isolation": lambda: force(p) * (1 - 0.01 * (t >= days)),
            "everyone": lambda: force(p) + p["everyone"],
            "heads": lambda: force(p) / (0.9 + 0.1 * p["heads"]),
        }
        return changes.get(detail, lambda: force(p))()

    for target, share in shares.items():
        if detail == "prob":
            hmm = hmm.transition(
                "S", target, prob=lambda t, p, x=share: -x * jnp.expm1(-rate(t, p))
            )
        else:
            hmm = hmm.transition("S", target, rate=lambda t, p, x=share: x * rate(t, p))
    return hmm


def farms(detail, table, y):
    beta, psi, gamma = (
        numpyro.sample(name, dist.LogNormal(np.log(median), 1.0))
        for name, median in farm_outbreak.PRIOR_MEDIANS.items()
    )
    near = simba.Spatial(table[["x", "y"]], lambda d: psi / (d**2 + psi**2), cutoff=4.0)
    risk, states = beta * table["susceptibility"].to_numpy(), farm_outbreak.STATES
    hmm = simba.IndividualHMM(states, num_individuals=len(table), num_times=len(y))
    hmm = hmm.initial({"I": 0.004} | ({"R": 0.001} if detail == "immune" else {}))
    hmm = hmm.pressure("near", source="I", mixing=near, weight=table["infectivity"].to_numpy())
    hmm = infect(hmm, detail, states, lambda p: risk * p["near"] + 2e-5, {"I": 1.0})
    if detail == "stay":
        hmm = hmm.transition("I", "N", stay=dist.Exponential(gamma))
    else:
        hmm = hmm.transition("I", "N", rate=gamma)
    hmm = hmm.transition("N", "R", prob=1.0).observe(simba.Reported({"N": 1.0}))
    hmm = hmm.transition("R", "S", rate=1e-4) if detail == "waning" else hmm
    simba.SimBaCLFactor(hmm, simulation="mean_field").factor("y", y)


def households(detail, people, y):
    """It has no rate to replace, so its `stay` is a second one, for recovery."""
    mean = numpyro.sample("mean", dist.LogNormal(1.6, 0.35))
    sd = numpyro.sample("sd", dist.LogNormal(0.7, 0.65))
    beta = numpyro.sample("beta", dist.LogNormal(0.7, 0.8))
    ill = numpyro.sample("symptomatic", dist.Uniform())
    home, profile = simba.Groups(people.household), generation.log_normal(mean, sd)
    states = generation.STATES + ("R",) * (detail in ("immune", "stay"))
    hmm = simba.IndividualHMM(states, num_individuals=len(people), num_times=y.shape[0])
    hmm = hmm.initial({"R": 0.001}) if detail == "immune" else hmm
    hmm = (
        hmm.introduce({"E": ill, "A": 1 - ill}, groups=people.household)
        .pressure("ill", source=("E", "I"), mixing=home, profile=profile)
        .pressure("silent", source="A", mixing=home, profile=profile)
        .transition("E", "I", stay=dist.LogNormal(1.63, 0.5))
    )

    def force(p):
        return beta * (p["ill"] + 0.35 * p["silent"]) / people.household_size.to_numpy()

    hmm = infect(hmm, detail, states, force, {"E": ill, "A": 1 - ill})
    hmm = hmm.transition("I", "S", rate=1e-5) if detail == "waning" else hmm
    hmm = hmm.transition("I", "R", stay=dist.Gamma(16.0, 0.4)) if detail == "stay" else hmm
    tests = {state: dist.Bernoulli(float(state != "S")) for state in states}
    tests |= {"R": dist.Bernoulli(0.0)} if detail == "immune" else {}
    hmm = hmm.observe(simba.Reported({"I": 1.0}, on_entry=True)).observe(tests)
    simba.SimBaCLFactor(hmm, simulation="mean_field").factor("y", y)


def iteration_seconds(model, arguments):
    """Of one chain, in processor time."""
    space = ParameterSpace(BoundModel.of(model, arguments, None), {}, complete=False)
    target, keys = Target.of(space), list(jax.random.split(jax.random.key(0), _WARMUP + _TIMED))
    chain = first_chain(keys[0], space, target, space.visited, 0)
    for number, key in enumerate(keys):
        if number == _WARMUP:
            began = time.process_time()
        chain = jax.block_until_ready(advance(key, target, chain, _WARMUP, 0.75)[0])
    return (time.process_time() - began) / _TIMED


def details(model, arguments, chosen, rng_key):
    def fit(detail, **options):
        own = functools.partial(model, detail)
        return simba.infer(rng_key, own, model_args=arguments, progress_bar=False, **options)

    fit("plain", min_ess=20)  # so that no row pays for the imports
    plain = None
    for detail in chosen:
        jax.clear_caches()
        began = time.perf_counter()
        analysis = fit(detail)
        seconds = time.perf_counter() - began
        plain = plain or seconds
        num_draws = analysis.to_arviz().posterior.sizes["draw"]
        note = f"{seconds:.0f} s, {num_draws} draws a chain, {len(analysis.doubts)} doubts"
        row(detail, f"{seconds / plain:.2f} times: {note}", 2)


def growth():
    """Households with two stays and a profile, in which anyone may be infected at any time."""

    def epidemic(beta, size, num_times):
        home = simba.Groups(np.arange(size) // 4)
        return (
            simba.IndividualHMM(("S", "E", "I"), num_individuals=size, num_times=num_times)
            .pressure("home", source=("E", "I"), mixing=home, profile=dist.Gamma(4.0, 1.0))
            .transition("S", "E", rate=lambda t, p: beta * p["home"] + 0.01)
            .transition("E", "I", stay=dist.Gamma(4.0, 1.3))
            .transition("I", "S", stay=dist.Gamma(5.0, 1.0))
            .observe(simba.Reported({"I": 0.9}, on_entry=True))
        )

    def model(y):
        hmm = epidemic(numpyro.sample("beta", dist.LogNormal(-1.0, 1.0)), *y.shape[::-1])
        simba.SimBaCLFactor(hmm, simulation="mean_field").factor("y", y)

    small = None
    for size, num_times in ((100, 60), (1000, 60), (100, 600)):
        y = np.asarray(epidemic(0.3, size, num_times).simulate(jax.random.key(0)).observations)
        seconds = iteration_seconds(model, (y,))
        small = small or seconds
        cost = f"{1e3 * seconds:.1f} ms, {seconds / small:.1f} times, {peak_gigabytes():.2f} GB"
        row(f"{size} individuals, {num_times} rows", cost, 10)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("study", choices=("farms", "households", "growth"))
    parser.add_argument("details", nargs="*", default=DETAILS)
    parser.add_argument("--data", type=Path, default=DEFAULT_DATA)
    parser.add_argument("--seed", type=int, default=0)
    args = parser.parse_args()
    if args.study == "growth":
        growth()
    else:
        loaded = outbreaks.OUTBREAKS[args.study].load(args.data)
        details(globals()[args.study], loaded, args.details, jax.random.key(args.seed))
