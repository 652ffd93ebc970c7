"""The user's labels of times, individuals and channels, as xarray coordinates."""

import numpy as np
import pandas as pd
import xarray as xr
from jaxtyping import ArrayLike

from numpyro_simba.factor.interception import Evaluation

DRAWS = ("chain", "draw")


def storable(labels: pd.Index) -> np.ndarray:
    """Labels as numbers, dates or text, which are what netCDF can hold."""
    values = np.asarray(labels)
    return values if values.dtype.kind in "iufMm" else np.array([str(label) for label in labels])


def labelled(evaluation: Evaluation, values: ArrayLike) -> xr.DataArray:
    """Values shaped like the observations, after any axes of chains and draws."""
    dims = ["time", "individual", "channel"]
    labels = dict(zip(dims, map(storable, evaluation.labels), strict=True))
    array = xr.DataArray(np.asarray(values), labels, dims=(*DRAWS[: np.ndim(values) - 3], *dims))
    return array.squeeze(dims[2], drop=True) if len(evaluation.labels.channels) == 1 else array
