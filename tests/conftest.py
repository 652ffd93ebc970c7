from pathlib import Path

import jax
import matplotlib
import pytest

# Several devices for the sharding tests. This must come before the first JAX operation.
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
