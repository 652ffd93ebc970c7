"""Small everyday models, and a log-space forward algorithm for individuals who do not interact."""

import numpy as np
import numpyro.distributions as dist
from scipy.special import logsumexp

import numpyro_simba as simba

TEST = {"S": dist.Bernoulli(0.05), "I": dist.Bernoulli(0.9)}
PERFECT = {"S": dist.Bernoulli(0.0), "I": dist.Bernoulli(1.0)}


def blank(states=("S", "I"), size=3, num_times=5, **options):
    return simba.IndividualHMM(states, num_individuals=size, num_times=num_times, **options)


def sis(shape, beta=0.8, gamma=0.3, background=0.02, infected=0.2, emission=TEST, **pressure):
    return (
        blank(size=shape[1], num_times=shape[0])
        .initial({"I": infected})
        .pressure("all", source="I", **{"weight": 1 / shape[1], **pressure})
        .transition("S", "I", rate=lambda t, p: beta * p["all"] + background)
        .transition("I", "S", rate=gamma)
        .observe(emission)
    )


def forward(initial, matrix, log_emission):
    """Each individual's log likelihood, from log emissions of shape (T, N, K)."""
    with np.errstate(divide="ignore"):
        logs, log_matrix = np.log(initial) + log_emission[0], np.log(matrix)
        for row in log_emission[1:]:
            logs = logsumexp(logs[..., None] + log_matrix, axis=-2) + row
    return logsumexp(logs, axis=-1)
