"""The paper's table of KL divergences between the variants, and the exact values at N = 10."""

import functools
import itertools

import jax
import numpy as np
import pandas as pd
from scipy.special import expit

import numpyro_simba as simba
from benchmarks import paper_models as paper

# N, the intercept of beta_0, and iota, in the order of the paper's columns.
SETTINGS = [
    (1000, -4.6, 0.001),
    (100, -6.9, 0.001),
    (100, -2.2, 0.001),
    (100, -4.6, 0.001),
    (100, -4.6, 0.01),
    (10, -4.6, 0.001),
]


def variants(size):
    return {"plain": {}, "feedback": {"feedback": True}, "pairs": {"blocks": np.arange(size) // 2}}


def divergence(logs, plain):
    """The authors' empirical KL, from log likelihoods of shape (data sets, blocks).

    Each block's distances below its best data set are normalised to sum to 1. A data set that is
    the best under one variant only would give an infinite term, and is left out, as they do.
    """
    p, q = (gap / gap.sum(axis=0) for gap in (each.max(axis=0) - each for each in (logs, plain)))
    with np.errstate(all="ignore"):
        return np.nan_to_num(p * np.log(p / q), posinf=0, neginf=0).sum(axis=0).mean()


def datasets(hmm, count):
    """Those with at least 10 infected person-steps, as in the authors' code."""
    runs = (hmm.simulate(jax.random.key(seed)) for seed in itertools.count())
    kept = (np.array(run.observations) for run in runs if np.sum(run.states) >= 10)
    return [np.r_[y[:1] * np.nan, y[1:]] for y in itertools.islice(kept, count)]


def simulated_logs(hmm, data, count, number, options):
    """Each variant has random numbers of its own."""
    keys = jax.random.split(jax.random.key(10**6 + number), len(data))
    factor = functools.partial(simba.SimBaCLFactor, hmm, num_simulations=count, **options)
    return [factor(rng_key=k).block_log_prob(y).tolist() for k, y in zip(keys, data, strict=True)]


def exact_logs(covariates, params, data):
    """What each variant converges to, by summing over all 2^N states. No package code is used."""
    size, y = len(covariates), np.array(data)
    x = np.array(list(itertools.product((0, 1), repeat=size)))
    first, catch, recover = (
        expit(covariates @ params[f"beta_{k}"]) for k in (0, "lambda", "gamma")
    )
    seen = np.where(y[..., None] == -1, 1 - params["q"], params["q"] * (y[..., None] == [0, 1]))

    def chance_of_each(infected, joint):
        return np.where(joint, infected[..., None, :], 1 - infected[..., None, :]).prod(axis=-1)

    def infected_next(states):
        others = states.sum(axis=-1, keepdims=True) - states
        caught = -np.expm1(-catch * (others / size + params["iota"]))
        return np.where(states, np.exp(-recover), caught)

    start, matrix = chance_of_each(first, x), chance_of_each(infected_next(x), x)

    def marginal(n):
        mass = start
        for t in range(1, y.shape[1]):
            mass = mass @ matrix * seen[:, t, n, x[:, n]]
        return np.log(mass.sum(axis=1))

    def without_feedback(members):
        """A copy of the block feels the population, which never feels the copy."""
        joint = np.array(list(itertools.product((0, 1), repeat=len(members))))
        supposed = np.repeat(x[:, None], len(joint), axis=1)
        supposed[..., members] = joint
        moves = chance_of_each(infected_next(supposed)[..., members], joint)
        mass = np.tile(start[:, None, None] * chance_of_each(first[members], joint), (1, len(y), 1))
        for t in range(1, y.shape[1]):
            moved = np.tensordot(matrix.T, mass @ moves, axes=1)
            mass = moved * seen[:, t, members, joint].prod(axis=-1)
        return np.log(mass.sum(axis=(0, 2)))

    people = np.arange(size)
    return [
        np.transpose(logs).tolist()
        for logs in (
            [without_feedback([n]) for n in people],
            [marginal(n) for n in people],
            [without_feedback(pair) for pair in people.reshape(-1, 2)],
        )
    ]


def _summary(plain, feedback, pairs):
    return {
        "mean": feedback.mean(),
        "sd": feedback.std(axis=0).mean(),
        "KL feedback": 1e5 * divergence(feedback, plain),
        "KL pairs": 1e5 * divergence(pairs, plain[:, ::2] + plain[:, 1::2]),
    }


def kl(lab):
    """An individual's mean log likelihood, its sd over data sets, and the divergences times 1e5."""
    rows = {}
    for size, intercept, iota in lab.size(SETTINGS, [(4, -1.0, 0.1)]):
        params = paper.SIS | {"beta_0": np.array([intercept, 0]), "iota": iota}
        covariates, name = paper.draw_covariates(0, size), f"{size} {intercept} {iota}"
        hmm = paper.build(covariates, lab.size(101, 11), params)
        data, count = datasets(hmm, lab.size(100, 5)), lab.size(1024, 64)
        logs = [
            lab.keep(f"divergence {name} {label}", simulated_logs, hmm, data, count, i, options)
            for i, (label, options) in enumerate(variants(size).items())
        ]
        rows[name] = _summary(*logs)
        if size <= 10:
            exact = lab.notebook.keep(
                f"divergence {name} exact", exact_logs, covariates, params, data
            )
            rows[f"{name}, enumerated"] = _summary(*map(np.array, exact))
            gaps = [np.subtract(*pair) for pair in zip(logs, exact, strict=True)]
            print(
                "ours less enumerated, mean (sd):",
                *(f"{x.mean():.4f} ({x.std():.3f})" for x in gaps),
            )
    return pd.DataFrame(rows).T
