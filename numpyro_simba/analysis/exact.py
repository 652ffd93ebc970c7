"""The exact route: chains of the path sampler, started apart and run until they agree."""

import functools
import math
import time
from collections.abc import Sequence
from contextlib import suppress
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Float, PRNGKeyArray

from numpyro_simba._reporting import Progress
from numpyro_simba.analysis.convergence import (
    Convergence,
    Kept,
    judge_parameters,
    judge_paths,
    outweighed,
)
from numpyro_simba.analysis.cost import iteration_work
from numpyro_simba.analysis.estimates import Estimates, from_draws
from numpyro_simba.answers.drawn_paths import DrawnPaths, most_draws
from numpyro_simba.hmm.checks import positive_int
from numpyro_simba.paths.chain import Chain
from numpyro_simba.paths.diagnostics import ChainDiagnostics
from numpyro_simba.paths.driver import FEWEST_ITERATIONS, STATS, Driver, Thinned, Trace
from numpyro_simba.paths.starts import (
    chain_at,
    chains_apart,
    first_chain,
    prepare_ahead,
    spread_over,
)
from numpyro_simba.paths.target import Target, assess
from numpyro_simba.program.keys import generator_of, split_keys
from numpyro_simba.program.objective import Objective
from numpyro_simba.program.parallel import interruptibly
from numpyro_simba.program.space import ParameterSpace, Vector

# A longer warm-up follows after four times this if the chains still disagree, by this R-hat, or if
# they have so far to go that it would cost only this share.
_WARMUPS, _UNMIXED, _SLIGHT = (100, 200, 600), 1.2, 0.1
_FEWEST_ROWS, _MOST_PATHS, _MOST_MODES = 2000, 400, 4
_MOST_DIVERGING = 0.02
_USUAL_ESS, _DOUBT, _PILOT_ESS = 400, 15, 60
_LOOK_FOR = "Look for a rate that overflows, or a prior with a sharp edge."
_GO_ON = "Call .resume() on the result to go on from here"


class Budget(NamedTuple):
    """`began` is a reading of `time.monotonic`."""

    min_ess: int
    max_seconds: float
    began: float

    @staticmethod
    def from_now(min_ess: int, max_seconds: float) -> "Budget":
        is_number = isinstance(max_seconds, int | float | np.integer | np.floating)
        if isinstance(max_seconds, bool) or not is_number or not max_seconds > 0:
            raise ValueError(f"max_seconds is {max_seconds!r}, but must be a number above 0.")
        min_ess = positive_int("min_ess", min_ess, minimum=20)
        return Budget(min_ess, float(max_seconds), time.monotonic())

    def after(self, share: float) -> float:
        """The deadline for this share of the time."""
        return self.began + share * self.max_seconds

    @property
    def is_spent(self) -> bool:
        return time.monotonic() > self.after(1)


class TooDearError(Exception):
    pass


