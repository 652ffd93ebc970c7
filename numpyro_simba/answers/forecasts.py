"""What happens next, and what would have happened, under a model that must join the past."""

import zlib
from collections.abc import Callable, Hashable, Mapping
from dataclasses import dataclass
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import xarray as xr
from jax.experimental import checkify
from jaxtyping import Array, ArrayLike, Float, Int, PRNGKeyArray, PyTree
from numpyro import handlers
from numpyro.primitives import Messenger

from numpyro_simba._limits import require_room
from numpyro_simba._reporting import warn_of
from numpyro_simba._tracing.records import evolve, known, numpy_for
from numpyro_simba._tracing.staging import call_staged
from numpyro_simba.answers.fitted_factor import Estimate, FittedFactor, fitted_factor_at
from numpyro_simba.answers.states import Histories, frequencies
from numpyro_simba.export.labels import storable
from numpyro_simba.hmm.ages import history
from numpyro_simba.hmm.ages.history import Memory, Snapshot
from numpyro_simba.hmm.arguments import GroupLabels
from numpyro_simba.hmm.checks import positive_int
from numpyro_simba.hmm.draws import derived_key, one_hot
from numpyro_simba.hmm.mixing.contacts import edges_of, rows_of
from numpyro_simba.hmm.model import IndividualHMM, process_of
from numpyro_simba.hmm.process import Process
from numpyro_simba.hmm.simulation import INVALID, simulate
from numpyro_simba.hmm.transitions.dynamics import RateDynamics
from numpyro_simba.likelihood import filtered_states
from numpyro_simba.likelihood.observations import Labels
from numpyro_simba.program.keys import plain
from numpyro_simba.program.sites import HANDLERS, Site

# No analysis keeps fewer histories, so a forecast too large for these need not wait for them.
_FEWEST_DRAWS = 20
Future = Callable[[dict[str, Array]], IndividualHMM]
Rows = Int[np.ndarray, " rows"]


@dataclass(frozen=True, eq=False)
class Forecast:
    """Simulated futures. The first time is the row of the data from which they start.

    Attributes:
        states: State indices with dimensions (draw, time, individual); -1 for someone absent.
        probabilities: Their frequencies, with dimensions (time, individual, state).
    """

    states: xr.DataArray
    probabilities: xr.DataArray

    def prevalence(
        self, state: str, *, level: float = 0.95, by: GroupLabels | None = None
    ) -> pd.DataFrame:
        """The share of those present who are in a state, as in `StateEstimates.prevalence`."""
        return self._histories().prevalence(state, level, by)

    def incidence(
        self, state: str, *, level: float = 0.95, by: GroupLabels | None = None
    ) -> pd.DataFrame:
        """The number who enter a state at each row, as in `StateEstimates.incidence`."""
        return self._histories().incidence(state, level, by)

    def _histories(self) -> Histories:
        times, individuals = self.states.indexes["time"], self.states.indexes["individual"]
        everyone, names = np.arange(len(individuals))[None], self.probabilities.indexes["state"]
        return Histories(self.states.to_numpy(), everyone, times, individuals, (*names,))


def forecast(
    rng_key: PRNGKeyArray,
    model: Callable[..., object],
    params: Estimate,
    *,
    num_steps: int,
    model_args: tuple[object, ...] = (),
    model_kwargs: Mapping[str, object] | None = None,
    future: Future | None = None,
    num_draws: int = 200,
    site: str | None = None,
) -> Forecast:
    """Run the model on from the filtered state at the last row.

    Each draw takes its own parameters, filters the data with them, and starts each individual from
    their own probabilities, independently. `Analysis.forecast` starts from whole drawn histories.

    Args:
        rng_key: The source of the draws.
        model: A NumPyro model that holds a `SimBaCLFactor`.
        params: The result of `godambe_laplace`, to carry the parameters' uncertainty, or values.
        num_steps: How far to go. The row `t` that rates see goes on counting from the data.
        model_args: The model's positional arguments.
        model_kwargs: Its keyword arguments.
        future: Maps the sites' values to the `IndividualHMM` that rules after the data end: an
            intervention, or the same model with longer time series. By default the fitted one.
            A `numpyro.sample` in it is drawn anew for each future. If it has no `.present`, the
            fitted one carries on: those absent at the last row stay away, and the rest stay.
        num_draws: The number of futures.
        site: The factor's name, if the model has several.
    """
    fitted_factor = fitted_factor_at(rng_key, model, params, model_args, model_kwargs, site)
    _require_room(num_steps, positive_int("num_draws", num_draws), fitted_factor)
    fitted_factor.require_possible()
    return run_on(fitted_factor, num_steps, future, None, num_draws)


