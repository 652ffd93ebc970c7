"""The designs of the calibration study: a model, a maker of data, and the truth."""

import functools
from collections.abc import Callable
from typing import NamedTuple

import jax
import numpy as np
import numpyro
import numpyro.distributions as dist

import numpyro_simba as simba
from benchmarks import paper_models as paper
from examples import farm_outbreak, hospital_ward
from examples import household_carriage as household

SWAB = {"S": dist.Bernoulli(0.02), "I": dist.Bernoulli(0.85)}


class Study(NamedTuple):
    """`data(seed)` gives the model's arguments, and `settings` are those of `infer`."""

    model: Callable
    data: Callable
    truth: dict
    count: int = 100
    # A short budget, in case a data set takes the exact route.
    settings: dict = {"min_ess": 100, "max_seconds": 60}  # noqa: RUF012


def sis(**options):
    model = functools.partial(paper.sis_model, **options)
    return Study(model, lambda seed: paper.simulate(seed, 1000, 100), paper.SIS_SITES)


def households(largest_block):
    def data(seed):
        panel = household.read(*household.simulated_tables(seed))
        return panel.covariates, panel, "mean_field", largest_block

    # In blocks, the composite route alone can take a minute on one core.
    settings = {"min_ess": 100, "max_seconds": 240}
    return Study(household.model, data, dict(household.PUBLISHED["published"]), settings=settings)


def network():
    """1000 people with four contacts each on average, tested on every third of 40 steps."""
    edges = np.random.default_rng(0).integers(1000, size=(2000, 2))

    def build(contact, background, recovery):
        return (
            simba.IndividualHMM(("S", "I"), num_individuals=1000, num_times=40)
            .initial({"I": 0.1})
            .pressure("near", source="I", mixing=simba.Network(edges, symmetric=True))
            .transition("S", "I", rate=lambda t, p: contact * p["near"] + background)
            .transition("I", "S", rate=recovery)
            .observe(SWAB)
        )

    truth = {"contact": 0.06, "background": 0.01, "recovery": 0.2}
    return _tested(build, truth, every=3)._replace(count=200)


def monthly(continuous):
    """Stays of a week, seen by tests a month apart, with a step from one test to the next."""

    def build(infection, recovery, continuous=continuous):
        return (
            simba.IndividualHMM(
                ("S", "I", "R"), num_individuals=2000, num_times=7, dt=30.0, continuous=continuous
            )
            .initial({"I": 0.05})
            .transition("S", "I", rate=infection)
            .transition("I", "R", rate=recovery)
            .observe(SWAB | {"R": dist.Bernoulli(0.02)})
            .observe(
                {"S": dist.Bernoulli(0.02), "I": dist.Bernoulli(0.3), "R": dist.Bernoulli(0.95)}
            )
        )

    truth = {"infection": 0.01, "recovery": 1 / 7}
    real = _tested(functools.partial(build, continuous=True), truth, every=1)
    return _tested(build, truth, every=1)._replace(data=real.data, count=50)


def pens(num_pens, count):
    """Pens of 10 with a random effect on each pen's rate, whose sd is what matters."""
    size = 10 * num_pens
    pen, truth = np.arange(size) // 10, {"base": -2.5, "spread": 0.5}

    def build(base, effects):
        hmm = simba.IndividualHMM(("S", "I"), num_individuals=size, num_times=20).initial(
            {"I": 0.2}
        )
        hmm = hmm.transition("S", "I", rate=jax.numpy.exp(base + effects[pen]))
        return hmm.transition("I", "S", rate=0.3).observe(SWAB)

    def model(y):
        base = numpyro.sample("base", dist.Normal(-2.0, 2.0))
        spread = numpyro.sample("spread", dist.HalfNormal(1.0))
        with numpyro.plate("pen", num_pens):
            effects = numpyro.sample("effects", dist.Normal(0.0, spread))
        simba.SimBaCLFactor(build(base, effects)).factor("y", y)

    def data(seed):
        effects = np.random.default_rng(seed).normal(0, truth["spread"], num_pens)
        return (np.asarray(build(truth["base"], effects).simulate(jax.random.key(seed))[1]),)

    return Study(model, data, truth, count, {"min_ess": 100})


def outbreaks():
    def data(seed):
        # One that died out would not have been analysed.
        lists = (farm_outbreak.simulated_list(100 * seed + attempt) for attempt in range(100))
        farms = next(each for each in lists if each["notified"].count() >= 30)
        return farms, farm_outbreak.reports(farms, 60)

    return Study(farm_outbreak.model, data, farm_outbreak.TRUTH, 30, {"min_ess": 100})


def hospital():
    def data(seed):
        return (hospital_ward.read(*hospital_ward.simulated_tables(seed)),)

    return Study(hospital_ward.model, data, hospital_ward.TRUTH, 50)


def _tested(build, truth, every):
    def model(y):
        rates = {name: numpyro.sample(f"log_{name}", dist.Normal(-3.0, 2.0)) for name in truth}
        hmm = build(**jax.tree.map(jax.numpy.exp, rates))
        simba.SimBaCLFactor(hmm, simulation="mean_field").factor("y", y)

    def data(seed):
        y = np.array(build(**truth).simulate(jax.random.key(seed)).observations)
        y[np.arange(len(y)) % every > 0] = np.nan
        return (y,)

    return Study(model, data, {f"log_{name}": np.log(value) for name, value in truth.items()})


STUDIES = {
    "mean_field": sis(simulation="mean_field"),
    "conditional": sis(simulation="conditional", num_simulations=4),
    "unconditional": sis(),
    "individuals": households(1),
    "households": households(6),
    "network": network(),
    "outbreaks": outbreaks(),
    "hospital": hospital(),
    "pens": pens(40, 100),
    "many_pens": pens(300, 10),
    "monthly_continuous": monthly(True),
    "monthly_discrete": monthly(False),
}
