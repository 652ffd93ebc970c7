"""Every site lands on the right named axes."""

import arviz
import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from support.survival import survival_data, survival_factor

from numpyro_simba.export.arviz_data import arviz_groups, as_arviz
from numpyro_simba.program.objective import Objective
from numpyro_simba.program.space import space_at

Y = pd.DataFrame(survival_data(6), columns=[60, 50, 40, 30, 20, 10])
Y[40] = np.nan
WEIGHTS, PAIRS = np.arange(6.0), np.arange(12.0).reshape(6, 2)


def model():
    p = numpyro.sample("p", dist.Uniform())
    survival_factor(Y, p).factor("y", Y)
    with numpyro.plate("individual", 6):
        numpyro.sample("weight", dist.Normal(p), obs=WEIGHTS)
        numpyro.sample("pair", dist.Normal(p).expand([2]).to_event(), obs=PAIRS)
        numpyro.deterministic("risk", p * jnp.ones((6, 3)))
    with numpyro.plate("time", 3):
        numpyro.sample("rain", dist.Normal(p), obs=1.0)
    with numpyro.handlers.scope(prefix="farm"):
        numpyro.deterministic("odds", p / (1 - p))


@pytest.fixture(scope="module")
def idata():
    objective = Objective(space_at(model, {"p": 0.2}, (), None))
    z = np.linspace(-2, 0, 4).reshape(2, 2, 1)
    options = {"log_likelihood": True, "posterior_predictive": True, "dims": {"pair": ["side"]}}
    return as_arviz(arviz_groups(objective, z, jax.random.key(0), **options))


def test_a_plate_of_individuals_takes_their_ids(idata):
    assert_array_equal(idata.observed_data["weight"].sel(individual=Y.columns), WEIGHTS)
    assert idata.posterior["risk"].dims == ("chain", "draw", "individual", "risk_dim_1")
    assert list(idata.posterior["individual"]) == list(Y.columns)


def test_the_log_likelihood_has_no_event_axis_and_no_gaps(idata):
    assert idata.posterior_predictive["pair"].dims == ("chain", "draw", "individual", "side")
    p = idata.posterior["p"].to_numpy()[..., None]
    expected = dist.Normal(p).log_prob(PAIRS[1]).sum(axis=-1)
    assert_allclose(idata.log_likelihood["pair"].sel(individual=50), expected, rtol=1e-5)
    assert list(idata.log_likelihood["y"]["y_individual"]) == [60, 50, 30, 20, 10]
    assert not idata.log_likelihood["y"].isnull().any()


def test_a_plate_of_another_size_is_another_dimension(idata):
    assert idata.observed_data["rain"].sizes == {"time_": 3}
    assert_array_equal(idata.observed_data["y"], Y)


def test_a_scoped_name_can_be_stored(idata, tmp_path):
    idata.to_netcdf(tmp_path / "fit.nc")
    assert "farm.odds" in arviz.from_netcdf(tmp_path / "fit.nc").posterior
    assert ("farm/odds" if arviz.__version__.startswith("0.") else "farm.odds") in idata.posterior
