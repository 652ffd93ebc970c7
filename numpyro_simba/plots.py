"""Pictures. Each function draws on `ax`, or on a new figure, and returns the axes."""

import math
from collections.abc import Hashable, Iterable, Iterator, Mapping
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd
import xarray as xr
from scipy import stats

from numpyro_simba.answers.fit_check import FitCheck, positives_by
from numpyro_simba.answers.forecasts import Forecast
from numpyro_simba.answers.sources import Sources, first_infections, infections_so_far
from numpyro_simba.answers.states import StateEstimates, select_state
from numpyro_simba.export.labels import without_zone
from numpyro_simba.fitting.fit import MAPResult
from numpyro_simba.godambe.normal_approximation import GodambeLaplace, assessment_of
from numpyro_simba.hmm.arguments import GroupLabels, Numbers, ParameterValues
from numpyro_simba.hmm.checks import check_shape, checked_level, unknown_name
from numpyro_simba.program.matrices import square_root
from numpyro_simba.program.space import element_names

if TYPE_CHECKING:
    from matplotlib.axes import Axes

__all__ = [
    "ellipse",
    "heatmap",
    "incidence",
    "infectors",
    "positives",
    "prevalence",
    "reproduction_number",
    "risk_map",
    "sources",
    "surface",
    "trace",
]

_PROBABILITY: dict[str, Any] = {"cmap": "YlOrRd", "vmin": 0, "vmax": 1}

_ARROWS: dict[str, Any] = {
    "angles": "xy",
    "scale_units": "xy",
    "scale": 1,
    "width": 0.003,
    "headwidth": 5,
    "cmap": "viridis_r",
    "clim": (0, 1),
}


def prevalence(
    result: StateEstimates | Forecast,
    state: str,
    *,
    level: float = 0.95,
    data: FitCheck | None = None,
    label: str | None = None,
    by: GroupLabels | None = None,
    ax: "Axes | None" = None,
) -> "Axes":
    """The share of the population in a state. `data` adds the share of tests that were positive.

    `by` has a label for each individual, and gives each group a colour.
    """
    ax = _axes_of(ax)
    colours = _draw_estimates(ax, result, result.prevalence(state, level=level, by=by), label)
    for name, counts in _series(positives_by(data, by)) if data is not None else ():
        times, share = _on_time_axis(ax, counts.index), counts["observed"] / counts["tested"]
        size = 5 + 35 * counts["tested"] / counts["tested"].max()
        title = _as_text(f"share positive{name}")
        ax.scatter(times, share, size, color=colours.get(name), alpha=0.6, label=title, zorder=3)
    ax.set(ylabel=_as_text(f"share in state {state}"))
    return _with_legend(_concise_dates(ax))


def incidence(
    result: StateEstimates | Forecast,
    state: str,
    *,
    level: float = 0.95,
    label: str | None = None,
    by: GroupLabels | None = None,
    ax: "Axes | None" = None,
) -> "Axes":
    """The number entering a state at each row, with a colour for each group of `by`."""
    ax = _axes_of(ax)
    _draw_estimates(ax, result, result.incidence(state, level=level, by=by), label)
    ax.set(ylabel=_as_text(f"number entering state {state}"))
    return _with_legend(_concise_dates(ax))


def positives(
    check: FitCheck, *, by: GroupLabels | None = None, ax: "Axes | None" = None
) -> "Axes":
    """Observed positives, or mean results, against the band of simulated ones.

    Each channel of each group has a colour. The groups are those of `by`, or else the check's own.
    """
    ax = _axes_of(ax)
    for name, counts in _series(positives_by(check, by)):
        colour = _draw_band(ax, counts, f"predicted{name}")
        style = {"color": colour, "markeredgecolor": "black", "markersize": 4}
        times = _on_time_axis(ax, counts.index)
        ax.plot(times, counts["observed"], "o", label=_as_text(f"observed{name}"), **style)
    statistics = check.positives.get("statistic", pd.Series("positives")).unique()
    ax.set(ylabel=" or ".join(statistics).replace("mean", "mean result"))
    return _with_legend(_concise_dates(ax))


