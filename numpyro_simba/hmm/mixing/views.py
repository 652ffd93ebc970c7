"""A mixing's structure, for blocks and feedback. As members, these would be kept for good."""

from typing import Any

import numpy as np
from jaxtyping import Array, Float, Int

from numpyro_simba.hmm.mixing.matrix import Index, Matrix


def cells_of(mixing: Matrix, size: int) -> Int[np.ndarray, " individuals"] | None:
    """Cell numbers, if the matrix is 1 within a cell and 0 between cells."""
    return mixing._cells(size)


def links_of(mixing: Matrix) -> tuple[Index, Index] | None:
    """The (receiver, sender) pairs, if they are known and few."""
    return mixing._links()


def columns_of(
    mixing: Matrix, senders: Int[Array, " senders"], size: int
) -> Float[Array, "senders size"]:
    """Each sender's weight on everyone."""
    return mixing._columns(senders, size)


def entries_of(mixing: Matrix, receivers: Index, senders: Index, size: int) -> Float[Any, " pairs"]:
    """The weight of each listed pair."""
    return mixing._entries(receivers, senders, size)
