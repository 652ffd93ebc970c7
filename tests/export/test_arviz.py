import arviz
import jax
import jax.numpy as jnp
import matplotlib.pyplot as plt
import numpy as np
import numpyro
import numpyro.distributions as dist
import pandas as pd
import pytest
import xarray as xr
from numpy.testing import assert_allclose
from support.survival import survival_data, survival_factor

import numpyro_simba as simba

KEY = jax.random.key(0)
NAMES = [f"cow {n}" for n in range(60)]
Y = pd.DataFrame(survival_data(60), pd.date_range("2021-03-01", periods=8), NAMES)
Y["cow 3"] = np.nan


def model(y):
    with numpyro.plate("farm", 2):
        p = numpyro.sample("p", dist.Beta(2.0, 2.0))
    numpyro.deterministic("ratio", p[0] / p[1])
    survival_factor(y, jnp.repeat(p, 30)).factor("y", y)


@pytest.fixture(scope="module")
def idata():
    call = {"model_args": (Y,), "progress_bar": False}
    laplace = simba.godambe_laplace(KEY, model, simba.fit_map(KEY, model, **call).params, **call)
    return laplace.to_arviz(KEY, coords={"farm": ["north", "south"]})


def test_groups_carry_the_labels(idata):
    assert idata.posterior["p"].dims == ("chain", "draw", "farm")
    predicted = idata.posterior_predictive["y"]
    assert predicted.dims == ("chain", "draw", "time", "individual")
    assert predicted.sel(individual="cow 3").isnull().all()
    assert_allclose(predicted.sel(time="2021-03-08").mean(), Y.iloc[-1].mean(), atol=0.05)
    assert_allclose(idata.observed_data["y"].sel(individual="cow 5"), Y["cow 5"])


def test_pointwise_terms_belong_to_their_draws(idata):
    p = idata.posterior["p"].sel(farm="south")
    well, ill = (Y["cow 40"] == 0).sum() - 1, Y["cow 40"].max()
    expected = well * np.log1p(-p) + ill * np.log(p)
    assert_allclose(idata.log_likelihood["y"].sel(individual="cow 40"), expected, rtol=1e-4)


def test_summary_loo_and_plots(idata):
    assert list(arviz.summary(idata).index) == ["p[north]", "p[south]", "ratio"]
    loo = arviz.loo(idata)
    assert 1 < (loo.p_loo if hasattr(loo, "p_loo") else loo.p) < 3.5
    for plot in (arviz.plot_trace, arviz.plot_forest, arviz.plot_pair):
        plot(idata, var_names=["p"])
        assert plt.gcf().axes
        plt.close("all")


def test_netcdf_round_trip(idata, tmp_path):
    idata.to_netcdf(tmp_path / "fit.nc")
    again = arviz.from_netcdf(tmp_path / "fit.nc")
    for group in ("posterior", "log_likelihood", "observed_data", "posterior_predictive"):
        for name in idata[group].data_vars:
            xr.testing.assert_equal(again[group][name], idata[group][name])
