import ctypes
import gc
import os
import warnings
from pathlib import Path

import jax
import matplotlib
import pytest

# These must come before the first JAX operation. Most of the tests' time is compilation, and the
# flag saves a quarter of it. The devices are for the sharding tests.
os.environ.setdefault("XLA_FLAGS", "--xla_backend_optimization_level=1")
jax.config.update("jax_num_cpu_devices", 3)
matplotlib.use("Agg")

_MEMORY = Path("/proc/self/statm")
# In gigabytes: what a worker may hold between tests, and the least growth that is worth clearing.
_MOST_KEPT, _LEAST_GROWTH = 1.4, 0.3
_limit = [_MOST_KEPT]


def _gigabytes():
    return int(_MEMORY.read_text().split()[1]) * os.sysconf("SC_PAGE_SIZE") / 1e9


def pytest_runtest_logfinish():
    """JAX keeps every program that it has compiled, which would add up to 5 GB a worker."""
    if _MEMORY.exists() and _gigabytes() > _limit[0]:
        jax.clear_caches()
        gc.collect()
        getattr(ctypes.CDLL(None), "malloc_trim", int)(0)
        _limit[0] = max(_MOST_KEPT, _gigabytes() + _LEAST_GROWTH)


@pytest.fixture(scope="session")
def shared_data():
    folder = Path(__file__).resolve().parents[2] / "shared" / "data"
    if not folder.is_dir():
        pytest.skip("the reference data are not in ../shared/data")
    return folder


@pytest.fixture
def few_sweeps(monkeypatch):
    """For tests that only run a script. Its paths would take minutes to be shown to have mixed."""
    monkeypatch.setattr("numpyro_simba.answers.drawn_paths._MOST_SWEEPS", 4)
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "The hidden paths behind")
        yield


@pytest.fixture
def short_chains(monkeypatch, few_sweeps):
    """Also for tests that only run a script: chains stop at an effective size of 60."""
    from numpyro_simba.analysis.exact import Budget

    from_now = Budget.from_now
    monkeypatch.setattr(Budget, "from_now", lambda size, seconds: from_now(min(size, 60), seconds))


@pytest.fixture
def float64():
    with jax.enable_x64():
        yield
