"""A table of stays: who is present at each of a panel's times, and where."""

import re
from dataclasses import replace
from typing import Literal

import numpy as np
import pandas as pd

from numpyro_simba._reporting import warn
from numpyro_simba.data.assembly import time_axis
from numpyro_simba.data.assembly.covariates import (
    add_constant_columns,
    blank_of,
    carry_forward,
    covariate_frame,
)
from numpyro_simba.data.assembly.individuals import add_individuals, id_columns
from numpyro_simba.data.assembly.observations import have_results
from numpyro_simba.data.assembly.time_axis import INSTANT, Placement, Spans, TimeAxis
from numpyro_simba.data.files.loading import DateOrder, ReadOptions, Source, load_tables
from numpyro_simba.data.files.table import (
    Column,
    Name,
    Names,
    Table,
    as_names,
    as_text,
    fold,
    is_missing,
    listing,
)
from numpyro_simba.data.panel import Panel, check_panel

_WHOLE = re.compile(r"(?:0|[1-9][0-9]{0,14})(?:\.0)?")
_LEAVING = re.compile(r"discharged?|died|death|deceased")


def read_stays(
    source: Source,
    panel: Panel,
    *,
    admitted: Name,
    discharged: Name,
    group: Name | None = None,
    individual: Names | None = None,
    varying: Names | None = None,
    date_order: DateOrder | None = None,
    decimal: Literal[".", ","] | None = None,
    encoding: str | None = None,
    sheet: str | int | None = None,
    max_cells: int = 100_000_000,
) -> Panel:
    """Join a table with one row per stay to a panel, giving it `present` and `groups`.

    A stay covers the rows from its admission to its discharge, both included, and is cut to the
    panel's times. Those who stayed but were never tested are added to the panel.

    Args:
        source: A file or data frame, as for `read_panel`.
        panel: The results, from `read_panel`. It is not changed.
        admitted: The column of times at which the stays begin.
        discharged: The column of times at which they end. An empty cell means still there.
        group: The column of wards, pens or other places. Where two stays share a row, as on the
            day of a transfer, the later one counts.
        individual: The column or columns of ids, if they are not named as in the panel.
        varying: Columns that change from stay to stay, to add to `Panel.varying`.
        date_order: As for `read_panel`, as are `decimal`, `encoding`, `sheet` and `max_cells`.

    Raises:
        ValueError: For stays that overlap, a discharge before its admission, and a result outside
            every stay, naming the rows.
    """
    check_panel(panel)
    options = ReadOptions(date_order, decimal, encoding, sheet, max_cells)
    ids = id_columns(panel) if individual is None else as_names("individual", individual)
    changing = as_names("varying", varying, may_be_empty=True)
    wanted = (*ids, admitted, discharged, *([] if group is None else [group]))
    table, _ = load_tables(source, None, wanted, ids, options)
    used = table.locate_each(wanted) | {table.locate(name) for name in changing}
    labels, former, owners = add_individuals(panel.individuals, table, ids)
    axis = TimeAxis(panel.times, panel._clock)
    spans = time_axis.read_spans(table, admitted, discharged, axis)
    order = _in_sequence(table, spans, owners, group)

    num_times = len(panel.times)
    firsts, lasts = axis.nearest(spans.starts), axis.nearest(spans.lasts)
    inside = (spans.lasts >= axis.points[0]) & (firsts < num_times)
    axis.check_inside(table, inside, "stays")
    kept = np.union1d(former, owners[inside])
    options.check_size(num_times, len(kept), len(panel.channels) + len(changing))
    labels, former = labels[kept], np.searchsorted(kept, former)
    # Those left out get a position past the end.
    owners = np.where(np.isin(owners, kept), np.searchsorted(kept, owners), len(kept))

    order = order[inside[order]]
    which, rows = time_axis.expand(firsts[order], np.minimum(lasts[order], num_times - 1))
    stay = np.full((num_times, len(kept)), -1, dtype=np.int32)
    np.maximum.at(stay, (rows, owners[order][which]), which.astype(np.int32))
    present = stay >= 0
    groups = None
    if group is not None:
        column = table.column(group)
        groups = _places(column)[np.append(column.codes[order], -1)][stay]

    observations = _widened(panel.observations, former, len(kept), panel._blank)
    if len(strays := np.argwhere(have_results(observations, panel._blank) & ~present)):
        row, owner = strays[0]
        where = f"but no stay in {table.origin}"
        if (own := np.flatnonzero(owners == owner)).size:
            where = f"outside their stays ({table.rows(own)})"
        raise ValueError(
            f"Individual {listing([labels[owner]])} has a result at time {panel.times[row]}, "
            f"{where}. Correct the stay or the result, or delete the result. Results outside "
            f"every stay: {len(strays)}."
        )
    observations[~present] = np.nan

    over_time = {
        name: _widened(values, former, len(kept), blank_of(values))
        for name, values in panel.varying.items()
    }
    listed = np.flatnonzero(owners < len(kept))
    table = replace(table.only(listed), date_order=spans.date_order)
    owners = owners[listed]
    # Stays that begin together are told apart by their order.
    ranks = np.argsort(np.lexsort((spans.ends[listed], spans.starts[listed])))
    placed = Placement(panel.times, labels, ranks, firsts[listed], owners)
    for name in changing:
        if name in over_time:
            raise ValueError(f"varying names {name!r}, which the panel has. Rename the column.")
        over_time[name] = carry_forward(table.column(name), placed)
    earlier = {name: values.set_axis(former) for name, values in panel.covariates.items()}
    used -= table.locate_each(ids) if len(ids) > 1 else set()
    covariates = add_constant_columns(earlier, table, used, owners, varying is None)
    return replace(
        panel,
        observations=observations,
        individuals=labels,
        covariates=covariate_frame(covariates, labels),
        varying=over_time,
        present=present,
        groups=groups,
        _clock=spans.clock,
    )


