"""Chunks, devices, memory and program size."""

import subprocess
import sys
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
import pytest
from jax.sharding import Mesh, NamedSharding, PartitionSpec
from numpy.testing import assert_allclose
from support.chains import sis

import numpyro_simba as simba

KEY = jax.random.key(0)


def gradient(shape, **options):
    def value(beta, y):
        return simba.SimBaCLFactor(sis(shape, beta), rng_key=KEY, **options).log_prob(y)

    return jax.jit(jax.value_and_grad(value))


def temporary_bytes(shape, **options):
    compiled = gradient(shape, **options).lower(0.8, jnp.zeros(shape)).compile()
    return compiled.memory_analysis().temp_size_in_bytes


@pytest.fixture(scope="module")
def data():
    y = sis((12, 20)).simulate(KEY).observations
    return y, gradient(y.shape, num_simulations=13)(0.8, y)


@pytest.mark.slow
@pytest.mark.parametrize(("chunk_size", "devices"), [(1, None), (5, None), (None, 2), (2, 3)])
def test_chunks_and_devices_do_not_change_the_result(data, chunk_size, devices):
    y, expected = data
    mesh = devices and Mesh(np.array(jax.devices()[:devices]), ("any name",))
    actual = gradient(y.shape, num_simulations=13, chunk_size=chunk_size, mesh=mesh)(0.8, y)
    assert_allclose(actual, expected, rtol=1e-5)


@pytest.mark.slow
@pytest.mark.parametrize("feedback", [False, True])
def test_parameters_may_live_on_the_mesh_as_they_do_after_a_step_of_svi(data, feedback):
    y, mesh = data[0], Mesh(np.array(jax.devices()[:2]), ("cores",))
    coords = np.random.default_rng(0).uniform(0, 3, (20, 2))

    def value(z, mesh):
        near = simba.Spatial(coords, lambda distance: jnp.exp(-distance / z[0]), 1.5)
        hmm = simba.IndividualHMM(("S", "I"), num_individuals=20, num_times=12).initial({"I": 0.3})
        hmm = hmm.pressure("near", source="I", mixing=near).transition("I", "S", rate=0.3)
        hmm = hmm.transition("S", "I", rate=lambda t, p: jnp.exp(coords @ z / -9) * p["near"])
        hmm = hmm.observe({"S": dist.Bernoulli(0.1), "I": dist.Bernoulli(0.8)})
        options = {"num_simulations": 5, "feedback": feedback, "mesh": mesh}
        return simba.SimBaCLFactor(hmm, rng_key=KEY, **options).log_prob(y)

    slope, z = jax.jit(jax.grad(value), static_argnums=1), jnp.array([0.8, 0.5])
    on_mesh = jax.device_put(z, NamedSharding(mesh, PartitionSpec()))
    assert_allclose(slope(on_mesh, mesh), slope(z, None), rtol=1e-4)


@pytest.mark.slow
def test_a_tight_budget_checkpoints_over_time_with_the_same_result():
    y = sis((403, 50)).simulate(KEY).observations
    options = {"simulation": "mean_field", "blocks": np.arange(50) // 5}
    tight = options | {"memory_budget": 1.1e6}
    assert_allclose(
        gradient(y.shape, **tight)(0.8, y), gradient(y.shape, **options)(0.8, y), rtol=1e-4
    )
    assert temporary_bytes(y.shape, **tight) < min(1.1e6, temporary_bytes(y.shape, **options))


@pytest.mark.slow
@pytest.mark.parametrize(("num_times", "count"), [(50, 64), (500, 64), (50, 4096)])
def test_gradient_memory_is_within_the_documented_bound(num_times, count):
    # 4 T (N (C + 3 K) + (K + 2) max(N, 65536 / K)) bytes, and 2 MB for the value's chunk.
    bound = 4 * num_times * (1000 * 7 + 4 * 32768) + 2e6
    assert temporary_bytes((num_times, 1000), num_simulations=count) < bound


def test_a_mean_field_gradient_stores_only_the_emissions_and_the_filters():
    # Two numbers of each for a cell. A sum over the rows of a flag would add one.
    assert temporary_bytes((100, 20_000), simulation="mean_field") < 4 * 100 * 20_000 * 4.9


def test_program_size_does_not_grow_with_time():
    sizes = [
        len(gradient((rows, 20)).lower(0.8, jnp.zeros((rows, 20))).as_text().splitlines())
        for rows in (10, 1000)
    ]
    assert sizes[0] == sizes[1]


def test_it_lowers_for_cuda():
    function = gradient((10, 21), feedback=True, blocks=np.arange(21) // 3)
    exported = jax.export.export(function, platforms=["cuda"])(0.8, jnp.zeros((10, 21)))
    assert exported.platforms == ("cuda",)
    assert "callback" not in exported.mlir_module()


def test_a_huge_block_is_refused_with_its_size_and_the_remedy():
    with pytest.raises(MemoryError, match=r"Block farm has 40 individuals.*max_block_size=8"):
        simba.SimBaCLFactor(sis((5, 41)), blocks=["farm"] * 40 + ["alone"])


def test_a_problem_past_the_budget_is_refused_with_its_need():
    with pytest.raises(MemoryError, match=r"need about 0\.0\d+ GB.*budget is 0\.001 GB"):
        simba.SimBaCLFactor(sis((1000, 1000)), memory_budget=1e6)


def test_large_blocks_are_split_evenly():
    y = np.zeros((3, 9))

    def terms(**options):
        return simba.SimBaCLFactor(sis(y.shape), simulation="mean_field", **options).block_log_prob(
            y
        )

    split = terms(blocks=["b"] * 7 + ["a"] * 2, max_block_size=3)
    assert_allclose(split, terms(blocks=[1, 1, 1, 2, 2, 3, 3, 0, 0]))


CACHED_RUN = """
import sys, jax, numpy as np, numpyro_simba as simba
from support.survival import survival, survival_data
jax.config.update("jax_compilation_cache_dir", sys.argv[1])
jax.config.update("jax_persistent_cache_min_compile_time_secs", 0)
events = []
jax.monitoring.register_event_listener(lambda name, **_: events.append(name.split("/")[-1]))
y = survival_data(seed=int(sys.argv[2]))
options = {"model_args": (y,), "method": "composite", "progress_bar": False}
simba.infer(jax.random.key(0), survival, **options).states()
print(events.count("cache_hits"), events.count("cache_misses"))
"""


@pytest.mark.slow
def test_a_second_process_finds_every_program_in_the_persistent_cache(tmp_path):
    def counts(seed):
        command = [sys.executable, "-c", CACHED_RUN, tmp_path, str(seed)]
        return list(
            map(int, subprocess.check_output(command, cwd=Path(__file__).parents[1]).split())
        )

    assert counts(0)[1] > 10
    hits, misses = counts(1)
    assert hits > 10
    assert misses == 0
