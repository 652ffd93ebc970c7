"""Which of some chains sit at modes that hold next to none of the posterior.

The log of a mode's mass is the mean log density of its draws plus their entropy. The density alone
would favour a mode with few possible paths.
"""

from collections.abc import Sequence

import jax.numpy as jnp
import numpy as np
from jaxtyping import Bool, Int

from numpyro_simba.paths.agreement import evenly
from numpyro_simba.paths.target import Target, assess
from numpyro_simba.paths.traces import Draw

_NUM_DRAWS = 32
# The entropy treats individuals as independent, so it is too high. The better mode must win with
# only this share of its own, by so many log units, and so many more for each parameter.
_SURE_SHARE, _MARGIN, _PER_PARAMETER = 0.5, 10.0, 2.0


def outweighed(
    target: Target, chains: Sequence[Sequence[Draw]]
) -> tuple[Bool[np.ndarray, " chains"], int]:
    """For each chain whether its mode is negligible, and the chain beside which it is."""
    low, high = np.transpose([_log_mass(target, draws) for draws in chains])
    margin = _MARGIN + _PER_PARAMETER * len(chains[0][0].z)
    return high < low.max() - margin, int(low.argmax())


def _log_mass(target: Target, draws: Sequence[Draw]) -> tuple[float, float]:
    """A low and a high estimate."""
    draws = [draws[i] for i in evenly(len(draws), min(_NUM_DRAWS, len(draws)))]
    mean = np.mean([assess(target, jnp.asarray(z, float), paths)[0] for z, paths in draws])
    volume = np.log(np.std([draw.z for draw in draws], axis=0) + 1e-6).sum()
    by_factor = zip(*(draw.paths for draw in draws), strict=True)
    entropy = sum(_markov_entropy(np.array(each, np.int32)) for each in by_factor)
    return mean + volume + _SURE_SHARE * entropy, mean + volume + entropy


def _markov_entropy(paths: Int[np.ndarray, "draws columns times"]) -> float:
    """Of each cell given the one before it."""
    before = np.pad(paths[..., :-1], ((0, 0), (0, 0), (1, 0)))
    return _entropy(before * (paths.max() + 1) + paths) - _entropy(before)


def _entropy(values: Int[np.ndarray, "draws columns times"]) -> float:
    values = values[:, (values != values[0]).any(axis=0)]
    return -float(np.mean([np.log((values == each).mean(axis=0)).sum() for each in values]))
