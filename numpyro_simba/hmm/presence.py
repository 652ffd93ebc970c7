"""People who come and go. Someone absent is held in hidden state 0 and exerts no pressure."""

from collections.abc import Callable

import jax.numpy as jnp
import numpy as np
import pandas as pd
from jaxtyping import Array, Bool, Float, Int

from numpyro_simba._tracing.elementwise import Subset
from numpyro_simba._tracing.records import AnyArray, is_traced, record
from numpyro_simba.hmm.arguments import Numbers
from numpyro_simba.hmm.checks import check_shape

Mask = Bool[AnyArray, "times individuals"]
Probabilities = dict[int, Float[Array, " #individuals"]]

ABSENT = -1
"""The simulated state of someone who is not there."""


@record
class Presence:
    """Who is there, and in what state they come.

    Attributes:
        arrive: The states that a newcomer can be in. None stands for the initial law.
        occupant: If admissions are packed into slots, so that a column of `mask` is a slot, the
            individual in each. Rates and `arrive` are still by individual.
    """

    mask: Mask
    arrive: Probabilities | None
    occupant: Int[AnyArray, "times slots"] | None

    def at(self, t: Int[Array, ""], subset: Subset | None = None) -> Bool[Array, " individuals"]:
        return _row(self.mask, t, subset)

    def continuing(
        self, t: Int[Array, ""], subset: Subset | None = None
    ) -> Bool[Array, " individuals"]:
        """Whose admission goes on from row t to the next, so that the transitions apply."""
        both = self.at(t, subset) & self.at(t + 1, subset)
        if self.occupant is None:
            return both
        return both & (_row(self.occupant, t, subset) == _row(self.occupant, t + 1, subset))

    def individuals(self, t: Int[Array, ""], subset: Subset | None) -> Subset | None:
        """Who is behind a subset of the columns at row t."""
        if self.occupant is None:
            return subset
        index = _row(self.occupant, t, subset)
        if subset is None:
            return Subset(index, np.zeros(len(index), np.int32), 1, None)
        return Subset(index, subset.repeat, subset.depth, None)

    def rule(
        self, t: Int[Array, ""], law: list[Probabilities], subset: Subset | None = None
    ) -> list[Probabilities]:
        """`law` for those who go on, a fresh state for newcomers, and state 0 for the rest."""
        continuing, there = self.continuing(t, subset), self.at(t + 1, subset)
        who = self.individuals(t + 1, subset)
        fresh = {
            state: jnp.where(there, prob if who is None else who.take(prob), float(state == 0))
            for state, prob in (self.arrive or {}).items()
        }
        return [
            {j: jnp.where(continuing, row.get(j, 0.0), fresh.get(j, 0.0)) for j in row | fresh}
            for row in law
        ]


def _row(values: AnyArray, t: Int[Array, ""], subset: Subset | None) -> Array:
    if subset is None:
        return jnp.asarray(values)[t]
    if subset.stride is None:
        return jnp.asarray(values)[t, subset.index]
    return subset.take(jnp.asarray(values)[t])


def as_mask(mask: Numbers, grid: tuple[int, int]) -> Mask:
    mask = jnp.asarray(mask) if is_traced(mask) else np.asarray(mask)
    check_shape("The mask of .present", mask.shape, {"(times, individuals)": grid})
    if mask.dtype == bool:
        return mask
    if is_traced(mask):
        raise TypeError(f"The mask of .present holds {mask.dtype}: pass booleans, as in mask > 0.")
    unclear = ~pd.DataFrame(mask).isin([0, 1]).to_numpy()
    for row, individual in np.argwhere(unclear)[:1]:
        raise ValueError(
            f"The mask of .present is {mask.item(row, individual)!r} for individual {individual} "
            f"at row {row}, but must be True or False."
        )
    return mask.astype(bool)


def check_attendance(
    present: Mask | None,
    obs: Float[AnyArray, "*batch times individuals channels"],
    place: Callable[[int, int], str],
) -> Float[AnyArray, "*batch times individuals channels"]:
    """Refuse a result for someone absent. If it is traced, all become infinite, and so invalid."""
    if present is None:
        return obs
    if is_traced((present, obs)):
        # This reads the whole grid of a packed ward, and XLA reduces bytes faster than booleans.
        is_allowed = (jnp.isnan(obs) | present[..., None]).astype(jnp.uint8)
        is_sound = is_allowed.min(axis=(-3, -2, -1), keepdims=True)
        return jnp.where(is_sound, obs, jnp.inf)
    stray = ~(np.isnan(obs) | np.asarray(present)[..., None])
    if stray.any():
        first = tuple(np.argwhere(stray)[0])
        raise ValueError(
            f"There is a result ({obs[first]:g}) for {place(*first[-3:-1])}, who is absent then "
            f"({stray.sum()} such in all). Correct the dates of the admission or of the test, or "
            "make the result NaN."
        )
    return obs
