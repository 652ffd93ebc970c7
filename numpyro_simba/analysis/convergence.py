"""Which draws of the exact route to keep, and whether they are enough."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from numpyro_simba.paths.agreement import disagreement
from numpyro_simba.paths.diagnostics import ChainDiagnostics, Draws, bulk_ess, slowest
from numpyro_simba.paths.grid import Grid
from numpyro_simba.paths.traces import STATS, Draw, Trace, aligned
from numpyro_simba.program.space import ParameterSpace

# Until the slowest parameters pass, the rest are not looked at. Long chains have fewer watched.
_MOST_WATCHED, _MOST_VALUES = 8, 200_000
_FEWEST_AFTER_WARMUP = 50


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
    order = slowest(z, len(names))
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
    found = disagreement(histories, grids, space.evaluations, 1 + np.clip(20 / min_ess, 0.1, 0.2))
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
    z = z[..., slowest(z, 3)]
    drops = [z.shape[1] * eighths // 8 for eighths in (0, 1, 2, 4)]
    sizes = np.array([bulk_ess(z[:, drop:]).min(initial=np.inf) for drop in drops])
    return drops[np.argmax(sizes >= 0.8 * sizes.max())]
