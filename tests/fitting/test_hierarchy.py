import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
import pytest
from numpyro.infer.reparam import LocScaleReparam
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


@pytest.mark.parametrize("effects", [centred, not_centred])
def test_the_route_doubts_a_hierarchical_model_and_starts_clear_of_the_collapse(effects):
    route = composite_route(KEY, space := space_of(model, effects), progress_bar=False)
    start = space.params(route.start)
    assert route.laplace is None
    assert "hierarchical: spread sets the scale of effects" in route.doubts[0]
    assert 0.3 < start["spread"] < 1.5
    (values,) = (value for value in start.values() if value.ndim)
    scale = start["spread"] if effects is centred else 1.0
    assert 0.6 < values.std() / scale < 1.5


def test_the_fit_and_the_intervals_say_that_the_joint_mode_is_no_answer():
    call = {"model_args": (centred,), "progress_bar": False}
    with pytest.warns(simba.InferenceWarning, match="hierarchical.*Use `infer`"):
        assert not simba.fit_map(KEY, model, **call).converged
    collapsed = {"base": -1.5, "spread": 1e-30, "effects": jnp.zeros(40)}
    with pytest.raises(ValueError, match="No interval .* hierarchical"):
        simba.godambe_laplace(KEY, model, collapsed, **call)


def test_effects_with_a_fixed_scale_are_fitted():
    assert simba.fit_map(KEY, model, model_args=(shared_mean,), progress_bar=False).converged
