"""What each special path of the likelihood buys, on the work that it exists for.

Usage: python -m benchmarks.special_paths [PATH ...]

A path that saves less than a fifth of the time should be deleted.
"""

import contextlib
import sys
from unittest import mock

import jax
import jax.numpy as jnp
import numpy as np
from jax.flatten_util import ravel_pytree

import numpyro_simba as simba
from benchmarks import designs
from benchmarks import paper_models as paper
from benchmarks.timing import measure, row
from numpyro_simba.hmm.mixing import neighbours, network, spatial
from numpyro_simba.likelihood import blocks, feedback
from numpyro_simba.likelihood.scores import ScorePass

KEY = jax.random.key(0)


def spatial_gradient():
    """Mean field on 8,000 farms with 60 neighbours each, and a fitted kernel."""
    coords = np.random.default_rng(0).uniform(0, 100, (8000, 2))

    def build(psi):
        near = simba.Spatial(coords, lambda distance: jnp.exp(-distance / psi), 5.0)
        return designs.carriage((100, len(coords)), near, 0.05, 0.2, 0.1)

    def value(psi, y):
        return simba.SimBaCLFactor(build(psi), simulation="mean_field").log_prob(y)

    return jax.grad(value), 2.0, build(2.0).simulate(KEY).observations


def on_sis(wrap=lambda function: function, size=1000, **options):
    def value(z, covariates, y):
        hmm = paper.build(covariates, len(y), paper.constrain(z))
        return simba.SimBaCLFactor(hmm, rng_key=KEY, **options).log_prob(y)

    return lambda: (wrap(value), paper.UNCONSTRAINED, *paper.simulate(0, size, 100))


def seir_gradient():
    def value(params, covariates, y):
        hmm = paper.build(covariates, len(y), params)
        return simba.SimBaCLFactor(hmm, rng_key=KEY, num_simulations=512).log_prob(y)

    def gradient(*args):
        return ravel_pytree(jax.grad(value)(*args))[0]

    return gradient, paper.SEIR, *paper.simulate(0, 1000, 100, paper.SEIR)


def switch(owner, name, value):
    return lambda: mock.patch.object(owner, name, value)


# For each path, its work and a way to switch it off.
PATHS = {
    "tiles": (spatial_gradient, switch(neighbours, "_TILED_EDGES", ())),
    "slopes": (spatial_gradient, switch(spatial, "slopes_of", lambda _: ())),
    "one_count": (on_sis(feedback=True), switch(feedback.FeedbackPlan, "is_one_count", False)),
    "nested_counts": (
        on_sis(size=400, feedback=True, blocks=np.arange(400) // 2, num_simulations=16),
        switch(feedback, "_nested_counts", lambda *_: None),
    ),
    "adjoints": (on_sis(jax.grad, num_simulations=512), switch(ScorePass, "of", lambda *_: None)),
    "adjoints_seir": (seir_gradient, switch(ScorePass, "of", lambda *_: None)),
    "large_blocks": (
        on_sis(jax.grad, blocks=np.arange(1000) // 4, simulation="mean_field"),
        switch(blocks, "_is_small", lambda *_: True),
    ),
    "unrolled_pairs": (
        on_sis(blocks=np.arange(1000) // 2),
        switch(blocks, "_MOST_UNROLLED", 0),
    ),
}


def both_ways(name):
    """The work, lowered with the path and without it, and its arguments."""
    (work, switched_off), lowered = PATHS[name], []
    function, *args = work()
    for context in (contextlib.nullcontext(), switched_off()):
        jax.clear_caches()
        network._arranged.cache_clear()
        with context:
            lowered.append(jax.jit(function).lower(*args))
    jax.clear_caches()
    network._arranged.cache_clear()
    return *lowered, args


if __name__ == "__main__":
    for name in sys.argv[1:] or PATHS:
        *lowered, args = both_ways(name)
        timings = measure({k: (each, *args) for k, each in enumerate(lowered)})
        taken, avoided = (each.seconds for each in timings.values())
        row(name, f"{avoided / taken:.2f}x: {taken:.3f} s against {avoided:.3f} s", "1.25x")