def heatmap(
    estimates: StateEstimates,
    state: str,
    *,
    individuals: Iterable[Hashable] | None = None,
    ax: "Axes | None" = None,
) -> "Axes":
    """Smoothed probabilities by individual and time. A test is positive if any channel exceeds 0.

    `individuals` lists the labels to show, by default the first 50.
    """
    ax = _axes_of(ax)
    shown = estimates.smoothed["individual"][:50] if individuals is None else list(individuals)
    grid = select_state(estimates.smoothed, state).sel(individual=shown)
    times, rows = _on_time_axis(ax, grid["time"]), np.arange(grid.sizes["individual"])
    mesh = ax.pcolormesh(times, rows, grid.to_numpy().T, shading="nearest", **_PROBABILITY)
    ax.figure.colorbar(mesh, ax=ax, label=_as_text(f"probability of {state}"))
    tests = np.atleast_3d(estimates.observations.sel(individual=shown).to_numpy())
    positive = (tests > 0).any(axis=-1)
    negative = (tests == 0).any(axis=-1) | (tests < 0).any(axis=-1) & (tests != -1).all(axis=-1)
    negative &= ~positive
    for name, marked, face in ("positive", positive, "black"), ("negative", negative, "white"):
        time, row = np.nonzero(marked)
        ax.scatter(
            times[time], row, 9, facecolors=face, edgecolors="black", linewidths=0.4, label=name
        )
    ticks = rows[:: -(-len(rows) // 20)]
    ax.set_yticks(ticks, [*map(_as_text, grid["individual"].to_numpy()[ticks])])
    size = estimates.smoothed.sizes["individual"]
    is_cut = individuals is None and len(rows) < size
    ax.set(ylabel=f"individual, the first {len(rows)} of {size}" if is_cut else "individual")
    ax.set(ylim=(len(rows) - 0.5, -0.5))
    ax.legend(loc="lower right", bbox_to_anchor=(1, 1), ncols=2, frameon=False, borderaxespad=0)
    return _concise_dates(ax)


def risk_map(
    result: StateEstimates | Forecast,
    coords: Numbers,
    state: str,
    *,
    time: Hashable | None = None,
    ax: "Axes | None" = None,
) -> "Axes":
    """Each individual's probability of a state, at `coords` (N, 2). The last time by default."""
    ax = _axes_of(ax)
    every = result.probabilities if isinstance(result, Forecast) else result.smoothed
    grid = select_state(every, state)
    risk = grid.isel(time=-1) if time is None else grid.sel(time=time)
    places = _checked_places(coords, risk.size)
    order = np.argsort(risk.to_numpy())  # the highest risks go on top
    size = np.clip(20_000 / risk.size, 2, 60)
    # Small risks would all look alike on a scale up to 1.
    top = max(np.ceil(10 * float(risk.fillna(0).max())) / 10, 0.1)
    colours: dict[str, Any] = _PROBABILITY | {"vmax": top}
    dots = ax.scatter(places[order, 0], places[order, 1], size, risk.to_numpy()[order], **colours)
    ax.figure.colorbar(dots, ax=ax, label=_as_text(f"probability of {state}"))
    when = pd.Index([risk["time"].to_numpy()[()]]).astype(str)[0]
    ax.set(aspect="equal", title=_as_text(f"time {when}"), facecolor="0.85")
    return ax


def _series(table: pd.DataFrame) -> Iterator[tuple[str, pd.DataFrame]]:
    """The time series in a table, each with its group and channel as the end of a label."""
    if "channel" in table.index.names and len(table.index.unique("channel")) == 1:
        table = table.droplevel("channel")
    if table.index.nlevels == 1:
        yield "", table
        return
    outer = [table.index.get_level_values(i) for i in range(table.index.nlevels - 1)]
    for names, rows in table.groupby(outer, sort=False):
        yield "".join(f", {name}" for name in names), rows.droplevel(list(range(len(outer))))


def sources(result: Sources, *, by: GroupLabels | None = None, ax: "Axes | None" = None) -> "Axes":
    """The expected number of infections so far, stacked by route.

    `by` has a label for each individual, and gives each group a panel. The first is returned.
    """
    totals, shares = infections_so_far(result, by), result.summary(by=by)["share"]
    panels = _panels_of(_axes_of(ax), len(totals))
    for number, (panel, own) in enumerate(zip(panels, totals, strict=True)):
        routes = shares.iloc[number * len(own) : (number + 1) * len(own)]
        if by is not None:
            panel.set(title=_as_text(routes.index[0][0]))
            routes = routes.droplevel(0)
        labels = [_as_text(f"{route}, {share:.0%}") for route, share in routes.items()]
        panel.stackplot(_on_time_axis(panel, result.counts["time"]), own, labels=labels, alpha=0.85)
        panel.margins(x=0)
        _concise_dates(panel).legend(fontsize="small", loc="upper left", reverse=True)
    panels[0].set(ylabel="infections so far")
    return panels[0]


def reproduction_number(
    sources: Sources, *, level: float = 0.95, ax: "Axes | None" = None
) -> "Axes":
    """The offspring per case by time of infection. Hollow where the end of the data cuts it short.

    A marker's area follows the expected number of cases.
    """
    ax, table = _axes_of(ax), sources.reproduction_number(level).dropna()
    colour = _draw_band(ax, table, "offspring per case")
    times, cut = _on_time_axis(ax, table.index), table["cut_short"].to_numpy()
    sizes = 4 + 50 * table["cases"] / table["cases"].max()
    for own, face, label in ((~cut, colour, None), (cut, "white", "cut short by the data's end")):
        if own.any():
            style = {"facecolors": face, "edgecolors": colour, "zorder": 3, "label": label}
            ax.scatter(times[own], table["mean"][own], sizes[own], **style)
    ax.axhline(1, color="0.4", linestyle=":", linewidth=1)
    ax.set(xlabel=ax.get_xlabel().replace("time", "time of infection"))
    ax.set(ylabel="reproduction number")
    return _with_legend(_concise_dates(ax))


def infectors(
    sources: Sources, coords: Numbers | None = None, *, ax: "Axes | None" = None
) -> "Axes":
    """An arrow to each case from their likeliest infector, darker the more probable it is.

    They are drawn on a map at `coords` (N, 2), or else along the median time of each case's first
    infection, with each case beside their infector. Someone likelier to have been infected from
    outside than by anyone here gets no arrow, and someone who probably escaped is no case.
    """
    ax, people, by_route = _axes_of(ax), sources.individuals.index, sources.individuals.sum(axis=1)
    passed_on = sources.infectors.groupby("infected")["probability"].sum()
    passed_on = passed_on.reindex(people, fill_value=0.0)
    is_case = by_route >= 0.5
    links = sources.infectors.drop_duplicates("infected")
    links = links[links["infected"].isin(people[is_case & (2 * passed_on >= by_route)])]
    heads, tails = (people.get_indexer(links[end]) for end in ("infected", "infector"))
    shown = np.union1d(np.flatnonzero(is_case), tails)
    if coords is None:
        rows = first_infections(sources).reindex(range(len(people)), fill_value=0).to_numpy()
        x = _on_time_axis(ax, sources.counts["time"])[rows]
        y = _tree_order(shown[np.argsort(rows[shown], kind="stable")], heads, tails, len(people))
        ax.set(xlabel=ax.get_xlabel().replace("time", "time of infection"), ylabel="cases")
        margin = max(1, 0.04 * len(shown))
        ax.set(yticks=[], ylim=(len(shown) - 1 + margin, -margin))
    else:
        x, y = _checked_places(coords, len(people)).T
        ax.scatter(x, y, 6, color="0.8", linewidths=0)
        ax.set(aspect="equal")
    sizes = 6 + 60 * sources.offspring.to_numpy()[shown] / max(sources.offspring.max(), 1)
    ax.scatter(x[shown], y[shown], sizes, color="C3", zorder=3, label="case, sized by offspring")
    x = np.asarray(ax.convert_xunits(x), float)
    chances = links["probability"].to_numpy() / np.maximum(by_route.to_numpy()[heads], 1)
    if len(links):
        moves = x[tails], y[tails], x[heads] - x[tails], y[heads] - y[tails]
        arrows = ax.quiver(*moves, chances, **_ARROWS)
        ax.figure.colorbar(arrows, ax=ax, label="probability of the link")
    ax.legend(loc="lower right", bbox_to_anchor=(1, 1), frameon=False, borderaxespad=0)
    return _concise_dates(ax)


def _tree_order(cases: np.ndarray, heads: np.ndarray, tails: np.ndarray, size: int) -> np.ndarray:
    """A line for each of the cases, given earliest first, that keeps descendants together."""
    lineages: dict[int, tuple[int, ...]] = {}
    infector = dict(zip(heads, tails, strict=True))
    for rank, case in enumerate(cases):
        lineages[case] = (*lineages.get(infector.get(case, -1), ()), rank)
    lines = np.zeros(size)
    lines[sorted(lineages, key=lineages.__getitem__)] = np.arange(len(cases))
    return lines


def trace(fit: MAPResult, *, ax: "Axes | None" = None) -> "Axes":
    """How far below its best the log density was at each step, for each start and stage."""
    ax = _axes_of(ax)
    for (start, simulated), steps in fit.trace.groupby(["start", "simulated"]):
        best = fit.trace.loc[fit.trace["simulated"] == simulated, "log_density"].max()
        label = f"start {start}" + (", simulated" if simulated else "")
        ax.plot(steps.index, best - steps["log_density"], ".-", label=label)
    ax.set_yscale("symlog", linthresh=1)
    ax.locator_params(axis="x", integer=True)
    ax.set(xlabel="step", ylabel="log density below the best")
    return _with_legend(ax)


def surface(values: xr.DataArray, *, ax: "Axes | None" = None) -> "Axes":
    """A result of `likelihood_surface`, relative to its maximum, which is marked."""
    ax = _axes_of(ax)
    drop, best = values - values.max(), values.isel(values.argmax(...))
    label, names = "log likelihood less its maximum", list(map(str, values.dims))
    if values.ndim == 1:
        ax.plot(values[names[0]], drop)
        ax.plot(best[names[0]], 0, "x", color="red", label="maximum")
        ax.set(xlabel=_as_text(names[0]), ylabel=label)
        return _with_legend(ax)
    x, y = names
    filled = ax.contourf(values[x], values[y], np.ma.masked_invalid(drop.to_numpy().T), levels=14)
    ax.figure.colorbar(filled, ax=ax, label=label)
    ax.plot(best[x], best[y], "x", color="red", label="maximum")
    ax.set(xlabel=_as_text(x), ylabel=_as_text(y))
    return _with_legend(ax)


def ellipse(
    laplace: GodambeLaplace,
    x: str,
    y: str,
    *,
    level: float = 0.95,
    truth: ParameterValues | None = None,
    ax: "Axes | None" = None,
) -> "Axes":
    """The joint confidence region of two of `laplace.names`, mapped to the constrained scale."""
    for name in (x, y):
        if name not in laplace.names:
            raise unknown_name("parameter", name, laplace.names)
    assessment_of(laplace).require_identified()
    ax, pair = _axes_of(ax), [laplace.names.index(x), laplace.names.index(y)]
    angles = np.linspace(0, 2 * np.pi, 200)
    circle = stats.chi.ppf(checked_level(level), 2) * np.c_[np.cos(angles), np.sin(angles)]
    z = np.tile(laplace.mean, (len(angles), 1))
    z[:, pair] += circle @ square_root(laplace.covariance[np.ix_(pair, pair)]).T

    def coordinates(sites: Mapping[str, Numbers]) -> list[np.ndarray]:
        columns: dict[str, np.ndarray] = {}
        for name in sites.keys() & laplace.params.keys():
            example = laplace.params[name]
            values = np.asarray(sites[name]).reshape(-1, example.size).T
            columns.update(zip(element_names(name, example.shape), values, strict=True))
        return [columns[x], columns[y]]

    outline = coordinates(assessment_of(laplace).space.params(z))
    (line,) = ax.plot(*outline, label=f"{level:.0%}, {laplace.method}")
    ax.plot(*coordinates(laplace.params), "o", color=line.get_color(), label="estimate")
    if truth is not None:
        ax.plot(*coordinates(truth), "*", color="black", markersize=10, label="truth")
    ax.set(xlabel=_as_text(x), ylabel=_as_text(y))
    return _with_legend(ax)


def _axes_of(ax: "Axes | None") -> "Axes":
    import matplotlib.pyplot as plt  # slow, and it picks a backend

    return plt.subplots(layout="constrained")[1] if ax is None else ax


def _panels_of(ax: "Axes", count: int) -> list["Axes"]:
    """Divide the space of `ax` among so many panels on one scale. The first is `ax` itself."""
    if count == 1:
        return [ax]
    if (space := ax.get_subplotspec()) is None:
        raise ValueError("by= divides ax into panels, so ax must come from plt.subplots.")
    num_columns = math.ceil(math.sqrt(count))
    grid = space.subgridspec(math.ceil(count / num_columns), num_columns)
    ax.set_subplotspec(grid[0])
    return [ax, *(ax.figure.add_subplot(grid[i], sharey=ax) for i in range(1, count))]


def _as_text(label: object) -> str:
    """Matplotlib reads dollar signs as mathematics, and hides a label that starts with _."""
    escaped = str(label).replace("$", r"\$")
    return f" {escaped}" if escaped.startswith("_") else escaped


def _on_time_axis(ax: "Axes", times: pd.Index | xr.DataArray) -> np.ndarray:
    """Positions for these times, on an axis that gets its label. Durations are drawn in days."""
    values = without_zone(times.to_index() if isinstance(times, xr.DataArray) else times)
    ax.set(xlabel="time (days)" if values.dtype.kind == "m" else "time")
    if values.dtype.kind == "m":
        return values / np.timedelta64(1, "D")
    return np.array([*map(_as_text, values)]) if values.dtype.kind == "U" else values


def _checked_places(coords: Numbers, size: int) -> np.ndarray:
    places = np.asarray(coords, float)
    check_shape("coords", places.shape, {"(individuals, 2)": (size, 2)})
    return places


def _draw_band(ax: "Axes", table: pd.DataFrame, label: str) -> Any:
    times = _on_time_axis(ax, table.index)
    (line,) = ax.plot(times, table["mean"], label=_as_text(label))
    ax.fill_between(times, table["low"], table["high"], color=line.get_color(), alpha=0.2, lw=0)
    return line.get_color()


def _draw_estimates(ax: "Axes", result: object, table: pd.DataFrame, label: str | None) -> dict:
    """A band for each group. Gives their colours."""
    label = label or ("forecast" if isinstance(result, Forecast) else "estimated")
    return {name: _draw_band(ax, own, f"{label}{name}") for name, own in _series(table)}


def _concise_dates(ax: "Axes") -> "Axes":
    from matplotlib import dates

    if isinstance(locator := ax.xaxis.get_major_locator(), dates.DateLocator):
        ax.xaxis.set_major_formatter(dates.ConciseDateFormatter(locator))
    return ax


def _with_legend(ax: "Axes") -> "Axes":
    if ax.get_legend_handles_labels()[0]:
        ax.legend(fontsize="small")
    return ax
