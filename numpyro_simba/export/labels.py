"""The user's labels of times, individuals, channels and plates, as xarray coordinates."""

from collections.abc import Hashable, Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr
from jaxtyping import ArrayLike

from numpyro_simba.program.sites import Site

DRAWS = ("chain", "draw")


def storable(labels: pd.Index) -> Any:
    """Labels as an array of numbers, dates or text. Only an index can hold dates with a zone."""
    values = np.asarray(labels)
    if values.dtype.kind in "iufMm":
        return values
    if pd.api.types.infer_dtype(values) not in ("date", "datetime"):
        return np.array([str(label) for label in labels])
    zones = {str(getattr(label, "tzinfo", None)) for label in values}
    dates = pd.to_datetime(values, utc=len(zones) > 1)
    return dates.to_numpy() if dates.tz is None else dates


def without_zone(labels: Sequence[Hashable] | pd.Index) -> np.ndarray:
    """For netCDF and plots: dates on their local clock, or in UTC if it repeats an hour."""
    values = storable(pd.Index(labels))
    if not isinstance(values, pd.DatetimeIndex):
        return values
    local = values.tz_localize(None)
    is_in_order = local.is_unique and (local.argsort() == values.argsort()).all()
    return (local if is_in_order else values.tz_convert(None)).to_numpy()


def without_slashes(dataset: xr.Dataset) -> xr.Dataset:
    """Dots for the slashes of `handlers.scope`, which netCDF and `DataTree` take for paths."""
    names = {str(name) for name in (*dataset.variables, *dataset.dims)}
    return dataset.rename({name: name.replace("/", ".") for name in names if "/" in name})


class Axes:
    """One set of labels for each dimension's name, so that xarray never has to align two.

    Args:
        shared: The labels of the factors' dimensions. A plate of the same name and size has them.
        coords: The user's labels.
        dims: The user's names for the last dimensions of some sites.
    """

    def __init__(
        self,
        shared: Mapping[str, pd.Index],
        coords: Mapping[str, Sequence[Hashable]],
        dims: Mapping[str, Sequence[str]],
    ) -> None:
        self._coords, self._dims = coords, dims
        self.labels: dict[str, np.ndarray] = {}
        for dim, index in shared.items():
            is_unlabelled = index.equals(pd.RangeIndex(len(index)))
            given = is_unlabelled and len(coords.get(dim, ())) == len(index)
            self.labels[dim] = without_zone(coords[dim] if given else index)

    def of_site(self, site: Site, shape: tuple[int, ...]) -> list[str]:
        """The dimensions of a site's value, which has this shape."""
        name, given = site["name"], self._dims.get(site["name"], ())
        given = [given] if isinstance(given, str) else list(given)
        if len(given) > len(shape):
            raise ValueError(f"dims gives {name!r} the axes {given}, but it has shape {shape}.")
        names = _plates(site, shape) | dict(enumerate(given, len(shape) - len(given)))
        return [self.claim(names.get(i, f"{name}_dim_{i}"), n) for i, n in enumerate(shape)]

    def array(self, values: ArrayLike, dims: Sequence[str]) -> xr.DataArray:
        """Values with these dimensions, after any of chains and draws."""
        leading = DRAWS[: np.ndim(values) - len(dims)]
        labels = {dim: self.labels[dim] for dim in dims}
        return xr.DataArray(np.asarray(values), labels, dims=(*leading, *dims))

    def claim(self, dim: str, size: int) -> str:
        """The name, with underscores added while it stands for something else."""
        given = without_zone(self._coords[dim]) if dim in self._coords else None
        if given is not None and len(given) != size:
            raise ValueError(f"coords has {len(given)} labels for {dim!r}, which has size {size}.")
        while True:
            if dim not in DRAWS:
                labels = self.labels.setdefault(dim, np.arange(size) if given is None else given)
                if len(labels) == size and (given is None or np.array_equal(labels, given)):
                    return dim
            dim += "_"


def _plates(site: Site, shape: tuple[int, ...]) -> dict[int, str]:
    """The axes that are plates. A deterministic site does not say how many of its axes follow."""
    frames = site["cond_indep_stack"]
    declared = site["fn"].event_dim if site["type"] == "sample" else None
    declared = site["kwargs"].get("event_dim") if site["type"] == "param" else declared
    best: dict[int, str] = {}
    for event_dim in range(len(shape)) if declared is None else [declared]:
        axes = {len(shape) - event_dim + frame.dim: frame for frame in frames}
        found = {i: frame.name for i, frame in axes.items() if i >= 0 and shape[i] == frame.size}
        best = max(best, found, key=len)
    return best