class ExactRoute:
    """Compiles from when it is made. Then call either `start` or `resume`, once.

    Ctrl-C is raised only if there are no draws yet.

    Attributes:
        drawn: Afterwards, equally many from each chain in turn. Each one's last is where it stands.
    """

    drawn: DrawnPaths

    def __init__(
        self,
        rng_key: PRNGKeyArray,
        space: ParameterSpace,
        target: Target,
        budget: Budget,
        progress_bar: bool,
    ) -> None:
        self._next_key, self._space, self._target = split_keys(rng_key), space, target
        self._budget, self._progress_bar = budget, progress_bar
        self._compiled = prepare_ahead(target, space.visited)
        self._traces: list[Trace] = []
        self._most_work = math.inf
        self._modes: list[int] = []  # at which each chain started
        self._warm = self._num_warmup = 0  # where the latest warm-up ends, and its length

    def start(
        self,
        modes: Sequence[Vector],
        errors: Vector | None,
        num_chains: int,
        most_work: float = math.inf,
    ) -> Estimates:
        """Each mode, up to a few, gets a chain even if fewer were asked for.

        Raises:
            TooDearError: If the first iterations show that the rest would need over `most_work`.
        """
        self._most_work = most_work
        count = max(num_chains, min(len(modes), _MOST_MODES))
        starts = spread_over(generator_of(self._next_key()), self._space, modes, errors, count)
        for job in self._compiled[:-1]:
            job.result()
        chains = chains_apart(self._next_key(), self._space, self._target, starts)
        self._modes = [number % len(modes) for number in range(count)]
        for chain in chains:
            rows, draws = self._rooms(chain, count)
            self._traces.append(Trace(self._target, chain, Thinned(rows), Thinned(draws)))
        self._warm_up(_WARMUPS[0])
        with Progress("exact", self._progress_bar, " sweeps") as progress:
            return self._sample(0, progress)

    def resume(self, earlier: Estimates, paths: DrawnPaths) -> Estimates:
        """The chains tune themselves again where they stand, and then add to their draws."""
        count, length = len(earlier.z), earlier.z.shape[1] * earlier.thinning
        rows = np.dstack([earlier.z, *(earlier.stats[name] for name in STATS)])
        for own, drawn in zip(rows, paths.by_chain(count), strict=True):
            chain = chain_at(self._target, *drawn[-1])
            most_rows, most_drawn = self._rooms(chain, count)
            records = (
                Thinned(most_rows, list(own), earlier.thinning),
                Thinned(most_drawn, drawn, max(length // len(drawn), 1)),
            )
            self._traces.append(Trace(self._target, chain, *records))
        self._modes = [0] * count
        self._warm_up(num_tuning := int(np.clip(length // 10, _WARMUPS[0], _WARMUPS[-1])))
        # So short a run may have been cut off in its warm-up.
        self._warm = length if length < _WARMUPS[0] else 0
        with Progress("exact", self._progress_bar, " sweeps") as progress:
            return self._sample(num_tuning, progress)

    def _rooms(self, chain: Chain, num_chains: int) -> tuple[int, int]:
        """How many rows, and how many draws with paths, each chain keeps at least."""
        num_draws = most_draws(chain.paths, _MOST_PATHS, num_chains)
        return max(_FEWEST_ROWS, 4 * self._budget.min_ess), num_draws

    @property
    def _length(self) -> int:
        return min(trace.rows.offered for trace in self._traces)

    def _warm_up(self, num_warmup: int) -> None:
        self._num_warmup, self._warm = num_warmup, self._length + num_warmup
        for trace in self._traces:
            trace.warm_up(num_warmup)

    def _sample(self, num_unrecorded: int, progress: Progress) -> Estimates:
        traces, budget = self._traces, self._budget
        driver = Driver(self._next_key(), len(traces), budget.after(1), progress)
        grids = self._target.grids
        count = max(self._warm - self._length, 0) + _WARMUPS[0]
        try:
            for job in self._compiled:
                job.result()
            driver.repeat([trace.move for trace in traces], num_unrecorded)
            while True:
                at_least = FEWEST_ITERATIONS - self._length
                driver.repeat([trace.record for trace in traces], count, at_least)
                kept = Kept.of(traces, self._warm, may_search=True)
                convergence = judge_parameters(kept.z, self._space.names, budget.min_ess)
                fault = convergence.fault or judge_paths(kept, self._space, grids, budget.min_ess)
                note = f"ESS {convergence.ess:.0f}, aiming at {budget.min_ess}"
                only_paths_differ = fault and not convergence.fault
                progress.advance(0, "the paths still differ" if only_paths_differ else note)
                if self._length < self._warm + _WARMUPS[0]:
                    fault = fault or "they had barely finished their warm-up"
                if fault is None:
                    return self._collect(kept, None)
                if driver.is_late:
                    return self._collect(kept, self._ran_out(fault, convergence))
                if self._work_needed(kept, convergence) > self._most_work:
                    raise TooDearError
                # A later fall is a visit to a far tail, which no approximation would do better on.
                if convergence.ess > _PILOT_ESS:
                    self._most_work = math.inf
                count = self._plan(kept, convergence)
        except KeyboardInterrupt:
            if self._length < FEWEST_ITERATIONS:
                raise
            kept = Kept.of(traces, self._warm, may_search=False)
            doubt = (
                f"The run was interrupted after {self._length} iterations of each chain, before "
                f"the chains were shown to have mixed. {_GO_ON}."
            )
            return self._collect(kept, doubt, is_interrupted=True)

    def _work_needed(self, kept: Kept, convergence: Convergence) -> float:
        """From here to the usual effective size. A short run gets the benefit of the doubt."""
        shortfall = max(_USUAL_ESS / (convergence.ess + _DOUBT) - 1, 0)
        more = (self._length - self._warm) * shortfall
        num_steps = kept.rows[..., list(STATS).index("n_steps") - len(STATS)].mean()
        return more * iteration_work(self._target, self._traces[0].chain, num_steps)

    def _plan(self, kept: Kept, convergence: Convergence) -> int:
        """The iterations until the next look, after another warm-up if one is called for."""
        sampled, is_apart = self._length - self._warm, convergence.r_hat > _UNMIXED
        if is_apart and self._leave_minor_modes(kept):
            self._warm_up(self._num_warmup)
            return 2 * self._num_warmup
        shortfall = self._budget.min_ess / max(convergence.ess, 1) - 1
        longer = [each for each in _WARMUPS if each > self._num_warmup]
        is_due = longer and 3 * self._num_warmup <= sampled <= 6 * self._num_warmup
        if is_due and (is_apart or sampled + longer[0] < _SLIGHT * sampled * shortfall):
            self._warm_up(longer[0])
            return 2 * longer[0]
        # An early estimate of the effective size is rough, so go only part of the way on it.
        return math.ceil(sampled * (np.clip(0.7 * shortfall, 0.05, 1) if shortfall > 0 else 0.15))

    def _leave_minor_modes(self, kept: Kept) -> bool:
        """Restart at the best mode, with fresh paths, the chains whose own is negligible."""
        if len(set(self._modes)) == 1:
            return False
        is_minor, best = outweighed(self._target, kept.draws)
        leaving = [
            c for c, minor in enumerate(is_minor) if minor and self._modes[c] != self._modes[best]
        ]
        for c in leaving:
            z = np.median(kept.z[best], axis=0)
            chain = interruptibly(first_chain, self._next_key(), self._space, self._target, z, c)
            self._traces[c].chain, self._modes[c] = chain, self._modes[best]
        return bool(leaving)

    def _ran_out(self, fault: str, convergence: Convergence) -> str:
        advice = f"{_GO_ON}, or fix what the data barely determine."
        if len(set(self._modes)) > 1 and convergence.r_hat > _UNMIXED:
            advice = (
                "They started at different modes, and none was shown to be negligible. "
                f"{_GO_ON}, or rule the implausible ones out with the priors."
            )
        seconds = self._budget.max_seconds
        return f"The chains had not mixed when max_seconds={seconds:g} ran out: {fault}. {advice}"

    def _collect(self, kept: Kept, doubt: str | None, is_interrupted: bool = False) -> Estimates:
        stats = dict(zip(STATS, np.moveaxis(kept.rows[..., -len(STATS) :], 2, 0), strict=True))
        stats["diverging"] = stats["diverging"] > 0
        if (share := stats["diverging"].mean()) > _MOST_DIVERGING:
            cause = None if is_interrupted else self._invalid_beside(np.concatenate(kept.z))
            if cause or doubt is None:
                doubt = (
                    f"{share:.0%} of the sampler's steps diverged, so it may have missed part of "
                    f"the posterior. {cause or _LOOK_FOR}"
                )
        room = self._rooms(self._traces[0].chain, len(self._traces))[1]
        self.drawn = DrawnPaths.of(kept.draws, room)
        found = from_draws(self._space, kept.z, "exact", "")._replace(
            stats=stats,
            thinning=kept.thinning,
            is_interrupted=is_interrupted,
            diagnostics=functools.cache(functools.partial(_diagnostics, self._space, kept.z)),
        )
        return found if doubt is None else found.doubting("not mixed", doubt)

    def _invalid_beside(self, z: Float[np.ndarray, "draws parameters"]) -> str | None:
        """Why the model has no density a little beyond the furthest draws, if it has none."""
        chain, furthest = self._traces[0].chain, np.unique([z.argmin(axis=0), z.argmax(axis=0)])
        for point in 2 * z[furthest] - z.mean(axis=0):
            if np.isnan(assess(self._target, jnp.asarray(point, float), chain.paths)[0]):
                with suppress(ValueError):  # a model that only the sampler can evaluate
                    cause = Objective(self._space).diagnose(point, self._next_key())
                    return f"The model is invalid just beyond the draws. {cause}"
        return None


def _diagnostics(space: ParameterSpace, z: np.ndarray) -> dict[str, list[float]]:
    elements = [
        np.asarray(values, float).reshape(*z.shape[:2], math.prod(values.shape[2:]))
        for values in space.constrain(z).values()
    ]
    draws = np.concatenate(elements, axis=2)
    # A deterministic site may be a constant.
    moves = np.ptp(draws, axis=(0, 1)) > 0
    columns = np.full((len(ChainDiagnostics._fields), len(moves)), np.nan)
    columns[:, moves] = ChainDiagnostics.of(draws[..., moves])
    return dict(zip(ChainDiagnostics._fields, columns.tolist(), strict=True))
