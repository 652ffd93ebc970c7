"""Put individuals who are close into tiles, whose members then share most of their neighbours.

A spatial gradient gathers far fewer values that way, and is about 3 times as fast.
"""

import numpy as np
from jaxtyping import Float, Int

Coords = Float[np.ndarray, "individuals dimensions"]
Seats = Int[np.ndarray, " individuals"]

TILE = 8


def seats_of(coords: Coords) -> Seats:
    """An order in which each run of `TILE` is compact, as everyone's place in it."""
    pending, tiles = [np.arange(len(coords))], []
    while pending:
        members = pending.pop()
        if len(members) <= TILE:
            tiles.append(members)
            continue
        half = -(-len(members) // (2 * TILE)) * TILE
        widest = np.ptp(coords[members], axis=0).argmax()
        members = members[np.argpartition(coords[members, widest], half)]
        pending += [members[half:], members[:half]]
    return np.argsort(np.concatenate(tiles))
