"""Who can infect whom: a list of edges for the density, and each one's neighbours for the sweep."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import scipy.sparse
from jaxtyping import Array, Float, Int

from numpyro_simba._tracing.records import AnyArray, record, static
from numpyro_simba._tracing.unchecked import take
from numpyro_simba.hmm.mixing.adjacency import NO_EDGE, Adjacency, filled
from numpyro_simba.paths.events.hazards import Hazards
from numpyro_simba.paths.events.terms import Period, Risk, Summary

# Loops whose length is a multiple of this are vectorised whole.
_LANES = 8


@record
class Graph:
    """Every edge is listed in both directions, by receiver and then by sender.

    Attributes:
        neighbours: Each individual themselves and then theirs, padded with N. Row N is all padding.
        inward, outward: The edges from and to those neighbours, and -1 in the padding.
        parts: The connected part of each individual.
    """

    receivers: Int[np.ndarray, " edges"]
    senders: Int[np.ndarray, " edges"]
    neighbours: Int[AnyArray, "individuals_and_one width"]
    inward: Int[AnyArray, "individuals_and_one width"]
    outward: Int[AnyArray, "individuals_and_one width"]
    parts: Int[AnyArray, " individuals"]
    num_parts: int = static()

    @staticmethod
    def of(meets: scipy.sparse.csr_array) -> "Graph":
        """From a symmetric matrix with sorted indices and nothing on its diagonal."""
        size, (receivers, senders) = meets.shape[0], meets.tocoo().coords
        by_receiver, by_sender = Adjacency.of(receivers, size + 1), Adjacency.of(senders, size + 1)
        width = (by_receiver.degrees.max() // _LANES + 1) * _LANES
        inward, outward = (
            np.insert(each.table(width - 1), 0, NO_EDGE, axis=1)
            for each in (by_receiver, by_sender)
        )
        neighbours = filled(senders, inward, size)
        neighbours[:, 0] = np.arange(size + 1)
        num_parts, parts = scipy.sparse.csgraph.connected_components(meets, directed=False)
        arrays = receivers, senders, neighbours, inward, outward, parts
        fields: list[Any] = [each.astype(np.int32) for each in arrays]
        return Graph(*fields, num_parts=num_parts)  # type: ignore[misc]

    def exposed(self, summary: Summary, hazards: Hazards) -> tuple[Summary, Float[Array, " edges"]]:
        """The summary with the others' hazards at each event, and each edge's hazard escaped."""
        size, risks, escaped = len(self.parts), [], jnp.zeros(len(self.senders))
        periods = [Period(*(take(x, self.senders) for x in each)) for each in summary.periods]
        for risk, by_period in zip(summary.risks, hazards.edges, strict=True):
            start, stop = take(risk.start, self.receivers), take(risk.stop, self.receivers)
            at_event = []
            for period, profile, by_target in zip(
                periods, hazards.profiles, by_period, strict=True
            ):
                escaped += sum(by_target) * period.exposure(profile, start, stop)
                at_event.append([x * period.infectiousness(profile, stop) for x in by_target])
            risks.append(self._received(risk, at_event, size))
        return summary._replace(risks=risks), escaped

    def _received(self, risk: Risk, at_event: list[list[Array]], size: int) -> Risk:
        by_target = (sum(each) for each in zip(*at_event, strict=True))
        options: dict[str, Any] = {"indices_are_sorted": True, "mode": "promise_in_bounds"}
        return risk.plus(
            [jax.ops.segment_sum(x, self.receivers, size, **options) for x in by_target]
        )
