"""What users do with the factor. The compiler sees another program in each case, and any may fail.

Every pair of choices occurs together in some case.
"""

import functools
import itertools

import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
import pytest
from numpy.testing import assert_allclose
from numpyro.infer import SVI, Trace_ELBO, autoguide, init_to_value
from numpyro.infer.util import log_density

import numpyro_simba as simba
from numpyro_simba import models

KEY, T, N = jax.random.key(0), 6, 12
COVARIATES = np.c_[np.ones(N), np.linspace(-1, 1, N)]
PLACES, HERDS = np.random.default_rng(0).uniform(1, 3, (2, N, 2))
SIS = {
    "beta_lambda": [0.5, 2.0],
    "beta_0": [-0.5, 0.2],
    "beta_gamma": [-1.0, -1.0],
    "q": [0.6, 0.4],
    "iota": 0.1,
}
FARMS = {"delta": 0.3, "tau": 2.0, "zeta": 1.2, "xi": 0.8, "chi": 0.5, "psi": 1.0, "gamma": 0.4}
# The first parameter of each is the one that is fitted alone.
MODELS = {
    "sis": (functools.partial(models.sis, COVARIATES), SIS),
    "seir": (functools.partial(models.seir, COVARIATES), SIS | {"q": [0.3] * 4, "rho": 0.5}),
    "spatial_sis": (functools.partial(models.spatial_sis, COVARIATES, PLACES), {"psi": 1.0} | SIS),
    "sinr": (functools.partial(models.sinr, *HERDS.T, PLACES), FARMS),
}
CHOICES = (
    [*MODELS],
    ["jit", "grad", "vmap", "svi", "svi_with_bar"],
    ["unconditional", "conditional", "mean_field"],
    ["one", "all"],
    ["closed_over", "argument"],
)


def covering():
    """Greedily, each case has the most pairs that no earlier one has."""

    def pairs(case):
        return set(itertools.combinations(case, 2))

    cases, seen = [("sis", "svi_with_bar", "unconditional", "one", "closed_over")], set()
    while True:
        seen |= pairs(cases[-1])
        best = max(itertools.product(*CHOICES), key=lambda case: len(pairs(case) - seen))
        if pairs(best) <= seen:
            return cases
        cases.append(best)


def factor_at(name, simulation, shifts):
    """Each parameter is multiplied by the exponential of its shift. The rest stay NumPy arrays."""
    build, values = MODELS[name]
    values = {site: np.array(value) for site, value in values.items()}
    values |= {site: values[site] * jnp.exp(shift) for site, shift in shifts.items()}
    options = {"simulation": simulation, "num_simulations": 8, "rng_key": KEY}
    return simba.SimBaCLFactor(build(num_times=T, **values), **options)


@functools.cache
def data(name):
    build, values = MODELS[name]
    return np.asarray(build(num_times=T, **values).simulate(KEY).observations)


@functools.cache
def reference(name, simulation):
    """The log likelihood, and its slopes by finite differences in double precision."""
    y, rest = data(name), dict.fromkeys(MODELS[name][1], 0.0)
    with jax.enable_x64():
        value = jax.jit(lambda shifts: factor_at(name, simulation, shifts).log_prob(y))
        centre = float(value(rest))
        return centre, {site: (float(value(rest | {site: 1e-7})) - centre) / 1e-7 for site in rest}


def run(use, model, start, args):
    """The log density at `start`, and its gradient if this use takes one."""

    def density(shifts, *args):
        return log_density(model, args, {}, shifts)[0]

    if use == "jit":
        return jax.jit(density)(start, *args), {}
    if use == "grad":
        return jax.jit(jax.value_and_grad(density))(start, *args)
    if use == "vmap":
        points = {site: jnp.array([0.1, 0.0]) for site in start}
        both = jax.jit(jax.vmap(jax.value_and_grad(density)))
        return jax.tree.map(lambda x: x[1], both(points, *(np.stack([y, y]) for y in args)))
    # Steps so short that each has the gradient of the start.
    guide = autoguide.AutoDelta(model, init_loc_fn=init_to_value(values=start))
    svi = SVI(model, guide, numpyro.optim.SGD(1e-9), Trace_ELBO())
    result = svi.run(KEY, 3, *args, progress_bar=use == "svi_with_bar")
    return -result.losses[-1], {k: x / 3e-9 for k, x in guide.median(result.params).items()}


@pytest.mark.parametrize(
    ("name", "use", "simulation", "fitted", "passed"),
    [pytest.param(*case, marks=[pytest.mark.slow] * (k > 1)) for k, case in enumerate(covering())],
)
def test_each_use_gives_the_same_value_and_gradient(name, use, simulation, fitted, passed):
    start = dict.fromkeys([*MODELS[name][1]][: 1 if fitted == "one" else None], 0.0)

    def model(y=data(name)):  # noqa: B008
        shifts = {site: numpyro.sample(site, dist.Normal()) for site in start}
        factor_at(name, simulation, shifts).factor("y", y)

    value, gradient = run(use, model, start, (data(name),) * (passed == "argument"))
    expected, slopes = reference(name, simulation)
    assert np.isfinite(expected)
    assert_allclose(value, expected - len(start) * np.log(2 * np.pi) / 2, rtol=1e-4)
    assert use == "jit" or gradient.keys() == start.keys()
    assert_allclose([*gradient.values()], [slopes[k] for k in gradient], rtol=2e-3, atol=2e-3)
