"""A model keeps what it was built from, and is never mistaken for another."""

import functools

import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
import pandas as pd
import pytest
from numpy.testing import assert_array_equal
from support.chains import blank

import numpyro_simba as simba
from numpyro_simba._tracing.staging import stage
from numpyro_simba.hmm.checks import as_floats


@functools.partial(jax.custom_jvp, nondiff_argnums=(0,))
def by_argument(slope, x):
    return jnp.round(x)


by_argument.defjvp(lambda slope, x, dx: (by_argument(slope, *x), slope * dx[0]))


def by_closure(slope, x):
    rounded = jax.custom_vjp(lambda x: jnp.round(x))
    rounded.defvjp(lambda x: (rounded(x), None), lambda _, g: (slope * g,))
    return rounded(x)


def by_gradient(slope, x):
    return jax.custom_gradient(lambda x: (jnp.round(x), lambda g: slope * g))(x)


def by_defjvps(slope, x):
    rounded = jax.custom_jvp(lambda x: jnp.round(x))
    rounded.defjvps(lambda dx, result, x: slope * dx)
    return jax.jit(rounded)(x)


@pytest.mark.parametrize("rule", [by_argument, by_closure, by_gradient, by_defjvps])
def test_a_derivative_rule_is_compiled_again_when_its_setting_changes_and_only_then(rule):
    gradient = jax.jit(lambda staged, x: jax.grad(staged)(x))
    staged = [stage(functools.partial(rule, slope), 0.3) for slope in (2.0, 5.0, 2.0)]
    assert [gradient(each, 0.3) for each in staged] == [2, 5, 2]
    assert staged[0].program == staged[2].program


def test_a_model_owns_its_arrays():
    shapes = {"dt": (4,), "start": (64,), "weight": (64,), "rate": (5, 64), "test": (64,)}
    given = {
        name: np.linspace(0.1, 0.9, np.prod(shape), dtype=np.float32).reshape(shape)
        for name, shape in (shapes | {"closed": (64,), "q": (5, 64), "net": (64, 64)}).items()
    }
    hmm = (
        blank(size=64, dt=given["dt"])
        .initial({"I": given["start"]})
        .pressure("all", source="I", weight=given["weight"], mixing=simba.Network(given["net"]))
        .transition("S", "I", rate=lambda t, p: p["all"] * given["closed"])
        .transition("I", "S", rate=given["rate"])
        .observe({"S": dist.Poisson(given["test"]), "I": dist.Bernoulli(given["test"])})
        .observe(simba.Reported({"I": given["q"]}))
    )
    before = [np.array(leaf) for leaf in jax.tree.leaves(hmm)]
    for array in given.values():
        array[:] = 0
    for old, new in zip(before, jax.tree.leaves(hmm), strict=True):
        assert_array_equal(old, new)


@pytest.mark.parametrize("origin", [0.0, -250.0, 5_700_000.0])
@pytest.mark.parametrize("step", [0.1, 0.3, 25.0])
def test_neighbours_on_a_grid_stay_neighbours(origin, step):
    grid = origin + step * np.argwhere(np.ones((10, 10)))
    versions = [grid] if origin > 1e6 else [grid, grid.astype(np.float32)]
    for coords in versions:
        for cutoff, links in ((step, 360), (np.float32(step), 360), (0.99 * step, 0)):
            mixing = simba.Spatial(coords, lambda d: 1.0, cutoff=cutoff)
            assert mixing.total(jnp.ones(100)).sum() == links


def test_coordinates_too_coarse_for_the_cutoff_are_refused():
    with pytest.raises(ValueError, match="float64"):
        simba.Spatial(np.float32(5.7e6 + 0.3 * np.arange(9)), jnp.exp, cutoff=0.3)


def test_a_nullable_column_is_missing_where_it_says():
    frame = pd.DataFrame({"a": pd.array([True, None]), "b": pd.array([None, 2])})
    assert_array_equal(as_floats("obs", frame), [[1, np.nan], [np.nan, 2]])
