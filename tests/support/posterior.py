"""Exact posteriors over whole paths, and runs of the path sampler to hold against them."""

import jax
import numpy as np
from numpyro.diagnostics import effective_sample_size

from numpyro_simba._tracing.records import evolve
from numpyro_simba.paths.blocks import SmallGroups
from numpyro_simba.paths.chain import advance
from numpyro_simba.paths.starts import chain_from
from numpyro_simba.paths.target import Target
from numpyro_simba.program.sites import BoundModel
from numpyro_simba.program.space import ParameterSpace


def path_masses(twin):
    """The probability of the data and each whole path, with one axis of joint states per row."""
    masses = twin.start(twin.everyone) * twin.seen(0, twin.everyone)
    for t in range(1, twin.T):
        masses = masses[..., None] * (twin.population_matrix(t - 1) * twin.seen(t, twin.everyone))
    return masses


def path_numbers(paths, num_states):
    """The place of each (T, N) path in the flattened `path_masses`."""
    digits = np.reshape(paths, (len(paths), -1))
    return np.ravel_multi_index(digits.T, (num_states,) * digits.shape[1])


def space_of(model, *args):
    return ParameterSpace(BoundModel.of(model, args, None), {}, complete=False)


def prepared(model, *args):
    space = space_of(model, *args)
    return space, Target.of(space)


def without_group_moves(target):
    """Where they are exact, they would hide any fault of the sweeps."""
    bare = (evolve(s, groups=SmallGroups.none(len(s.parts)), rerun=None) for s in target.sweepers)
    return evolve(target, sweepers=tuple(bare))


def run_chain(model, num_draws, num_warmup=200, thinning=3, group_moves=False):
    """Draws of the unconstrained parameters and of (T, N) hidden paths."""
    space, target = prepared(model)
    target = target if group_moves else without_group_moves(target)
    chain, draws = chain_from(jax.random.key(0), space, target), []
    for i, key in enumerate(jax.random.split(jax.random.key(1), num_warmup + thinning * num_draws)):
        chain, _ = advance(key, target, chain, num_warmup, 0.75)
        if i >= num_warmup and i % thinning == 0:
            draws.append(jax.device_get((chain.position, chain.paths[0])))
    z, paths = map(np.array, zip(*draws, strict=True))
    return z, paths.transpose(0, 2, 1)


def gap(draws, expected):
    """How many Monte Carlo errors the mean of correlated draws is from its expected value."""
    is_event, draws = np.asarray(draws).dtype == bool, np.asarray(draws, float)
    spread = np.sqrt(expected * (1 - expected)) if is_event else draws.std(axis=0)
    with np.errstate(invalid="ignore"):  # a rare event may never happen
        count = np.fmin(effective_sample_size(draws[None]), len(draws))
    return abs(draws.mean(axis=0) - expected) / spread * np.sqrt(count)


def frequency_gaps(numbers, probabilities, num_bins=25):
    """`gap` for the commonest paths, and for the others pooled in order of their probability."""
    order = np.argsort(-probabilities)
    bins = np.empty(len(order), int)
    before = np.cumsum(probabilities[order]) - probabilities[order]
    bins[order] = np.unique(np.minimum(before * num_bins, num_bins - 1) // 1, return_inverse=True)[
        1
    ]
    return gap(bins[numbers, None] == np.arange(bins.max() + 1), np.bincount(bins, probabilities))
