"""Who has which edges. Every table of neighbours is cut from this one list."""

from typing import NamedTuple

import numpy as np
from jaxtyping import Int

PerEdge = Int[np.ndarray, " edges"]
# As an index this reads the last value, so one appended to the edges' values fills the padding.
NO_EDGE = -1


class Adjacency(NamedTuple):
    """An edge's owner is whoever lists it: its receiver, its sender, or its row of time.

    Attributes:
        edges: The edges' numbers, by owner and then in their given order.
        starts: Owner m has `edges[starts[m] : starts[m + 1]]`.
    """

    edges: PerEdge
    starts: Int[np.ndarray, " owners_and_one"]

    @staticmethod
    def of(owners: PerEdge, num_owners: int = 0) -> "Adjacency":
        starts = np.append(0, np.cumsum(np.bincount(owners, minlength=num_owners)))
        return Adjacency(np.argsort(owners, kind="stable").astype(np.int32), starts)

    @property
    def degrees(self) -> Int[np.ndarray, " owners"]:
        return np.diff(self.starts)

    def table(
        self,
        width: int,
        owners: Int[np.ndarray, " rows"] | None = None,
        skip: Int[np.ndarray, " rows"] | int = 0,
    ) -> Int[np.ndarray, "rows width"]:
        """The numbers of `width` edges of each owner, after their first `skip`, or else NO_EDGE."""
        chosen = slice(None) if owners is None else owners
        first, end = self.starts[:-1][chosen] + skip, self.starts[1:][chosen]
        places = first[:, None] + np.arange(width)
        return filled(self.edges, np.where(places < end[:, None], places, NO_EDGE), NO_EDGE)


def filled(
    values: PerEdge, table: Int[np.ndarray, "*table"], filler: Int[np.ndarray, "..."] | int
) -> Int[np.ndarray, "*table"]:
    """Each edge's value in its place in the table, and `filler` in the padding."""
    return np.where(table == NO_EDGE, filler, np.append(values, 0)[table]).astype(np.int32)
