"""A table of contacts, as edges on the steps of a panel."""

import re
from collections.abc import Sequence

import numpy as np
import pandas as pd
from scipy.sparse import coo_array
from scipy.sparse.csgraph import connected_components

from numpyro_simba.data.assembly.individuals import find_individuals
from numpyro_simba.data.assembly.time_axis import INSTANT, TimeAxis, expand, read_spans
from numpyro_simba.data.files.loading import ReadOptions, Source, load_tables
from numpyro_simba.data.files.table import Name, Names, Table, as_names, fold
from numpyro_simba.data.panel import Panel, check_panel
from numpyro_simba.data.parsing.values import parse_numbers

_USUAL = ReadOptions()
_MEETING = ["sender", "receiver", "start", "end"]
# Weights with such a name measure each row's own length, so they add up over spells.
_DURATION = re.compile(r"duration|length|second|minute|hour|^(?:secs?|mins?|hrs?|days)$")


def timed_edges(
    source: Source,
    panel: Panel,
    between: Sequence[Names],
    time: Name,
    until: Name | None = None,
    weight: Name | None = None,
    symmetric: bool = True,
    options: ReadOptions = _USUAL,
) -> pd.DataFrame:
    """The columns row, receiver, sender and weight, each edge once. See `read_contacts`."""
    check_panel(panel)
    if isinstance(between, str | set) or len(between) != 2:
        raise ValueError(f"between={between!r} must name two columns of ids, such as ('a', 'b').")
    first, second = (as_names("between", each) for each in between)
    wanted = (*first, *second, time, *(name for name in (until, weight) if name is not None))
    table, _ = load_tables(source, None, wanted, first, options)
    # The two ids may share a column, such as the household.
    table.locate_each([*dict.fromkeys(first + second), *wanted[len(first + second) :]])
    axis = TimeAxis(panel.times, panel._clock)
    spans = read_spans(table, time, until, axis)
    lasts = spans.lasts
    if axis.dated:  # What ends at noon is over by the step from noon.
        lasts = np.where(spans.ends_on_day, lasts, np.maximum(spans.starts, lasts - INSTANT))
    firsts, lasts = axis.containing(spans.starts), axis.containing(lasts)
    inside = (lasts >= 0) & (firsts < len(panel.times))
    axis.check_inside(table, inside, "contacts")
    table.doubt(
        inside & np.isinf(spans.ends),
        f"column {until!r} is empty, so the contact lasts to the end of the panel. For a single "
        "meeting, repeat its time there.",
    )
    table = table.only(np.flatnonzero(inside))
    contacts = pd.DataFrame(
        {
            "sender": find_individuals(panel.individuals, table, first),
            "receiver": find_individuals(panel.individuals, table, second),
            "start": spans.starts[inside],
            "end": spans.ends[inside],
            "next_day": (spans.ends + spans.ends_on_day)[inside],
            "first": np.maximum(firsts[inside], 0),
            "last": np.minimum(lasts[inside], len(panel.times) - 1),
            "weight": 1.0 if weight is None else _weights(table, weight),
        }
    )
    is_alone = (contacts["sender"] == contacts["receiver"]).to_numpy()
    if is_alone.all():
        raise ValueError(f"between={between!r} gives one id twice in every row. Name two.")
    table.doubt(is_alone, "a contact with oneself has no effect. Check the ids.")
    are_spells = until is not None and not (
        weight is not None and _DURATION.search(fold(table.column(weight).name))
    )
    return _by_step(_as_meetings(contacts[~is_alone], symmetric, are_spells), options.max_cells)


def _weights(table: Table, name: Name) -> np.ndarray:
    column = table.column(name)
    weights = parse_numbers(column)
    column.reject(
        ~(np.isfinite(weights) & (weights >= 0)),
        "is not a weight. Give every contact a finite number, at least 0.",
    )
    return weights[column.codes]


def _as_meetings(contacts: pd.DataFrame, symmetric: bool, are_spells: bool) -> pd.DataFrame:
    """With the whole meeting's start and end, the `side` that recorded it, and which `repeat`."""
    repeat = contacts.groupby(_MEETING, sort=False).cumcount()
    contacts = contacts.assign(repeat=repeat, side=contacts["sender"] < contacts["receiver"])
    if symmetric:
        ends = contacts[["sender", "receiver"]].to_numpy()
        contacts = contacts.assign(sender=ends.min(axis=1), receiver=ends.max(axis=1))
    return _joined(contacts) if are_spells else contacts


def _joined(contacts: pd.DataFrame) -> pd.DataFrame:
    """Spells of a pair get one start and end if one begins as another ends, or the day after."""
    spells = contacts.assign(number=range(len(contacts)), lasts=contacts["end"] > contacts["start"])
    pair = ["sender", "receiver", "repeat"]
    links = pd.concat(
        spells.merge(spells, left_on=[*pair, ending], right_on=[*pair, "start"])
        for ending in ("end", "next_day")
    )
    # Meetings on single days are separate, whichever days they are on.
    links = links[links["lasts_x"] | links["lasts_y"]]
    graph = coo_array(
        (np.ones(len(links)), (links["number_x"], links["number_y"])), (len(spells),) * 2
    )
    by_meeting = contacts.groupby(connected_components(graph, directed=False)[1])
    starts, ends = by_meeting["start"].transform("min"), by_meeting["end"].transform("max")
    return contacts.assign(start=starts, end=ends)


def _by_step(contacts: pd.DataFrame, max_cells: int) -> pd.DataFrame:
    firsts, lasts = contacts["first"].to_numpy(), contacts["last"].to_numpy()
    if (count := (lasts - firsts + 1).sum()) > max_cells:
        raise ValueError(
            f"The contacts cover {count:,} steps in all, more than max_cells={max_cells:,}. Look "
            "for a mistyped end, use a longer step, or raise max_cells."
        )
    which, rows = expand(firsts, lasts)
    edges = contacts.iloc[which].assign(row=rows)
    # The spells of one meeting count once, and so does a meeting that both sides recorded.
    for keys, way in (["side", "repeat"], "max"), (["side"], "sum"), ([], "max"):
        by_meeting = edges.groupby(["row", *_MEETING, *keys], as_index=False, sort=False)
        edges = by_meeting["weight"].agg(way)
    return edges.groupby(["row", "receiver", "sender"], as_index=False)["weight"].sum()
