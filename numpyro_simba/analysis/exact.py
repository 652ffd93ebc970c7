"""The exact route: two chains of the path sampler, run until they agree or time is up."""

import functools
import time
from collections.abc import Sequence
from typing import Any, NamedTuple

import jax
import numpy as np
from jaxtyping import Float, PRNGKeyArray

from numpyro_simba.answers.drawn_paths import DrawnPaths, most_draws
from numpyro_simba.paths.chain import Chain, Info, advance, start_chain
from numpyro_simba.paths.diagnostics import Mixing, mixing_of
from numpyro_simba.paths.parameters import TARGET_ACCEPT_PROB
from numpyro_simba.paths.starts import first_chains
from numpyro_simba.paths.target import Target
from numpyro_simba.program.keys import split_keys
from numpyro_simba.program.parallel import on_threads
from numpyro_simba.program.progress import Progress
from numpyro_simba.program.space import ParameterSpace, Vector

# A longer warm-up follows only if the chains still disagree, by this R-hat, after four times this.
_WARMUPS, _UNMIXED = (100, 200, 600), 1.2
_FEWEST_ITERATIONS, _MOST_KEPT, _MOST_PATHS = 16, 4000, 400
_MOST_DIVERGING = 0.02


class Exact(NamedTuple):
    """What the exact route found. `stats` holds what ArviZ calls sample stats."""

    z: Float[np.ndarray, "chains draws parameters"]
    stats: dict[str, Float[np.ndarray, "chains draws"]]
    paths: DrawnPaths
    doubts: tuple[str, ...]


class _Run:
    """One chain with its record. The paths are thinned as they come, to bound the memory."""

    def __init__(self, rng_key: PRNGKeyArray, target: Target, chain: Chain, room: int) -> None:
        self._next_key, self._target, self._room = split_keys(rng_key), target, room
        self.chain, self._stride = chain, 1
        self.positions: list[np.ndarray] = []
        self.infos: list[Info] = []
        self.paths: dict[int, tuple[np.ndarray, ...]] = {}

    def extend(self, total: int, num_warmup: int, deadline: float, progress: Progress) -> None:
        while (number := len(self.infos)) < total:
            if number >= _FEWEST_ITERATIONS and time.monotonic() > deadline:
                return
            key, target = self._next_key(), self._target
            self.chain, info = advance(key, target, self.chain, num_warmup, TARGET_ACCEPT_PROB)
            self.positions.append(np.array(self.chain.position))
            self.infos.append(Info(*map(float, info)))  # type: ignore[arg-type]
            if number % self._stride == 0:
                self.paths[number] = tuple(map(np.array, self.chain.paths))
            if len(self.paths) > 2 * self._room:
                self._stride *= 2
                self.paths = {k: x for k, x in self.paths.items() if k % self._stride == 0}
            progress.advance()

    def warm_up_again(self) -> None:
        chain = self.chain
        self.chain = start_chain(self._target, chain.position, chain.paths, chain.tunings)


def exact_route(
    rng_key: PRNGKeyArray,
    space: ParameterSpace,
    target: Target,
    start: Vector,
    *,
    min_ess: int,
    max_seconds: float,
    progress_bar: bool,
) -> Exact:
    """One chain starts at `start` and the other apart from it, so that R-hat means something."""
    next_key, deadline = split_keys(rng_key), time.monotonic() + max_seconds
    apart = start + np.where(space.point < start, -0.5, 0.5)
    with Progress("exact", progress_bar, " sweeps") as progress:
        chains = first_chains(next_key(), space, target, [start, apart])
        room = most_draws(chains[0].paths, _MOST_PATHS) // len(chains)
        runs = [_Run(next_key(), target, chain, room) for chain in chains]
        warmups = iter(_WARMUPS)
        warm = num_warmup = next(warmups)
        total, planned = 2 * warm, 0
        while True:
            progress.expect(len(runs) * (total - planned))
            extend = functools.partial(
                _Run.extend,
                total=total,
                num_warmup=num_warmup,
                deadline=deadline,
                progress=progress,
            )
            on_threads(extend, runs)
            planned, (kept, mixing) = total, _best_stretch(runs, warm)
            if mixing.is_good(min_ess) or time.monotonic() > deadline:
                return _collect(space, runs, kept, room, mixing, min_ess, max_seconds)
            progress.advance(0, f"ESS {mixing.ess.min():.0f} of {min_ess}")
            is_stuck = total >= 4 * warm and mixing.r_hat.max() > _UNMIXED
            if is_stuck and (longer := next(warmups, None)) is not None:
                for run in runs:
                    run.warm_up_again()
                num_warmup, warm, total = longer, total + longer, total + 2 * longer
            else:
                growth = np.clip(1.05 * min_ess / max(mixing.ess.min(), 1), 1.15, 2)
                total = warm + int((total - warm) * growth)


def _best_stretch(runs: Sequence[_Run], warm: int) -> tuple[range, Mixing]:
    """The iterations to keep: all since the warm-up, unless the first were still on their way."""
    end = min(len(run.infos) for run in runs)
    first = warm if end - warm >= min(end // 2, _WARMUPS[0]) else end // 2
    z = np.array([run.positions[:end] for run in runs])
    starts = (first + (end - first) * eighths // 8 for eighths in (0, 1, 2, 4))
    stretches = [range(start, end, -(-(end - start) // _MOST_KEPT)) for start in starts]
    found = [(stretch, mixing_of(z[:, stretch])) for stretch in stretches]
    most = max(mixing.ess.min() for _, mixing in found)
    return next(each for each in found if each[1].ess.min() >= 0.8 * most)


def _collect(
    space: ParameterSpace,
    runs: Sequence[_Run],
    kept: range,
    room: int,
    mixing: Mixing,
    min_ess: int,
    max_seconds: float,
) -> Exact:
    z = np.array([[run.positions[i] for i in kept] for run in runs], float)
    infos = Info(*np.array([[run.infos[i] for i in kept] for run in runs]).transpose(2, 0, 1))
    stats: dict[str, Any] = {
        "diverging": infos.diverging > 0,
        "acceptance_rate": infos.accept_prob,
        "n_steps": infos.num_steps,
        "path_acceptance_rate": infos.path_accept_prob,
    }
    positions, paths = [], []
    for run in runs:
        numbers = [number for number in run.paths if number >= kept.start]
        for i in np.unique(np.linspace(0, len(numbers) - 1, room).round().astype(int)):
            positions.append(run.positions[numbers[i]])
            paths.append(run.paths[numbers[i]])
    drawn = DrawnPaths(np.array(positions, float), jax.tree.map(lambda *x: np.stack(x), *paths))

    doubts = []
    if not mixing.is_good(min_ess):
        doubts.append(
            f"The chains had not mixed when max_seconds={max_seconds:g} ran out: "
            f"{space.names[mixing.ess.argmin()]} has an effective sample size of "
            f"{mixing.ess.min():.0f} where {min_ess} is wanted, and R-hat reaches "
            f"{mixing.r_hat.max():.2f}. Raise max_seconds, or fix what the data barely determine."
        )
    elif (share := stats["diverging"].mean()) > _MOST_DIVERGING:
        doubts.append(
            f"{share:.0%} of the sampler's steps diverged, so it may have missed part of the "
            "posterior. Look for a rate that overflows, or a prior with a sharp edge."
        )
    return Exact(z, stats, drawn, tuple(doubts))
