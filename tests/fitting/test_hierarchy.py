import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
import pytest
from numpyro.infer.reparam import LocScaleReparam
from support.chains import PERFECT, blank
from support.posterior import space_of
from support.survival import survival_data, survival_factor

import numpyro_simba as simba
from numpyro_simba.analysis.composite import composite_route

KEY = jax.random.key(0)
PEN = np.arange(400) // 10
Y = survival_data(p=1 / (1 + np.exp(1.5 + np.random.default_rng(0).normal(0, 0.6, 40)[PEN])))


def centred():
    spread = numpyro.sample("spread", dist.HalfNormal(1.0))
    with numpyro.plate("pens", 40):
        return numpyro.sample("effects", dist.Normal(0.0, spread))


def not_centred():
    with numpyro.handlers.reparam(config={"effects": LocScaleReparam(0)}):
        return centred()


def shared_mean():
    mean = numpyro.sample("mean", dist.Normal())
    return numpyro.sample("effects", dist.Normal(mean, 0.6).expand([40]).to_event(1))


def model(effects):
    logits = numpyro.sample("base", dist.Normal(-1.0, 2.0)) + effects()
    survival_factor(Y, jax.nn.sigmoid(logits)[PEN]).factor("y", Y)


def by_name():
    effects = jnp.stack([numpyro.sample(f"effects_{name}", dist.Normal()) for name in "abcd"])
    return jnp.repeat(numpyro.sample("spread", dist.HalfNormal(1.0)) * effects, 10)


def fading():
    """The slopes share a parameter, which is no scale of theirs."""
    slopes = numpyro.sample("slopes", dist.Normal().expand([3]).to_event(1))
    decay = numpyro.sample("decay", dist.LogNormal(-2.0, 0.5))
    covariates = np.random.default_rng(0).normal(size=(40, 3))
    return covariates @ slopes * jnp.exp(-decay * np.arange(40))


@pytest.mark.slow
@pytest.mark.parametrize("effects", [centred, not_centred, by_name])
def test_the_route_doubts_a_hierarchical_model_and_starts_clear_of_the_collapse(effects):
    route = composite_route(KEY, space := space_of(model, effects), progress_bar=False)
    assert not route.estimates.z.size
    assert "hierarchical: spread sets the scale of effects" in route.failure
    assert 0.3 < space.params(route.starts.modes[0])["spread"] < 1.5


@pytest.mark.slow
def test_the_fit_and_the_intervals_say_that_the_joint_mode_is_no_answer():
    call = {"model_args": (centred,), "progress_bar": False}
    with pytest.warns(simba.InferenceWarning, match="hierarchical.*Use `infer`"):
        assert not simba.fit_map(KEY, model, **call).converged
    collapsed = {"base": -1.5, "spread": 1e-30, "effects": jnp.zeros(40)}
    with pytest.raises(ValueError, match="No interval .* hierarchical"):
        simba.godambe_laplace(KEY, model, collapsed, **call)


@pytest.mark.slow
@pytest.mark.parametrize("effects", [shared_mean, fading])
def test_effects_with_a_fixed_scale_are_fitted(effects):
    assert simba.fit_map(KEY, model, model_args=(effects,), progress_bar=False).converged


@pytest.mark.slow
def test_an_imputed_covariate_rules_out_the_joint_mode():
    """By quadrature the slope is 1.22, with a standard deviation of 0.16. The mode has 1.6."""
    x = np.random.default_rng(0).normal(size=120)

    def herd(x, slope):
        hmm = blank(size=120, num_times=6).transition("S", "I", rate=jnp.exp(slope * x - 2))
        return hmm.observe(PERFECT)

    y = np.asarray(herd(x, 1.2).simulate(KEY).observations)

    def imputing():
        slope = numpyro.sample("slope", dist.Normal(0.0, 2.0))
        unknown = numpyro.sample("unknown", dist.Normal().expand([60]).to_event(1))
        simba.SimBaCLFactor(herd(jnp.append(unknown, x[60:]), slope)).factor("y", y)

    with pytest.warns(simba.InferenceWarning, match=r"latent values.* puts slope about [12]\."):
        params = simba.fit_map(KEY, imputing, progress_bar=False).params
    with pytest.warns(simba.InferenceWarning) as caught:
        simba.godambe_laplace(KEY, imputing, params, method="observed", progress_bar=False)
    assert "latent values" in str(caught[0].message)
    assert "latent values" in composite_route(KEY, space_of(imputing), progress_bar=False).failure
