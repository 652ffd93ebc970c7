"""The types of what users pass in."""

from collections.abc import Callable, Hashable, Mapping, Sequence
from typing import Protocol, TypeAlias

import numpy as np
from jaxtyping import Array, ArrayLike


class SupportsArray(Protocol):
    """An array of NumPy or JAX, a pandas Series or frame, or a `Panel`."""

    def __array__(self) -> np.ndarray: ...


Numbers: TypeAlias = ArrayLike | SupportsArray | Sequence["Numbers"]
# One for each individual, or for each time and individual.
GroupLabels: TypeAlias = SupportsArray | Sequence[Hashable] | Sequence[Sequence[Hashable]]
# From the row and the pressures by name.
RateFunction: TypeAlias = Callable[[Array, Mapping[str, Array]], Numbers]
# By the names of the model's sites.
ParameterValues: TypeAlias = Mapping[str, Numbers]
