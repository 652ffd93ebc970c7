"""Pictures. Each function draws on `ax`, or on a new figure, and returns the axes."""

from collections.abc import Mapping
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd
import xarray as xr
from scipy import stats

from numpyro_simba.answers.fit_check import FitCheck
from numpyro_simba.answers.forecasts import Forecast
from numpyro_simba.answers.sources import Sources
from numpyro_simba.answers.states import StateEstimates, select_state
from numpyro_simba.export.labels import storable
from numpyro_simba.export.laplace import GodambeLaplace
from numpyro_simba.fitting.search import MAPResult
from numpyro_simba.godambe.laplace import objective_of, require_identified
from numpyro_simba.hmm.checks import check_shape, checked_level, unknown_name
from numpyro_simba.program.differences import square_root
from numpyro_simba.program.space import element_names

if TYPE_CHECKING:
    from matplotlib.axes import Axes

__all__ = [
    "ellipse",
    "heatmap",
    "incidence",
    "positives",
    "prevalence",
    "risk_map",
    "sources",
    "surface",
    "trace",
]

_PROBABILITY: dict[str, Any] = {"cmap": "YlOrRd", "vmin": 0, "vmax": 1}


def trace(fit: MAPResult, *, ax: "Axes | None" = None) -> "Axes":
    """How far below its best the log density was at each step, for each start and stage."""
    ax = _axes(ax)
    for (start, simulated), steps in fit.trace.groupby(["start", "simulated"]):
        best = fit.trace.loc[fit.trace["simulated"] == simulated, "log_density"].max()
        label = f"start {start}" + (", simulated" if simulated else "")
        ax.plot(steps.index, best - steps["log_density"], ".-", label=label)
    ax.set_yscale("symlog", linthresh=1)
    ax.locator_params(axis="x", integer=True)
    ax.set(xlabel="step", ylabel="log density below the best")
    return _with_legend(ax)


def prevalence(
    result: StateEstimates | Forecast,
    state: str,
    *,
    level: float = 0.95,
    data: FitCheck | None = None,
    label: str | None = None,
    ax: "Axes | None" = None,
) -> "Axes":
    """The share of the population in a state. `data` adds the share of tests that were positive."""
    ax = _axes(ax)
    default = "forecast" if isinstance(result, Forecast) else "estimated"
    _band(ax, result.prevalence(state, level=level), label or default)
    for name, counts in _channels(data) if data is not None else ():
        size = 5 + 35 * counts["tested"] / counts["tested"].max()
        share = counts["observed"] / counts["tested"]
        ax.scatter(
            _plain(counts.index),
            share,
            size,
            alpha=0.6,
            label=_text(f"share positive{name}"),
            zorder=3,
        )
    ax.set(ylabel=_text(f"share in state {state}"))
    return _with_legend(_time_axis(ax))


def incidence(
    result: StateEstimates | Forecast,
    state: str,
    *,
    level: float = 0.95,
    label: str | None = None,
    ax: "Axes | None" = None,
) -> "Axes":
    """The number entering a state at each row."""
    ax = _axes(ax)
    default = "forecast" if isinstance(result, Forecast) else "estimated"
    _band(ax, result.incidence(state, level=level), label or default)
    ax.set(ylabel=_text(f"number entering state {state}"))
    return _with_legend(_time_axis(ax))


def sources(result: Sources, *, ax: "Axes | None" = None) -> "Axes":
    """The expected number of infections so far, stacked by route."""
    ax = _axes(ax)
    totals, shares = result.counts.mean("draw").cumsum("time"), result.summary()["share"]
    labels = [_text(f"{route}, {share:.0%}") for route, share in shares.items()]
    ax.stackplot(_plain(totals["time"]), totals.to_numpy().T, labels=labels, alpha=0.85)
    ax.set(ylabel="infections so far")
    ax.margins(x=0)
    ax.legend(fontsize="small", loc="upper left", reverse=True)
    return _time_axis(ax)


