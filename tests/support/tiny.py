"""Small, strongly coupled models, each written twice: with the builder and by hand."""

import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
import scipy.sparse
from support.enumeration import Enumeration

import numpyro_simba as simba

N = 4
GROUPS = np.array([0, 0, 1, 1])
COORDS = np.array([[0.0, 0.0], [1.0, 0.0], [1.0, 0.0], [2.0, 1.0]])
ADJACENCY = np.array([[0, 1.0, 0, 0.4], [2.0, 0, 0.7, 0], [0, 1.5, 0, 0], [0.5, 0, 1.2, 0]])
DISTANCE = np.linalg.norm(COORDS[:, None] - COORDS[None], axis=-1)
OTHERS = 1 - np.eye(N)
SAME_GROUP = (GROUPS[:, None] == GROUPS[None]) * OTHERS
SUSCEPTIBILITY = np.array([1.0, 0.7, 1.3, 0.9])
INFECTED = np.array([0.3, 0.15, 0.2, 0.1])
POSITIVE = {2: np.array([0.05, 0.9]), 3: np.array([0.05, 0.9, 0.3])}
Y = np.array([[1, np.nan, 0, 1], [1, 0, np.nan, 1], [1, 1, 1, np.nan], [np.nan, 1, 1, 1]])


class Ring:
    """A user's own mixing: each individual hears from the one before."""

    def total(self, values):
        return 1.5 * jnp.roll(values, 1)


def _pressures(kind, num_times):
    """Triples of (the package's mixing, its matrix, the weight)."""
    varying = np.linspace(0.5, 1.5, num_times * N).reshape(num_times, N)
    everyone, home = (simba.Homogeneous(), OTHERS), (simba.Groups(GROUPS), SAME_GROUP)
    sparse = simba.Network(scipy.sparse.csr_array(ADJACENCY)), ADJACENCY
    near = simba.Spatial(COORDS, lambda d: jnp.exp(-d), cutoff=1.5)
    return {
        "homogeneous": [(*everyone, 0.7)],
        "weighted": [(*everyone, varying)],
        "groups": [(*home, 1.0)],
        "nested": [(*home, 0.8), (*everyone, 0.3)],
        "crossed": [(*home, 0.8), (simba.Groups([0, 1, 1, 0]), np.eye(N)[::-1], 0.6)],
        "sparse": [(*sparse, varying[1])],
        "sparse and homogeneous": [(*sparse, 1.0), (*everyone, 0.2)],
        "dense": [(simba.Network(ADJACENCY), ADJACENCY, 1.0)],
        "spatial": [
            (simba.Spatial(COORDS, lambda d: jnp.exp(-d)), np.exp(-DISTANCE) * OTHERS, 1.5)
        ],
        "cutoff": [(near, np.exp(-DISTANCE) * OTHERS * (DISTANCE <= 1.5), 1.5)],
        "own": [(Ring(), 1.5 * np.roll(np.eye(N), 1, axis=0), 1.0)],
    }[kind]


def tiny(kind="homogeneous", num_states=2, y=Y, beta=2.0, style="builder", background=0.02):
    """SIS, or SIRS with two ways out of I. Returns the model and a function giving its twin."""
    num_times, states = len(y), ("S", "I", "R")[:num_states]
    pressures = _pressures(kind, num_times)
    dt = np.linspace(0.8, 1.2, num_times - 1)
    initial = np.stack([1 - INFECTED, INFECTED, 0 * INFECTED][:num_states], axis=1)

    def laws(xp, t, x):
        force = sum(
            matrix @ (xp.broadcast_to(weight, (num_times, N))[t] * x[:, 1])
            for _, matrix, weight in pressures
        )
        step = xp.asarray(dt)[t]
        caught = 1 - xp.exp(-step * (beta * SUSCEPTIBILITY * force * (1 + 0.1 * t) + background))
        zero, left = xp.zeros(N), 1 - xp.exp(-step * (0.3, 0.5)[num_states - 2])
        rows = [[1 - caught, caught], [zero + left, zero + 1 - left]]
        if num_states == 3:
            rows = [
                [1 - caught, caught, zero],
                [zero + 0.6 * left, zero + 1 - left, zero + 0.4 * left],
                [zero + 0.25, zero, zero + 0.75],
            ]
        return xp.moveaxis(xp.asarray(rows), -1, 0)

    def infection(t, p):
        # Stacking is not elementwise, so that style takes the general route through subsets.
        force = jnp.stack(list(p.values())).sum(axis=0) if style == "stacked" else sum(p.values())
        return beta * SUSCEPTIBILITY * jnp.where(force > 0, force, 0) * (1 + 0.1 * t) + background

    sizes = {"num_individuals": N, "num_times": num_times}
    if style == "kernel":
        hmm = simba.IndividualHMM.from_kernel(
            states, **sizes, initial=initial, kernel=lambda t, x: laws(jnp, t, x)
        )
    else:
        hmm = simba.IndividualHMM(states, **sizes, dt=dt).initial({"I": INFECTED})
        for r, (mixing, matrix, weight) in enumerate(pressures):
            mixing = simba.Network(matrix) if style == "dense" else mixing
            hmm = hmm.pressure(f"p{r}", source="I", mixing=mixing, weight=weight)
        hmm = hmm.transition("S", "I", rate=infection).transition("I", "S", rate=0.3)
        if num_states == 3:
            hmm = hmm.transition("I", "R", rate=0.2).transition("R", "S", prob=0.25)
    positive = POSITIVE[num_states]
    hmm = hmm.observe({s: dist.Bernoulli(p) for s, p in zip(states, positive, strict=True)})

    def twin():
        seen = np.where(y[..., None] == 1, positive, 1 - positive)
        emission = np.where(np.isnan(y)[..., None], 1.0, seen)
        return Enumeration(initial, lambda t, x, n, own: laws(np, t, x)[n, own], emission)

    return hmm, twin
