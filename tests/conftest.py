import os
from pathlib import Path

import jax
import matplotlib
import pytest

# These must come before the first JAX operation. Most of the tests' time is compilation, and the
# flag saves a quarter of it. The devices are for the sharding tests.
os.environ.setdefault("XLA_FLAGS", "--xla_backend_optimization_level=1")
jax.config.update("jax_num_cpu_devices", 3)
matplotlib.use("Agg")


@pytest.fixture(scope="session")
def shared_data():
    folder = Path(__file__).resolve().parents[2] / "shared" / "data"
    if not folder.is_dir():
        pytest.skip("the reference data are not in ../shared/data")
    return folder


@pytest.fixture
def float64():
    with jax.enable_x64():
        yield
