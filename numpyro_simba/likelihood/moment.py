"""The population at one row, and the pressures it would exert if a few were in other states."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int

from numpyro_simba._tracing.records import known, record, static
from numpyro_simba._tracing.subsets import Subset
from numpyro_simba.hmm.dynamics import Law, Occupancy, Pressure, Pressures, Row


@dataclass(frozen=True)
class Moment:
    dynamics: Any
    t: Row
    occupancy: Occupancy
    one_hot: bool

    @cached_property
    def pressures(self) -> Pressures:
        return self.dynamics.pressure_values(self.t, self.occupancy, self.one_hot)

    @cached_property
    def law(self) -> Law:
        # XLA merges the pressures computed here with those above.
        return self.dynamics.law(self.t, self.occupancy, self.one_hot)


@record
class Influence:
    """For each of some receivers, a few senders and the mixing entries that join them.

    Attributes:
        entries: One per pressure, or None where all would be 0.
        complete: For each pressure, whether no one else reaches these receivers.
    """

    receivers: Subset
    senders: tuple[Subset, ...]
    entries: tuple[Float[Any, "senders receivers"] | None, ...]
    complete: tuple[bool, ...] = static()

    @staticmethod
    def of(
        pressures: Sequence[Pressure],
        receivers: Int[np.ndarray, " receivers"],
        senders: Int[np.ndarray, "senders receivers"],
        size: int,
        complete: Sequence[bool],
    ) -> "Influence":
        def entries(pressure: Pressure) -> Any:
            if not senders.size:
                return None
            values = pressure.mixing.entries(np.tile(receivers, len(senders)), senders.ravel(), size)
            array = known(values)
            return None if array is not None and not array.any() else values.reshape(senders.shape)

        subsets = tuple(map(Subset.of, senders))
        return Influence(Subset.of(receivers), subsets, tuple(map(entries, pressures)), (*complete,))

    def pressures(self, moment: Moment, states: Int[np.ndarray, "*cases senders"]) -> Pressures:
        """The receivers' pressures were the senders in `states`, with the same leading axes."""
        results = []
        shape = (*states.shape[:-1], len(self.receivers.index))
        for r, pressure in enumerate(moment.dynamics.pressures):
            actual = 0.0 if self.complete[r] else self.receivers.take(moment.pressures[r])
            if (entries := self.entries[r]) is not None:
                weight, sending = pressure.weight_at(moment.t), pressure.sending(moment.occupancy)
                reach = [entries[m] * sender.take(weight) for m, sender in enumerate(self.senders)]
                if not self.complete[r]:
                    pairs = zip(reach, self.senders, strict=True)
                    actual = remainder(actual, sum(each * s.take(sending) for each, s in pairs))
                is_source = np.isin(states, pressure.sources)
                for m, each in enumerate(reach):
                    if is_source[..., m].any():
                        actual += each * is_source[..., m, None]
            results.append(jnp.broadcast_to(actual, shape))
        return results


def remainder(total: Any, part: Any) -> Float[Array, "..."]:
    """total - part, and exactly 0 when part is all of it: no pressure must mean no infection."""
    left = total - part
    return jnp.where(left < 8 * jnp.finfo(left.dtype).eps * total, 0.0, left)
