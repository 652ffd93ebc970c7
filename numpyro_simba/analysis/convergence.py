"""Which draws of the exact route to keep, and whether they are enough."""

from collections.abc import Sequence
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Bool, Float, Int

from numpyro_simba.paths import diagnostics
from numpyro_simba.paths.diagnostics import ChainDiagnostics, Draws
from numpyro_simba.paths.driver import STATS, Draw, Trace, aligned
from numpyro_simba.paths.population import Grid
from numpyro_simba.paths.target import Target, assess
from numpyro_simba.program.space import ParameterSpace

# Until the slowest parameters pass, the rest are not looked at. Long chains have fewer watched.
_MOST_WATCHED, _MOST_VALUES = 8, 200_000
_FEWEST_AFTER_WARMUP = 50
_NUM_WEIGHED = 32
# The entropy treats individuals as independent, so it is too high. The better mode must win with
# only this share of its own, by so many log units, and so many more for each parameter.
_SURE_SHARE, _MARGIN, _PER_PARAMETER = 0.5, 10.0, 2.0


class Kept(NamedTuple):
    """The chains without their first iterations. Each one's `draws` end with its present state."""

    rows: Float[np.ndarray, "chains draws fields"]
    thinning: int
    draws: list[list[Draw]]

    @staticmethod
    def of(traces: Sequence[Trace], num_warmup: int, may_search: bool) -> "Kept":
        """All since the warm-up, unless a search finds that the first were still on their way."""
        rows, stride = aligned(traces)
        end, first = rows.shape[1], -(-num_warmup // stride)
        if end - first < min(end // 2, _FEWEST_AFTER_WARMUP):
            first = end // 2
        elif may_search and end - first >= _FEWEST_AFTER_WARMUP:
            first += _transient(rows[:, first:, : -len(STATS)])
        draws = []
        for trace in traces:
            share = first * stride / trace.rows.offered
            draws.append([*trace.draws.after(share)[:-1], Draw.of(trace.chain)])
        return Kept(rows[:, first:], stride, draws)

    @property
    def z(self) -> Draws:
        return self.rows[..., : -len(STATS)]


class Convergence(NamedTuple):
    """`fault` is a clause that says how the chains fall short, or None if they do not."""

    ess: float
    r_hat: float
    fault: str | None


def judge_parameters(z: Draws, names: Sequence[str], min_ess: int) -> Convergence:
    order = diagnostics.slowest(z, len(names))
    count = int(np.clip(_MOST_VALUES // (len(z) * z.shape[1]), 1, _MOST_WATCHED))
    convergence = _judge(z, order[:count], names, min_ess)
    if convergence.fault is None and count < len(names):
        return _judge(z, order, names, min_ess)
    return convergence


def judge_paths(
    kept: Kept, space: ParameterSpace, grids: Sequence[Grid], min_ess: int
) -> str | None:
    """The counts by state and time need about 50 effective draws, or 25 in a short run."""
    histories = [[draw.paths for draw in chain] for chain in kept.draws]
    found = diagnostics.disagreement(
        histories, grids, space.evaluations, 1 + np.clip(20 / min_ess, 0.1, 0.2)
    )
    return None if found is None else f"they disagree about the hidden paths: {found}"


def _judge(z: Draws, chosen: np.ndarray, names: Sequence[str], min_ess: int) -> Convergence:
    mixing = ChainDiagnostics.of(z[..., chosen])
    ess, r_hat = mixing.least_ess.min(initial=np.inf), mixing.r_hat.max(initial=1.0)
    # Chains that agree still have an R-hat of about 1 + chains / ESS, and often twice as far.
    allowed = 1 + max(min(3 * len(z) / min_ess, 0.05), 6 / min_ess, 0.01)
    if ess >= min_ess and r_hat <= allowed:
        return Convergence(ess, r_hat, None)
    fault = (
        f"{names[chosen[mixing.least_ess.argmin()]]} has an effective sample size of {ess:.0f} "
        f"where {min_ess} is wanted, and the R-hat of {names[chosen[mixing.r_hat.argmax()]]} is "
        f"{r_hat:.3f} where {allowed:.3f} is allowed"
    )
    return Convergence(ess, r_hat, fault)


def _transient(z: Draws) -> int:
    """How many draws to drop: the fewest that leave nearly the most effective ones."""
    z = z[..., diagnostics.slowest(z, 3)]
    drops = [z.shape[1] * eighths // 8 for eighths in (0, 1, 2, 4)]
    sizes = np.array([diagnostics.bulk_ess(z[:, drop:]).min(initial=np.inf) for drop in drops])
    return drops[np.argmax(sizes >= 0.8 * sizes.max())]


def outweighed(
    target: Target, chains: Sequence[Sequence[Draw]]
) -> tuple[Bool[np.ndarray, " chains"], int]:
    """For each chain whether its mode is negligible, and the chain beside which it is."""
    low, high = np.transpose([_log_mass(target, draws) for draws in chains])
    margin = _MARGIN + _PER_PARAMETER * len(chains[0][0].z)
    return high < low.max() - margin, int(low.argmax())


def _log_mass(target: Target, draws: Sequence[Draw]) -> tuple[float, float]:
    """A low and a high estimate, as the draws' mean log density plus their entropy.

    The density alone would favour a mode with few possible paths.
    """
    draws = [draws[i] for i in diagnostics.evenly(len(draws), min(_NUM_WEIGHED, len(draws)))]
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