def run_on(
    fitted_factor: FittedFactor,
    num_steps: int,
    future: Future | None,
    start: Hashable | None,
    num_filtered: int = 0,
) -> Forecast:
    """From so many filtered states, or else from the drawn paths, once all else is checked."""
    _, likelihood, _, _, labels, _ = fitted_factor.evaluation
    space, fitted = fitted_factor.space, likelihood.hmm
    _require_room(num_steps, _FEWEST_DRAWS, fitted_factor)
    first = row_of(start, labels.times)
    rows = np.arange(first, first + num_steps + 1, dtype=np.int32)
    example, ahead = fitted, process_of(fitted)
    if future is not None:
        estimate = call_staged(space.values, jnp.asarray(space.point, float))
        example = _checked_example(future, space.modules | estimate, fitted)
        ahead = _joined(process_of(example), likelihood.process, rows)
    _check_reach(ahead, likelihood.process, rows, labels)
    remembers = likelihood.process.dynamics.has_memory or ahead.dynamics.has_memory

    if not num_filtered:
        z, paths, grid = fitted_factor.drawn_paths()
        _require_room(num_steps, len(z), fitted_factor)
        kept = slice(0 if remembers else first, first + 1)
        grid, pasts = jax.tree.map(lambda each: jnp.asarray(each[kept]), grid), [paths[..., kept]]
    elif set(ahead.clocks) <= set(likelihood.process.clocks):
        z, pasts = fitted_factor.draws(num_filtered), []
    else:
        raise ValueError(
            "future reads an age that the fitted model does not follow, so the filter cannot tell "
            "it. Use Analysis.forecast, which starts from whole histories."
        )

    def one_future(z: Array, key: PRNGKeyArray, past: Array | None = None) -> Array:
        _, likelihood, obs, filter_key, _, _ = fitted_factor.at(z, derived_key(key, 1))
        process = ruling = likelihood.process
        if future is not None:
            scenario = _built(future, space.modules | space.values(z), derived_key(key, 2))
            ruling = _joined(process_of(scenario), process, rows)
        now, snapshot = process.initial, None
        if past is None and process.has_memory and remembers:
            last = filtered_states.last_snapshot(likelihood, obs, filter_key, derived_key(key, 0))
            snapshot = _for_future(last, ruling)
        elif past is None:
            shares = filtered_states.filtered(likelihood, obs, filter_key, last_only=True)[0]
            now = tuple(shares[0].T)
        elif remembers:
            snapshot = _last_snapshot(process, ruling, grid.spread(past.T, 0))
        else:
            now = one_hot(grid.spread(past.T, 0)[0].astype(float), len(process.initial))
        return simulate(key, now, ruling.dynamics, (), rows, start=snapshot).states

    states = np.empty((len(z), len(rows), fitted.num_individuals), np.int16)
    for number, drawn in enumerate(fitted_factor.over("forecast", one_future, z, *pasts)):
        states[number] = drawn
    if failed := (states == INVALID).any(axis=(1, 2)).sum():
        raise ValueError(
            f"In {failed} of {len(states)} draws the data had zero likelihood or a future rate was "
            "invalid. Check the rates past the last row, or raise num_simulations."
        )
    times = future_times(labels.times, fitted, example, rows)
    coords = {"time": times, "individual": storable(labels.individuals)}
    shares = frequencies(states, len(fitted.states))
    return Forecast(
        xr.DataArray(states, coords, ("draw", *coords)),
        xr.DataArray(shares, coords | {"state": list(fitted.states)}, (*coords, "state")),
    )


