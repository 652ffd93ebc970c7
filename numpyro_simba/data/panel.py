"""The result of reading a table."""

from dataclasses import dataclass, field
from datetime import tzinfo

import numpy as np
import pandas as pd
from numpy.typing import DTypeLike, NDArray


@dataclass(frozen=True, eq=False, repr=False)
class Panel:
    """Observations of N individuals at T times, with the labels they came with.

    Attributes:
        observations: Shape (T, N), or (T, N, C) for several value columns. NaN is "not tested".
        individuals: The N ids.
        times: The T numbers or dates, increasing.
        channels: The names of the value columns; for a line list, first the events' states.
        dt: The T - 1 step lengths: days for dates, otherwise the unit of the time column.
        covariates: One row per individual, indexed by `individuals`.
        varying: The covariates that change over time, each of shape (T, N).
        present: After `read_stays`, who is there at each time, shape (T, N).
        groups: After `read_stays` with `group`, where they are, shape (T, N). Missing if absent.
    """

    observations: NDArray[np.float64]
    individuals: pd.Index
    times: pd.Index
    channels: tuple[str, ...]
    dt: NDArray[np.float64]
    covariates: pd.DataFrame
    varying: dict[str, np.ndarray] = field(default_factory=dict)
    present: NDArray[np.bool_] | None = None
    groups: np.ndarray | None = None
    # What each channel holds where the table has no row: "not reported" for a line list's events.
    _blank: tuple[float, ...] = (np.nan,)
    # The zone of `times`, once some table has had one.
    _clock: tzinfo | None = None

    @property
    def shape(self) -> tuple[int, ...]:
        """That of `observations`."""
        return self.observations.shape

    def __array__(self, dtype: DTypeLike | None = None, copy: bool | None = None) -> np.ndarray:
        return np.array(self.observations, dtype=dtype, copy=copy)

    def __repr__(self) -> str:
        observed = np.count_nonzero(~np.isnan(self.observations))
        return (
            f"Panel({len(self.times)} times, {len(self.individuals)} individuals, "
            f"channels={self.channels}, {observed} observed)"
        )


def check_panel(panel: object) -> None:
    if not isinstance(panel, Panel):
        raise TypeError(
            f"panel must be what read_panel returns, got {type(panel).__name__}. Read the results "
            "first, and pass them second."
        )
