"""Independent, fully observed individuals who fall ill with probability p: all in closed form."""

import numpy as np
import numpyro
import numpyro.distributions as dist
from support.chains import PERFECT, blank

import numpyro_simba as simba


def survival_factor(y, p):
    hmm = blank(size=np.shape(y)[1], num_times=np.shape(y)[0]).transition("S", "I", prob=p)
    return simba.SimBaCLFactor(hmm.observe(PERFECT))


def survival(y, prior=None):
    p = numpyro.sample("p", prior or dist.Uniform(0.0, 1.0))
    numpyro.deterministic("mean_time", 1 / p)
    survival_factor(y, p).factor("y", y)


def survival_data(size=400, p=0.15, seed=0):
    onset = np.random.default_rng(seed).geometric(p, size)
    return (np.arange(8)[:, None] >= onset).astype(float)


def counts(y):
    """The steps on which someone was seen to fall ill, and to stay well."""
    well = y[:-1] == 0
    return (well & (y[1:] == 1)).sum(), (well & (y[1:] == 0)).sum()


def exact_probability(y, more_events=0, more_escapes=0):
    """The estimate of p, and the standard error of its logit."""
    events, escapes = np.add(counts(y), (more_events, more_escapes))
    return events / (events + escapes), np.sqrt(1 / events + 1 / escapes)