def _require_room(num_steps: int, num_draws: int, fitted_factor: FittedFactor) -> None:
    hmm = fitted_factor.evaluation.likelihood.hmm
    cells = (positive_int("num_steps", num_steps) + 1) * hmm.num_individuals
    # Each draw's state and a flag, and then the frequencies with their copies.
    num_bytes = cells * (3 * num_draws + 24 * len(hmm.states))
    remedy = (
        f"That is for {num_draws} draws of {hmm.num_individuals} individuals. num_steps counts "
        "rows and is no date: ask for fewer steps, or for fewer draws."
    )
    require_room("num_steps", num_steps, num_bytes, remedy)


def _last_snapshot(fitted: Process, future: Process, paths: history.Paths) -> Snapshot:
    """Where a path ends, with the ages that either model reads and the introductions made."""
    clocks = tuple(sorted({*fitted.clocks, *future.clocks}))
    rows = history.snapshots(evolve(Memory.of(fitted), clocks=clocks), paths)
    return _for_future(jax.tree.map(lambda each: each[-1], rows), future)


def _for_future(last: Snapshot, future: Process) -> Snapshot:
    if future.dynamics.introduction is None:
        return evolve(last, waiting=None)
    return evolve(last, waiting=jnp.ones(len(last.states), bool)) if last.waiting is None else last


class _FreshKeys(Messenger):
    """Overrules any seed inside. Keys go by name, so two scenarios share the draw of a site."""

    def __init__(self, rng_key: PRNGKeyArray) -> None:
        super().__init__()
        self._rng_key, self._num_unnamed = rng_key, 0

    def process_message(self, site: Site) -> None:
        if site["type"] in ("sample", "prng_key", "control_flow"):
            self._num_unnamed += site["type"] != "sample"
            name = site["name"] if site["type"] == "sample" else str(self._num_unnamed)
            site["kwargs"]["rng_key"] = derived_key(self._rng_key, zlib.crc32(name.encode()) >> 1)


def _built(future: Future, sites: Mapping[str, PyTree], rng_key: PRNGKeyArray) -> IndividualHMM:
    """A site of the fitted model keeps its value inside `future`, and any other is drawn."""
    with HANDLERS, _FreshKeys(rng_key), handlers.substitute(data=dict(sites)):
        return future(dict(sites))


def _checked_example(
    future: Future, sites: Mapping[str, PyTree], fitted: IndividualHMM
) -> IndividualHMM:
    """What `future` builds at the estimate, if that can take over from the fitted model."""
    hmm, again = (_built(future, sites, jax.random.key(0)) for _ in range(2))
    if not isinstance(hmm, IndividualHMM) or (hmm.states, hmm.num_individuals) != (
        fitted.states,
        fitted.num_individuals,
    ):
        raise ValueError(
            f"future returned {hmm!r}, but must keep the states and size of {fitted!r}."
        )
    if process_of(hmm).declared_of != process_of(fitted).declared_of:
        raise ValueError("future must keep the stages of each stay, since people are in them.")
    new, old = (known(process_of(each).dynamics.dt) for each in (hmm, fitted))
    has_ages = bool(process_of(hmm).clocks)
    if has_ages and new is not None and old is not None and not np.allclose(new, old):
        raise ValueError(
            f"future has dt={new.flat[-1]:g}, but the ages that it inherits are counted in steps "
            f"of {old.flat[-1]:g}. Keep the fitted dt, and raise num_steps."
        )
    if _contents(hmm) != _contents(again):
        raise ValueError(
            "future builds another model at each call, as when it uses numpy.random. It is "
            "compiled once, so one such draw would serve every future. Use numpyro.sample in it."
        )
    return hmm


def _contents(hmm: IndividualHMM) -> list[bytes]:
    return [plain(each).tobytes() for each in jax.tree.leaves(process_of(hmm).dynamics)]


