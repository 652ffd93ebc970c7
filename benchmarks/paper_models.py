"""The paper's SIS and SEIR settings, shared by the benchmarks."""

from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist

import numpyro_simba as simba

DEFAULT_DATA = Path(__file__).resolve().parents[2] / "shared" / "data"
RESULTS = Path(__file__).resolve().parent / "results"

SIS = {
    "beta_0": np.array([np.log(0.01 / 0.99), 0.0]),
    "beta_lambda": np.array([-1.0, 2.0]),
    "beta_gamma": np.array([-1.0, -1.0]),
    "iota": np.array(0.001),
    "q": np.array([0.6, 0.4]),
}
SIS_SITES = {name: SIS[name] for name in SIS if name != "iota"} | {"log_iota": np.log(SIS["iota"])}
SEIR = SIS | {"q": np.array([0.0, 0.0, 0.4, 0.6]), "rho": np.array(0.2)}


def load(folder, name):
    with np.load(Path(folder) / "paper" / f"{name}.npz") as data:
        return data["covariates"], data["observations"]


def build(covariates, num_times, params):
    family = simba.models.seir if "rho" in params else simba.models.sis
    return family(covariates, num_times=num_times, **params)


def draw_covariates(seed, size):
    return np.column_stack([np.ones(size), np.random.default_rng(seed).normal(size=size)])


def simulate(seed, size, num_steps, params=SIS):
    """Fresh covariates and reports, with the initial state unobserved as in the paper."""
    covariates = draw_covariates(seed, size)
    y = build(covariates, num_steps + 1, params).simulate(jax.random.key(seed)).observations
    return covariates, np.asarray(y.at[0].set(jnp.nan))


def sis_model(covariates, y, **options):
    """All nine parameters, with weak priors that are not centred on the truth."""
    coefficients = dist.Normal(0.0, 3.0).expand([2]).to_event(1)
    params = {
        "beta_0": numpyro.sample("beta_0", dist.Normal(jnp.array([-3.0, 0.0]), 3.0).to_event(1)),
        "beta_lambda": numpyro.sample("beta_lambda", coefficients),
        "beta_gamma": numpyro.sample("beta_gamma", coefficients),
        "iota": jnp.exp(numpyro.sample("log_iota", dist.Normal(-5.0, 3.0))),
        "q": numpyro.sample("q", dist.Uniform(0.0, 1.0).expand([2]).to_event(1)),
    }
    simba.SimBaCLFactor(build(covariates, len(y), params), **options).factor("y", y)


def two_parameter_model(covariates, y, **options):
    """beta_lambda alone, with no prior."""
    params = SIS | {"beta_lambda": numpyro.param("beta_lambda", jnp.zeros(2))}
    simba.SimBaCLFactor(build(covariates, len(y), params), **options).factor("y", y)


UNCONSTRAINED = np.array([*SIS["beta_0"], -1, 2, -1, -1, np.log(0.001), np.log(1.5), -np.log(1.5)])


def constrain(z, seir=False):
    """The paper's nine coordinates. For SEIR the last two are the reporting of R and of I."""
    params = {"beta_0": z[:2], "beta_lambda": z[2:4], "beta_gamma": z[4:6], "iota": jnp.exp(z[6])}
    q = jax.nn.sigmoid(z[7:9])
    return params | ({"q": jnp.append(jnp.zeros(2), q[::-1]), "rho": 0.2} if seir else {"q": q})
