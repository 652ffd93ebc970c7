"""Finding the header among a file's first rows, and collecting the rows under it."""

from collections.abc import Hashable, Iterable, Sequence
from typing import Any

import numpy as np
import pandas as pd

from numpyro_simba.data.table import header_key, listing, tidy

SEARCHED_ROWS = 100
Row = Sequence[Any]


def find_header(rows: Sequence[Row], wanted: Sequence[Hashable]) -> int | None:
    """The position of the first row that names every wanted column."""
    return next((at for at, row in enumerate(rows) if not _absent(row, wanted)), None)


def no_header(origin: str, rows: Sequence[Row], wanted: Sequence[Hashable]) -> ValueError:
    """Describe the row that comes closest to being the header."""
    filled = [cells for row in rows if (cells := [cell for cell in row if tidy(cell) != ""])]
    if not filled:
        return ValueError(f"{origin} is empty. Give a table with a header and at least one row.")
    closest = min(filled, key=lambda row: (len(_absent(row, wanted)), -len(row)))
    return ValueError(
        f"{origin} has no column {listing(_absent(closest, wanted))}. The closest to a header in "
        f"its first {SEARCHED_ROWS} rows is {listing(closest, 30)}. Use the names in the header, "
        "which must be on one row."
    )


def collect(origin: str, header: Row, body: Iterable[Row], header_row: int) -> pd.DataFrame:
    """The rows under the header, indexed by their number in a spreadsheet."""
    width = len(header)
    # One flat list: a million small ones would keep the garbage collector busy.
    cells: list[Any] = []
    numbers = []
    for number, row in enumerate(body, start=header_row + 1):
        if row == header:  # Exports joined end to end repeat it.
            continue
        if len(row) != width:
            if any(tidy(cell) != "" for cell in row[width:]):
                raise ValueError(
                    f"{origin}, row {number}: {listing(row, 30)} has more cells than the "
                    f"header's {width}. Name every column, and put quotes around any value "
                    "that contains the separator."
                )
            row = [*row[:width], *[""] * (width - len(row))]
        cells.extend(row)
        numbers.append(number)
    return pd.DataFrame(
        np.array(cells, dtype=object).reshape(-1, width),
        index=np.array(numbers, dtype=int),
        columns=[tidy(name) for name in header],
        dtype=object,
    )


def _absent(row: Row, wanted: Sequence[Hashable]) -> list[Hashable]:
    keys = {header_key(cell) for cell in row}
    return [name for name in wanted if header_key(name) not in keys]