def _joined(future: Process, fitted: Process, rows: Rows) -> Process:
    """With the comings and goings, and the index cases still due, of the study that was done."""
    dynamics, presence = future.dynamics, fitted.dynamics.presence
    if dynamics.presence is None and presence is not None:
        # After the data, whoever was there at their last row stays.
        extra = (0, max(rows[-1] + 1 - len(presence.mask), 0)), (0, 0)
        mask = numpy_for(presence.mask).pad(presence.mask, extra, mode="edge")
        dynamics = evolve(dynamics, presence=evolve(presence, mask=mask))
    due = fitted.dynamics.introduction
    if due is not None and rows[0] < due.num_steps and isinstance(dynamics, RateDynamics):
        introduction = evolve(dynamics.introduction or due, num_steps=due.num_steps)
        dynamics = evolve(dynamics, introduction=introduction)
    return future._replace(dynamics=dynamics)


def _check_reach(ruling: Process, fitted: Process, rows: Rows, labels: Labels) -> None:
    """Say what does not last from the first of the rows to the last."""
    last_step = int(rows[-2])
    if (short := _what_ends(ruling, last_step)) is not None:
        raise ValueError(
            f"The forecast needs row {last_step}, but {short} ends too soon for the step from it. "
            f"Pass future=, building the model with num_times={last_step + 2} and longer arrays."
        )
    if fitted.present is not None and ruling.present is not None:
        is_back = np.asarray(ruling.present[rows[0]]) > np.asarray(fitted.present[rows[0]])
        for individual in np.flatnonzero(is_back)[:1]:
            raise ValueError(
                f"The mask of future has {labels.place(rows[0], individual)}, who was absent then "
                "and has no state to go on from. Begin it with the fitted mask, or leave .present "
                "out, and the fitted one carries on."
            )
    if last_step < fitted.grid[0] - 1:
        return
    for pressure in ruling.dynamics.pressures:
        edges = edges_of(pressure.mixing)
        met = np.unique(edges.rows) if edges and edges.rows is not None else np.zeros(0, int)
        # A list that reaches past the data may leave a pause as long as any other in it.
        pause = np.diff(met).max(initial=1) - 1 if (met >= fitted.grid[0]).any() else 0
        if met.size and last_step - met[-1] > pause:
            warn_of(
                f"The contacts of {pressure.name!r} end at row {met[-1]}, so the forecast has none "
                f"from there to row {last_step + 1}. read_contacts cuts them off where its panel "
                "ends. If they go on, give future= a Network that lists the later rows too."
            )


def _what_ends(process: Process, row: int) -> str | None:
    """JAX would silently reuse the last row of an array that is too short."""
    dynamics, size = process.dynamics, process.grid[1]
    if process.present is not None and len(process.present) <= row + 1:
        return "the mask of .present"
    if 1 < len(dynamics.dt) <= row:
        return "dt"
    for pressure in dynamics.pressures:
        if 1 < len(pressure.weight) <= row:
            return f"the weight of {pressure.name!r}"
        if (rows_of(pressure.mixing) or np.inf) <= row:
            return f"the contact list of {pressure.name!r}"

    def rates(t: Array) -> PyTree:
        if isinstance(dynamics, RateDynamics):
            return dynamics.declared_values(t, [jnp.ones(size)] * len(dynamics.pressures))
        return dynamics.law(t, process.initial, False)

    error, _ = jax.jit(checkify.checkify(rates, checkify.index_checks))(np.int32(row))
    return None if error.get() is None else "a series that a rate reads"


def row_of(start: Hashable | None, times: pd.Index) -> int:
    """An integer is a position, even where the labels are numbers. None is the last row."""
    rows = np.arange(len(times))
    if start is None:
        return len(times) - 1
    if isinstance(start, int | np.integer) and not isinstance(start, bool):
        found = rows[(rows == start) | (rows - len(times) == start)]
    elif times.dtype.kind in "iuf":
        found = rows[:0]
    else:
        try:
            # As text, every kind of date finds its row, in whatever time zone the labels are.
            found = rows[_as_calendar(times).get_loc(str(start))]
        except (KeyError, ValueError):
            found = rows[:0]
    if found.size != 1:
        raise ValueError(
            f"start is {start!r}, but must be one row of the data: a position from 0 to "
            f"{len(times) - 1}, or a label where the times are dates. They run from {times[0]} to "
            f"{times[-1]}."
        )
    return int(found.item())


