"""Two real processes on loopback share a fit and its intervals."""

import json
import os
import socket
import subprocess
import sys

import numpy as np
import pytest

SCRIPT = """
import json, sys
import jax, numpy as np, numpyro, numpyro.distributions as dist
address, count, rank = sys.argv[1], int(sys.argv[2]), int(sys.argv[3])
if count > 1:
    jax.distributed.initialize(
        address, count, rank, coordinator_bind_address=address,
        cluster_detection_method="deactivate", initialization_timeout=120,
    )
import numpyro_simba as simba
from support.chains import sis

mesh = jax.sharding.Mesh(np.array(jax.devices()), ("simulations",)) if count > 1 else None

def model(y):
    hmm = sis(y.shape, beta=numpyro.sample("beta", dist.LogNormal(0.0, 1.0)))
    simba.SimBaCLFactor(hmm, num_simulations=15, mesh=mesh).factor("y", y)

y = np.asarray(sis((20, 60)).simulate(jax.random.key(0)).observations)
fit = simba.fit_map(jax.random.key(1), model, model_args=(y,), progress_bar=False)
laplace = simba.godambe_laplace(
    jax.random.key(2), model, fit.params, model_args=(y,), num_datasets=61, progress_bar=False
)
print(json.dumps([jax.device_count(), fit.converged, [*laplace.mean, *laplace.standard_error]]))
"""


@pytest.mark.slow
def test_two_processes_find_the_fit_of_one():
    with socket.socket() as probe:
        probe.bind(("127.0.0.1", 0))
        address = f"127.0.0.1:{probe.getsockname()[1]}"
    environment = os.environ | {"PYTHONPATH": os.pathsep.join(sys.path)}
    processes = [
        subprocess.Popen(
            [sys.executable, "-c", SCRIPT, address, str(count), str(rank)],
            stdout=subprocess.PIPE,
            env=environment,
        )
        for count, rank in ((1, 0), (2, 0), (2, 1))
    ]
    try:
        outputs = [process.communicate(timeout=300)[0] for process in processes]
    finally:
        for process in processes:
            process.kill()
    devices, converged, results = zip(
        *(json.loads(o.splitlines()[-1]) for o in outputs), strict=True
    )
    assert devices == (1, 2, 2)
    assert all(converged)
    betas = np.exp([log_beta for log_beta, _ in results])
    np.testing.assert_allclose(betas, betas[0], rtol=1e-3)
    np.testing.assert_allclose(results, [results[0]] * 3, rtol=1e-2)
