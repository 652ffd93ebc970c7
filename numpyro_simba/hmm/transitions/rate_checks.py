"""Check rates and weights in the cells that some step reads. The others may hold anything."""

from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Float

from numpyro_simba._tracing.records import AnyArray, known
from numpyro_simba.hmm.checks import in_range
from numpyro_simba.hmm.presence import Mask


class Cells(NamedTuple):
    """A scalar, (N,), (T, 1) or (T, N) that must lie between 0 and `high`.

    Attributes:
        is_sent: A weight counts on the step by which its individual leaves. A rate does not.
    """

    name: str
    values: AnyArray
    remedy: str
    high: float = np.inf
    is_sent: bool = False

    def check(self, present: Mask | None, may_be_missing: bool = False) -> None:
        """Raise if a known value that is read is out of range."""
        values, mask = known(self.values), None if present is None else known(present)
        if values is None or self._is_valid(values).all():
            return
        read: Any = np.ones(values.shape, bool)
        if values.ndim == 2:
            read[-1] = False
        if present is not None and values.ndim:
            if mask is None:
                return
            steps = mask[:-1] if self.is_sent else mask[:-1] & mask[1:]
            if values.ndim == 1:
                read = steps.any(axis=0)
            else:
                read[:-1] = steps if values.shape[1] > 1 else steps.any(axis=1, keepdims=True)
        if may_be_missing and values.ndim:
            read &= ~np.isnan(values)
        in_range(self.name, np.where(read, values, 0), self.remedy, self.high)

    def marked(self) -> Float[AnyArray, "..."]:
        """The values, with NaN where they are out of range, to spoil whatever does read them."""
        values = known(self.values)
        if values is not None:
            valid = self._is_valid(values)
            return self.values if valid.all() else np.where(valid, values, np.nan)
        if not self.values.ndim:
            return in_range(self.name, self.values, self.remedy, self.high)
        return jnp.where(self._is_valid(self.values), self.values, jnp.nan)

    def _is_valid(self, values: AnyArray) -> AnyArray:
        return (values >= 0) & (values <= self.high) & (values < np.inf)
