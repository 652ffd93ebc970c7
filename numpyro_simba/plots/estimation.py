"""Pictures of a fit and its likelihood."""

from collections.abc import Mapping
from typing import TYPE_CHECKING

import numpy as np
import xarray as xr
from scipy import stats

from numpyro_simba.fitting.search import MAPResult
from numpyro_simba.godambe.normal_approximation import (
    GodambeLaplace,
    objective_of,
    require_identified,
)
from numpyro_simba.hmm.arguments import Numbers, ParameterValues
from numpyro_simba.hmm.checks import checked_level, unknown_name
from numpyro_simba.plots.drawing import (
    as_text,
    axes_of,
    with_legend,
)
from numpyro_simba.program.matrices import square_root
from numpyro_simba.program.space import element_names

if TYPE_CHECKING:
    from matplotlib.axes import Axes


def trace(fit: MAPResult, *, ax: "Axes | None" = None) -> "Axes":
    """How far below its best the log density was at each step, for each start and stage."""
    ax = axes_of(ax)
    for (start, simulated), steps in fit.trace.groupby(["start", "simulated"]):
        best = fit.trace.loc[fit.trace["simulated"] == simulated, "log_density"].max()
        label = f"start {start}" + (", simulated" if simulated else "")
        ax.plot(steps.index, best - steps["log_density"], ".-", label=label)
    ax.set_yscale("symlog", linthresh=1)
    ax.locator_params(axis="x", integer=True)
    ax.set(xlabel="step", ylabel="log density below the best")
    return with_legend(ax)


def surface(values: xr.DataArray, *, ax: "Axes | None" = None) -> "Axes":
    """A result of `likelihood_surface`, relative to its maximum, which is marked."""
    ax = axes_of(ax)
    drop, best = values - values.max(), values.isel(values.argmax(...))
    label, names = "log likelihood less its maximum", list(map(str, values.dims))
    if values.ndim == 1:
        ax.plot(values[names[0]], drop)
        ax.plot(best[names[0]], 0, "x", color="red", label="maximum")
        ax.set(xlabel=as_text(names[0]), ylabel=label)
        return with_legend(ax)
    x, y = names
    filled = ax.contourf(values[x], values[y], np.ma.masked_invalid(drop.to_numpy().T), levels=14)
    ax.figure.colorbar(filled, ax=ax, label=label)
    ax.plot(best[x], best[y], "x", color="red", label="maximum")
    ax.set(xlabel=as_text(x), ylabel=as_text(y))
    return with_legend(ax)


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
    require_identified(laplace)
    ax, pair = axes_of(ax), [laplace.names.index(x), laplace.names.index(y)]
    angles = np.linspace(0, 2 * np.pi, 200)
    circle = (
        np.sqrt(stats.chi2.ppf(checked_level(level), 2)) * np.c_[np.cos(angles), np.sin(angles)]
    )
    z = np.tile(laplace.mean, (len(angles), 1))
    z[:, pair] += circle @ square_root(laplace.covariance[np.ix_(pair, pair)]).T

    def coordinates(sites: Mapping[str, Numbers]) -> list[np.ndarray]:
        columns: dict[str, np.ndarray] = {}
        for name in sites.keys() & laplace.params.keys():
            example = laplace.params[name]
            values = np.asarray(sites[name]).reshape(-1, example.size).T
            columns.update(zip(element_names(name, example.shape), values, strict=True))
        return [columns[x], columns[y]]

    (line,) = ax.plot(
        *coordinates(objective_of(laplace).space.params(z)), label=f"{level:.0%}, {laplace.method}"
    )
    ax.plot(*coordinates(laplace.params), "o", color=line.get_color(), label="estimate")
    if truth is not None:
        ax.plot(*coordinates(truth), "*", color="black", markersize=10, label="truth")
    ax.set(xlabel=as_text(x), ylabel=as_text(y))
    return with_legend(ax)