def future_times(
    times: pd.Index, fitted: IndividualHMM, future: IndividualHMM, rows: Rows
) -> np.ndarray:
    """Labels for `rows`: the data's own for as long as the steps are theirs, and then new ones.

    The data show how far the labels move in one unit of `dt`, and the future's `dt` does the rest.
    Where the labels are text, a forecast that leaves them behind has row numbers.
    """
    times, past = _as_calendar(times), _step_lengths(fitted, np.arange(len(times) - 1))
    if getattr(times, "tz", None) is not None and len(set(times.time)) == 1:
        # Whole days keep their time of day when the clocks change.
        local = pd.Index(future_times(times.tz_localize(None), fitted, future, rows))
        if isinstance(local, pd.DatetimeIndex):
            return local.tz_localize(times.tz, ambiguous=True, nonexistent="shift_forward")
    steps, kept = _step_lengths(future, rows[:-1]), past[rows[0] : rows[-1]]
    num_kept = int(np.isclose(steps[: len(kept)], kept).cumprod().sum())
    if num_kept == len(steps):
        return storable(times[rows])
    later = _labels_after(times, past, times[rows[num_kept]], np.cumsum(steps[num_kept:]))
    return rows if later is None else storable(times[rows[: num_kept + 1]].append(later))


def _as_calendar(times: pd.Index) -> pd.Index:
    return pd.Index(storable(times)) if storable(times).dtype.kind in "Mm" else times


def _labels_after(
    times: pd.Index, past: np.ndarray, origin: Any, elapsed: Float[np.ndarray, " rows"]
) -> pd.Index | None:
    """Those so long after the label `origin`, where the data's steps lasted `past`."""
    is_calendar = isinstance(times, pd.DatetimeIndex | pd.TimedeltaIndex | pd.PeriodIndex)
    if not (is_calendar or storable(times).dtype.kind in "iuf") or not past.any():
        return None

    def extended(numbers: ArrayLike) -> np.ndarray:
        """How far each future label is from the origin."""
        gaps = np.diff(numbers)[past > 0] / past[past > 0]
        # The usual gap, which one missed visit does not change.
        return _rounded(np.quantile(gaps, 0.5, method="lower") * elapsed)

    if isinstance(times, pd.PeriodIndex):
        moves = extended(times.astype("int64"))
        return pd.Index([origin + n for n in moves]) if _whole(moves) else None
    if not is_calendar:
        return pd.Index(origin + extended(storable(times).astype(float)))
    # Months and working days are equal steps on the calendar, though not in hours.
    step, counts = type(times)(times, freq="infer").freq, _rounded(elapsed / past.max())
    if step is not None and np.ptp(past) == 0 and _whole(counts):
        return pd.Index([origin + int(n) * step for n in counts])
    seconds = extended((times - times[0]).total_seconds())
    return origin + pd.to_timedelta(seconds, unit="s")


def _step_lengths(hmm: IndividualHMM, rows: np.ndarray) -> Float[np.ndarray, " rows"]:
    dt = np.asarray(process_of(hmm).dynamics.dt)
    # By way of its shortest decimal, a float32 0.1 stays 0.1.
    return dt.astype(str).astype(float)[np.minimum(rows, len(dt) - 1)]


def _rounded(values: np.ndarray) -> np.ndarray:
    """Integers, if rounding errors are all that keep the values from being so."""
    nearest = np.round(values)
    return nearest.astype(int) if np.allclose(values, nearest, rtol=1e-6, atol=0) else values


def _whole(values: np.ndarray) -> bool:
    return values.dtype.kind == "i"