def _in_sequence(table: Table, spans: Spans, owners: np.ndarray, group: Name | None) -> np.ndarray:
    """The rows by individual and time, without repeats and closing rows. Refuses overlaps."""
    starts, ends = spans.starts, spans.ends
    places = 0 if group is None else table.column(group).codes
    # A date alone may be any time of that day.
    latest = np.where(spans.starts_on_day, np.minimum(ends, starts + 1 - INSTANT), starts)
    stays = pd.DataFrame({"owner": owners, "start": latest, "end": ends, "place": places})
    order = stays.drop_duplicates().sort_values(["owner", "start", "end"], kind="stable").index
    order = order.to_numpy()
    order = order[~_are_closing(table, spans, owners, order, group)]
    earlier, later = order[:-1], order[1:]
    reached = np.where(spans.starts_on_day[later], np.floor(ends[earlier]), ends[earlier])
    overlaps = (owners[earlier] == owners[later]) & (starts[later] < reached)
    if overlaps.any():
        at = overlaps.argmax()
        cause = "has no end" if np.isinf(ends[earlier[at]]) else "ends after the second begins"
        raise ValueError(
            f"{table.rows([earlier[at], later[at]])}: two stays of one individual overlap, since "
            f"the first {cause}. Correct their times. Overlaps in this table: {overlaps.sum()}."
        )
    return order


def _are_closing(
    table: Table, spans: Spans, owners: np.ndarray, order: np.ndarray, group: Name | None
) -> np.ndarray:
    """A transfer log ends a visit with a row that has no end, and no place or says why."""
    is_suspect = np.isinf(spans.ends[order])
    if not is_suspect.any():
        return is_suspect
    endless = table.only(order[is_suspect])
    signs = np.zeros(len(endless.frame), bool)
    for at in range(endless.frame.shape[1]):
        column, is_place = endless.column_at(at), group is not None and at == table.locate(group)
        found = [
            bool(_LEAVING.fullmatch(fold(x))) or (is_place and is_missing(x)) for x in column.cells
        ]
        signs |= np.array(found)[column.codes]
    is_suspect[is_suspect] = signs
    before = np.roll(order, 1)
    follows = (owners[before] == owners[order]) & (np.arange(len(order)) > 0)
    ended = np.where(spans.starts_on_day[order], np.floor(spans.ends[before]), spans.ends[before])
    meets = follows & (ended <= spans.starts[order]) & (spans.starts[order] <= spans.lasts[before])
    if len(doubtful := order[is_suspect & ~meets]):
        warn(
            f"{table.rows(doubtful)}: a stay with no end has no place, or speaks of leaving, yet "
            "it keeps the individual there to the end of the panel. If the row only records a "
            "discharge, make its time the end of the stay before, and delete it."
        )
    return is_suspect & meets


def _places(column: Column) -> np.ndarray:
    """The label of each distinct cell, and then a missing one."""
    texts = [None if is_missing(cell) else as_text(cell) for cell in column.cells]
    if not any(texts):
        raise ValueError(
            f"Column {column.name!r} of {column.table.origin} is empty, so nobody has a group. "
            "Name another column, or leave out group=."
        )
    if all(text is None or _WHOLE.fullmatch(text) for text in texts):
        return np.array([np.nan if text is None else float(text) for text in (*texts, None)])
    names = pd.Series(texts, dtype=object).dropna().drop_duplicates()
    if len(alike := names.index[names.map(fold).duplicated(keep=False)]):
        warn(
            f"{column.quote(alike)} differ only in case, and count as different groups. If they "
            "are one, spell them alike."
        )
    return np.array([*texts, None], dtype=object)


def _widened(values: np.ndarray, former: np.ndarray, size: int, blank: object) -> np.ndarray:
    widened = np.full((len(values), size, *values.shape[2:]), blank, dtype=values.dtype)
    widened[:, former] = values
    return widened