def positives(check: FitCheck, *, ax: "Axes | None" = None) -> "Axes":
    """Observed positives, or mean results, against the band of simulated ones."""
    ax = _axes(ax)
    for name, counts in _channels(check):
        colour = _band(ax, counts, f"predicted{name}")
        style = {"color": colour, "markeredgecolor": "black", "markersize": 4}
        ax.plot(
            _plain(counts.index), counts["observed"], "o", label=_text(f"observed{name}"), **style
        )
    statistics = check.positives.get("statistic", pd.Series("positives")).unique()
    ax.set(ylabel=" or ".join(statistics).replace("mean", "mean result"))
    return _with_legend(_time_axis(ax))


def heatmap(
    estimates: StateEstimates, state: str, *, individuals: Any = None, ax: "Axes | None" = None
) -> "Axes":
    """Smoothed probabilities by individual and time. A test is positive if any channel exceeds 0.

    `individuals` lists the labels to show, by default the first 50.
    """
    ax = _axes(ax)
    shown = estimates.smoothed["individual"][:50] if individuals is None else list(individuals)
    grid = select_state(estimates.smoothed, state).sel(individual=shown)
    times, rows = _plain(grid["time"]), np.arange(grid.sizes["individual"])
    mesh = ax.pcolormesh(times, rows, grid.to_numpy().T, shading="nearest", **_PROBABILITY)
    ax.figure.colorbar(mesh, ax=ax, label=_text(f"probability of {state}"))
    tests = np.atleast_3d(estimates.observations.sel(individual=shown).to_numpy())
    positive = (tests > 0).any(axis=-1)
    negative = (tests == 0).any(axis=-1) | (tests < 0).any(axis=-1) & (tests != -1).all(axis=-1)
    for name, marked, face in (
        ("positive", positive, "black"),
        ("negative", negative & ~positive, "white"),
    ):
        time, row = np.nonzero(marked)
        ax.scatter(
            times[time], row, 9, facecolors=face, edgecolors="black", linewidths=0.4, label=name
        )
    ticks = rows[:: -(-len(rows) // 20)]
    ax.set_yticks(ticks, [*map(_text, grid["individual"].to_numpy()[ticks])])
    ax.set(ylabel="individual", ylim=(len(rows) - 0.5, -0.5))
    ax.legend(loc="lower right", bbox_to_anchor=(1, 1), ncols=2, frameon=False, borderaxespad=0)
    return _time_axis(ax)


def risk_map(
    result: StateEstimates | Forecast,
    coords: Any,
    state: str,
    *,
    time: Any = None,
    ax: "Axes | None" = None,
) -> "Axes":
    """Each individual's probability of a state, at `coords` (N, 2). The last time by default."""
    ax = _axes(ax)
    every = result.probabilities if isinstance(result, Forecast) else result.smoothed
    grid = select_state(every, state)
    risk = grid.isel(time=-1) if time is None else grid.sel(time=time)
    places = np.asarray(coords, float)
    check_shape("coords", places.shape, {"(individuals, 2)": (risk.size, 2)})
    order = np.argsort(risk.to_numpy())  # the highest risks go on top
    size = np.clip(20_000 / risk.size, 2, 60)
    # Small risks would all look alike on a scale up to 1.
    top = max(np.ceil(10 * float(risk.fillna(0).max())) / 10, 0.1)
    colours: dict[str, Any] = _PROBABILITY | {"vmax": top}
    dots = ax.scatter(places[order, 0], places[order, 1], size, risk.to_numpy()[order], **colours)
    ax.figure.colorbar(dots, ax=ax, label=_text(f"probability of {state}"))
    when = pd.Index([risk["time"].to_numpy()[()]]).astype(str)[0]
    ax.set(aspect="equal", title=_text(f"time {when}"), facecolor="0.85")
    return ax


def surface(values: xr.DataArray, *, ax: "Axes | None" = None) -> "Axes":
    """A result of `likelihood_surface`, relative to its maximum, which is marked."""
    ax = _axes(ax)
    drop, best = values - values.max(), values.isel(values.argmax(...))
    label, names = "log likelihood less its maximum", list(map(str, values.dims))
    if values.ndim == 1:
        ax.plot(values[names[0]], drop)
        ax.plot(best[names[0]], 0, "x", color="red", label="maximum")
        ax.set(xlabel=_text(names[0]), ylabel=label)
        return _with_legend(ax)
    x, y = names
    filled = ax.contourf(values[x], values[y], np.ma.masked_invalid(drop.to_numpy().T), levels=14)
    ax.figure.colorbar(filled, ax=ax, label=label)
    ax.plot(best[x], best[y], "x", color="red", label="maximum")
    ax.set(xlabel=_text(x), ylabel=_text(y))
    return _with_legend(ax)


def ellipse(
    laplace: GodambeLaplace,
    x: str,
    y: str,
    *,
    level: float = 0.95,
    truth: Mapping[str, Any] | None = None,
    ax: "Axes | None" = None,
) -> "Axes":
    """The joint confidence region of two of `laplace.names`, mapped to the constrained scale."""
    for name in (x, y):
        if name not in laplace.names:
            raise unknown_name("parameter", name, laplace.names)
    require_identified(laplace)
    ax, pair = _axes(ax), [laplace.names.index(x), laplace.names.index(y)]
    angles = np.linspace(0, 2 * np.pi, 200)
    circle = (
        np.sqrt(stats.chi2.ppf(checked_level(level), 2)) * np.c_[np.cos(angles), np.sin(angles)]
    )
    z = np.tile(laplace.mean, (len(angles), 1))
    z[:, pair] += circle @ square_root(laplace.covariance[np.ix_(pair, pair)]).T

    def coordinates(sites: Mapping[str, Any]) -> list[np.ndarray]:
        columns: dict[str, np.ndarray] = {}
        for name in sites.keys() & laplace.params.keys():
            example = laplace.params[name]
            values = np.reshape(sites[name], (-1, example.size)).T
            columns.update(zip(element_names(name, example.shape), values, strict=True))
        return [columns[x], columns[y]]

    (line,) = ax.plot(
        *coordinates(objective_of(laplace).space.params(z)), label=f"{level:.0%}, {laplace.method}"
    )
    ax.plot(*coordinates(laplace.params), "o", color=line.get_color(), label="estimate")
    if truth is not None:
        ax.plot(*coordinates(truth), "*", color="black", markersize=10, label="truth")
    ax.set(xlabel=_text(x), ylabel=_text(y))
    return _with_legend(ax)


def _axes(ax: "Axes | None") -> "Axes":
    import matplotlib.pyplot as plt  # slow, and it picks a backend

    return plt.subplots(layout="constrained")[1] if ax is None else ax


def _text(label: Any) -> str:
    """Matplotlib reads dollar signs as mathematics, and hides a label that starts with _."""
    escaped = str(label).replace("$", r"\$")
    return f" {escaped}" if escaped.startswith("_") else escaped


def _plain(times: Any) -> np.ndarray:
    values = storable(pd.Index(np.asarray(times)))
    return np.array([*map(_text, values)]) if values.dtype.kind == "U" else values


def _band(ax: "Axes", table: pd.DataFrame, label: str) -> Any:
    (line,) = ax.plot(_plain(table.index), table["mean"], label=_text(label))
    ax.fill_between(
        _plain(table.index), table["low"], table["high"], color=line.get_color(), alpha=0.2, lw=0
    )
    return line.get_color()


def _channels(check: FitCheck) -> list[tuple[str, pd.DataFrame]]:
    groups = check.positives.groupby(level="channel", sort=False)
    return [(f", {name}" if len(groups) > 1 else "", rows.droplevel(0)) for name, rows in groups]


def _time_axis(ax: "Axes") -> "Axes":
    from matplotlib import dates

    if isinstance(locator := ax.xaxis.get_major_locator(), dates.DateLocator):
        ax.xaxis.set_major_formatter(dates.ConciseDateFormatter(locator))
    ax.set(xlabel="time")
    return ax


def _with_legend(ax: "Axes") -> "Axes":
    if ax.get_legend_handles_labels()[0]:
        ax.legend(fontsize="small")
    return ax
