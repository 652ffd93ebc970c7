"""Sets of individuals whose paths can be redrawn at the same time."""

import heapq

import numpy as np
import scipy.sparse
from jaxtyping import Int


def colour_table(reached: scipy.sparse.csr_array, fewest: int) -> Int[np.ndarray, "colours width"]:
    """Rows of individuals, padded with N, of whom none reaches another and no two the same one.

    Args:
        reached: Row m lists those on whom m acts.
        fewest: Use at least this many colours.
    """
    size = reached.shape[0]
    if reached.nnz == size * (size - 1):
        return np.arange(size, dtype=np.int32)[:, None]
    # A colour holds an individual and all whom they reach, so the best connected sets a bound.
    count = max(min(fewest, size), int(np.bincount(reached.indices, minlength=size).max()) + 1)
    members: list[list[int]] = [[] for _ in range(count)]
    emptiest = [(0, colour) for colour in range(count)]
    taken = [0] * size  # for each individual, the colours that touch them, as bits
    starts, indices = reached.indptr.tolist(), reached.indices.tolist()
    for sender in np.argsort(-np.diff(reached.indptr), kind="stable").tolist():
        touched = [sender, *indices[starts[sender] : starts[sender + 1]]]
        forbidden = 0
        for receiver in touched:
            forbidden |= taken[receiver]
        passed = []
        while emptiest and forbidden >> emptiest[0][1] & 1:
            passed.append(heapq.heappop(emptiest))
        if not emptiest:
            members.append([])
        colour = heapq.heappop(emptiest)[1] if emptiest else len(members) - 1
        members[colour].append(sender)
        for entry in (*passed, (len(members[colour]), colour)):
            heapq.heappush(emptiest, entry)
        for receiver in touched:
            taken[receiver] |= 1 << colour
    members = [each for each in members if each]
    table = np.full((len(members), max(map(len, members))), size, np.int32)
    for row, each in zip(table, members, strict=True):
        row[: len(each)] = each
    return table
