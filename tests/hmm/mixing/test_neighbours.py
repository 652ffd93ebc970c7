"""Tables of neighbours against the dense matrix."""

import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import pytest
from numpy.testing import assert_allclose

import numpyro_simba as simba


def uneven_graph(size=1500):
    """Degrees of about 2 and 25, a hub, repeats and loops. The last few have no edge."""
    generator = np.random.default_rng(0)
    receivers = np.concatenate(
        [generator.integers(size - 5, size=3000), generator.integers(60, size=1500), [70] * 700]
    )
    senders = generator.integers(size - 5, size=len(receivers))
    return receivers, senders, generator.random(len(receivers)), generator.random((3, size))


@pytest.mark.parametrize("batched", ["nothing", "values", "weights"])
def test_products_and_their_derivatives_equal_the_dense_ones(batched, float64):
    receivers, senders, weights, values = uneven_graph()

    def sparse(weights, values):
        return simba.Network((receivers, senders), weights).total(values)

    def dense(weights, values):
        matrix = jnp.zeros((len(values),) * 2).at[receivers, senders]
        return matrix.add(weights * (receivers != senders)) @ values

    def derivatives(total):
        point = weights, values[0]
        if batched == "values":
            total, point = jax.vmap(total, (None, 0)), (weights, values)
        elif batched == "weights":
            total, point = jax.vmap(total, (0, None)), (np.outer([1, 2], weights), values[0])
        gradient = jax.grad(lambda *point: jnp.sin(total(*point)).sum(), (0, 1))
        both = jax.jit(lambda *point: (total(*point), jax.jvp(gradient, point, point)))
        return jax.tree.leaves(both(*point))

    for actual, expected in zip(derivatives(sparse), derivatives(dense), strict=True):
        assert_allclose(actual, expected, rtol=1e-8, atol=1e-8)


COORDS = np.random.default_rng(0).uniform(0, 4, (30, 2))


@jax.custom_vjp
def reverse_only(x):
    return x


reverse_only.defvjp(lambda x: (x, None), lambda _, cotangent: (cotangent,))


def spatial_total(kernel, cutoff):
    """Without a cutoff the matrix is dense, and the kernel does the cutting."""

    def total(z):
        mixing = simba.Spatial(COORDS, lambda d: (d <= 2) * kernel(d, z), cutoff)
        return jnp.sin(mixing.total(jnp.exp(z[0] * COORDS[:, 0] / 4))).sum()

    return total


@pytest.mark.slow
@pytest.mark.parametrize("size", [2, 4])
def test_a_kernels_slopes_give_the_dense_derivatives(size, float64):
    def derivatives(cutoff):
        total = spatial_total(lambda d, z: z[0] / (d ** z[1] + z[-1] ** 2), cutoff)
        points = np.random.default_rng(1).uniform(0.5, 1.5, (2, size))
        batched = jax.grad(lambda points: jax.vmap(total)(points).sum())
        second = jax.jacrev(jax.grad(total)), jax.hessian(total)
        return jax.jit(lambda z: (batched(z), *(each(z[0]) for each in second)))(points)

    for actual, expected in zip(derivatives(2.0), derivatives(None), strict=True):
        assert_allclose(actual, expected, rtol=1e-8, atol=1e-8)


@pytest.mark.slow
@pytest.mark.parametrize("size", [2, 4])
def test_tiles_give_the_dense_products_and_derivatives(size, float64):
    """Two towns, whole tiles of hermits, and a last tile that is not full."""
    generator = np.random.default_rng(0)
    towns = generator.normal(size=(700, 2)) + 9 * generator.integers(2, size=(700, 1))
    coords = generator.permutation(np.r_[towns, np.c_[20 + 5 * np.arange(31), np.zeros(31)]])
    values = generator.random((2, len(coords)))

    def results(cutoff):
        def total(z, values):
            mixing = simba.Spatial(coords, lambda d: (d <= 2) * jnp.exp(-d * z.sum()), cutoff)
            assert cutoff is None or mixing._neighbours.backward.tiles is not None
            return jnp.sin(mixing.total(values))

        def all_of(z):
            gradient = jax.grad(lambda *point: total(*point).sum(), (0, 1))
            return (
                total(z, values[0]),
                jax.vmap(gradient, (None, 0))(z, values),
                gradient(z, values[0]),
            )

        return jax.tree.leaves(jax.jit(all_of)(jnp.full(size, 0.3)))

    for actual, expected in zip(results(2.0), results(None), strict=True):
        assert_allclose(actual, expected, rtol=1e-7, atol=1e-7)


def test_slopes_are_kept_for_a_few_numbers_only():
    def count(z):
        mixing = simba.Spatial(COORDS, lambda d: jnp.exp(-d * z.sum()), 2.0)
        return len(mixing._neighbours.slopes)

    assert [jax.jit(count)(jnp.ones(size)) for size in (1, 3, 4)] == [1, 3, 0]


@pytest.mark.slow
@pytest.mark.parametrize(
    "kernel",
    [
        lambda d, z: jnp.exp(-d * reverse_only(z[1])),
        lambda d, z: jnp.exp(-d * z[1]) if z[1] > 0 else 1.0,
        lambda d, z: numpyro.deterministic("kernel", jnp.exp(-d * z[1])),
    ],
    ids=["reverse mode only", "a branch", "a site"],
)
def test_a_kernel_without_slopes_keeps_its_gradient(kernel):
    z = jnp.array([0.7, 1.2])
    expected = jax.grad(spatial_total(lambda d, z: jnp.exp(-d * z[1]), None))(z)
    with numpyro.handlers.trace():
        assert_allclose(jax.grad(spatial_total(kernel, 2.0))(z), expected, rtol=1e-3)


def test_a_hub_costs_its_edges_and_no_scatter():
    size = 20_000
    ring = np.column_stack([np.arange(size), np.roll(np.arange(size), 1)])
    hub = np.column_stack([np.zeros(10_000, int), np.arange(2, 10_002)])
    network = simba.Network(np.concatenate([ring, hub]), symmetric=True)
    edges = 2 * (size + 10_000)
    assert sum(leaf.size for leaf in jax.tree.leaves(network)) < 10 * edges
    assert_allclose(network.total(jnp.ones(size))[:3], [10_002, 2, 3])
    gradient = jax.jit(jax.grad(lambda values, network: jnp.sin(network.total(values)).sum()))
    assert "stablehlo.scatter" not in gradient.lower(jnp.ones(size), network).as_text()
