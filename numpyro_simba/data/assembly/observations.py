"""The cells of the (times, individuals) array, from test results and from line lists."""

import re
from collections.abc import Hashable, Mapping, Sequence
from dataclasses import replace
from datetime import tzinfo
from itertools import combinations
from typing import Literal, NamedTuple, TypeAlias, get_args

import numpy as np
import pandas as pd

from numpyro_simba._reporting import warn
from numpyro_simba.data.assembly.time_axis import Placement, TimeAxis
from numpyro_simba.data.files.table import Column, Table, fold, listing
from numpyro_simba.data.parsing.times import Times, parse_times
from numpyro_simba.data.parsing.values import UNREPORTED

RepeatRule: TypeAlias = Literal["any", "all", "last", "mean"]
Repeats: TypeAlias = RepeatRule | Mapping[str, RepeatRule]

_REDUCTIONS = {"any": "max", "all": "min", "last": "last", "mean": "mean"}
_FORM = re.compile(
    r"(?:enroll?ment|screening|baseline|consent|demographics?|registration|randomi[sz]ation)"
    r"|[^\W\d]+_arm_\d+"
)


def check_repeats(repeats: Repeats | None, channels: Sequence[str]) -> dict[str, RepeatRule]:
    """The rule of each channel that has one."""
    if repeats is None:
        return {}
    rules = dict(repeats) if isinstance(repeats, Mapping) else dict.fromkeys(channels, repeats)
    choices = get_args(RepeatRule)
    if not set(rules) <= set(channels) or any(rule not in choices for rule in rules.values()):
        raise ValueError(
            f"repeats={repeats!r} is not known. Use one of {listing(choices)}, or map some of the "
            f"columns {listing(channels)} to one each."
        )
    return rules


def place_results(
    column: Column, values: np.ndarray, placed: Placement, rule: RepeatRule | None
) -> np.ndarray:
    """One channel of a long table. Without a rule, repeats count once and must agree."""
    rows = np.flatnonzero(~np.isnan(values))
    if not rows.size:
        warn(
            f"Column {column.name!r} of {column.table.origin} has no results, so nobody counts as "
            "tested. Check that it is the right column."
        )
    cells = np.ravel_multi_index((placed.slots[rows], placed.owners[rows]), placed.shape)
    values, moments = values[rows], placed.moments[rows]
    observations = np.full(placed.shape, np.nan)
    if rule in ("any", "all"):
        column.reject(
            np.isin(np.arange(len(column.cells)), column.codes[rows[~np.isin(values, (0, 1))]]),
            f"is neither positive nor negative, as repeats={rule!r} needs. Use 'last' or 'mean', "
            "or give each column its own rule, as in repeats={'pcr': 'any', 'ct': 'mean'}.",
        )
    if rule is not None:
        # Of results with the same time, the lowest in the table is last.
        order = np.argsort(moments, kind="stable")
        settled = pd.Series(values[order]).groupby(cells[order]).agg(_REDUCTIONS[rule])
        observations.flat[settled.index] = settled.to_numpy()
        return observations
    observations.flat[cells] = values

    def describe(cell: int) -> str:
        sharing = rows[cells == cell]
        slot, owner = divmod(cell, placed.shape[1])
        return (
            f"{column.table.rows(sharing)}: individual {listing([placed.individuals[owner]])} has "
            f"{listing([column.cells[code] for code in column.codes[sharing]])} in column "
            f"{column.name!r} at time {placed.times[slot]}"
        )

    conflicts = pd.unique(cells[observations.flat[cells] != values])
    if conflicts.size:
        merged = len(pd.unique(moments[cells == conflicts[0]])) > 1
        remedy = "The step brought them together: shorten it, or keep one" if merged else "Keep one"
        raise ValueError(
            f"{describe(conflicts[0])}, which conflict. {remedy} of them, or settle them "
            f"with repeats='any', 'all', 'last' or 'mean'. Conflicts in this column: "
            f"{conflicts.size}."
        )
    repeated = pd.Index(cells).duplicated(keep=False)
    tests = pd.DataFrame({"cell": cells[repeated], "time": moments[repeated]})
    distinct = tests.drop_duplicates()["cell"]
    absorbed = distinct[distinct.duplicated()]
    if len(absorbed):
        warn(
            f"{describe(absorbed.iloc[0])}. The step brought them together, so they count once. "
            "Shorten it to keep them apart, or confirm it with repeats=. Results merged in this "
            f"column: {len(absorbed)}."
        )
    return observations


def without_forms(times: Column, results: Sequence[Column]) -> Column:
    """A named visit, such as enrolment_arm_1, has no time if it has no result."""
    named = [
        at for at, x in enumerate(times.cells) if isinstance(x, str) and _FORM.fullmatch(fold(x))
    ]
    if not (named and results):
        return times
    forms = set(named) - set(times.codes[np.any([x.filled[x.codes] for x in results], axis=0)])
    return replace(times, cells=["" if at in forms else x for at, x in enumerate(times.cells)])


def check_timed(
    times: Column, values: list[np.ndarray], placed: Placement, are_people: bool
) -> None:
    """A missed visit or an enrolment form is harmless, but a footnote is not a person.

    Unless all rows `are_people`, a person has a dated row, or more in a row than an id.
    """
    is_timed = placed.slots >= 0
    is_person = are_people | np.isin(placed.owners, placed.owners[is_timed])
    if not is_person.all():
        rest = times.table.only(np.flatnonzero(~is_person))
        columns = map(rest.column_at, range(rest.frame.shape[1]))
        is_person[~is_person] = np.sum([each.filled[each.codes] for each in columns], axis=0) > 1
    times.table.reject(
        ~is_timed & ~(np.isnan(values).all(axis=0) & is_person),
        f"column {times.name!r} has no time. Fill it in, or delete the row. List those never "
        "tested in individuals=.",
    )


def have_results(observations: np.ndarray, blank: Sequence[float]) -> np.ndarray:
    """By time and individual, whether any channel holds more than a table without that row."""
    cells = np.atleast_3d(observations)
    return (~np.isnan(cells) & (cells != np.array(blank))).any(axis=-1)


def _own_rows(column: Column, moments: np.ndarray, owners: np.ndarray, size: int) -> np.ndarray:
    """For each individual, the row that gives their one time in this column, or -1."""
    timed = pd.DataFrame({"owner": owners, "time": moments}).dropna().drop_duplicates()
    if len(repeated := timed["owner"][timed["owner"].duplicated()]):
        rows = timed.index[timed["owner"] == repeated.iloc[0]].to_numpy()
        raise ValueError(
            f"{column.table.rows(rows)}: one individual has "
            f"{listing([column.cells[code] for code in column.codes[rows]])} in column "
            f"{column.name!r}, but a line list has one event each. Keep one row, or add a column "
            "of states and pass it as value= in place of event=."
        )
    rows = np.full(size, -1)
    rows[timed["owner"]] = timed.index
    return rows


def place_events(table: Table, reports: Mapping[Hashable, int], placed: Placement) -> np.ndarray:
    """The state's index at each event, and "not reported" everywhere else.

    `reports` has the state of each column of `table`, and `placed` begins with their rows in turn.
    """
    observations, count, dated = np.full(placed.shape, UNREPORTED), len(table.frame), []
    for at, (name, state) in enumerate(reports.items()):
        own, column = slice(at * count, (at + 1) * count), table.column(name)
        rows = _own_rows(column, placed.moments[own], placed.owners[own], placed.shape[1])
        event = _Dated(column, state, rows, placed.slots[own][rows])
        who = np.flatnonzero(rows >= 0)
        observations[event.slots[who], who] = state
        dated.append(event)
    for first, second in combinations(dated, 2):
        _check_sequence(first, second, placed.times, placed.individuals)
    return observations


class _Dated(NamedTuple):
    """One column of events: each individual's row in the table, or -1, and then in the panel."""

    column: Column
    state: int
    rows: np.ndarray
    slots: np.ndarray

    def quote(self, who: int) -> str:
        cell = self.column.cells[self.column.codes[self.rows[who]]]
        return f"{self.column.name!r} ({cell})"


def _check_sequence(first: _Dated, second: _Dated, times: pd.Index, labels: pd.Index) -> None:
    both = np.flatnonzero((first.rows >= 0) & (second.rows >= 0))
    gaps = second.slots[both] - first.slots[both]
    # `event` lists them against the order of the states: by chance, or for a return as in SIS?
    if first.state >= second.state and (gaps < 0).sum() >= (gaps > 0).sum():
        first, second, gaps = second, first, -gaps

    def place(who: np.ndarray) -> str:
        rows = np.unique([first.rows[who], second.rows[who]])
        return f"{first.column.table.rows(rows)}: individual {listing([labels[who[0]]])} has"

    if (who := both[gaps == 0]).size:
        raise ValueError(
            f"{place(who)} {first.quote(who[0])} and {second.quote(who[0])} on the same row of "
            f"the panel, at time {times[first.slots[who[0]]]}, but a row holds one state. Use a "
            "shorter step, or move or empty one of them."
        )
    if (who := both[gaps < 0]).size:
        raise ValueError(
            f"{place(who)} {second.quote(who[0])} before {first.quote(who[0])}, which is an "
            "impossible order. Correct one of them. If either may come first, write a row for "
            "each event, and read its state with value=."
        )


class FollowUp(NamedTuple):
    """A column of last times, and the individual of each of its rows."""

    column: Column
    times: Times
    owners: np.ndarray


def read_follow_up(
    until: Hashable, tables: Sequence[tuple[Table | None, np.ndarray]], clock: tzinfo | None
) -> list[FollowUp]:
    """From those of the tables, each with its rows' individuals, that have the column."""
    given = [(table, owners) for table, owners in tables if table is not None]
    found = [(table, owners) for table, owners in given if table.has(until)] or given[-1:]
    return [
        FollowUp(column, parse_times(column, clock=clock, may_be_endless=True), owners)
        for table, owners in found
        if (column := table.column(until)).filled.any()
    ]


def censor(
    observations: np.ndarray, blank: Sequence[float], end: FollowUp, placed: Placement
) -> None:
    """Set each individual's rows after their last to NaN. They may hold each channel's `blank`."""
    column, axis, labels = end.column, TimeAxis(placed.times), placed.individuals
    moments = axis.last_moments(column, end.times)[column.codes]
    rows = _own_rows(column, moments, end.owners, len(labels))
    lasts = np.where(rows < 0, np.inf, moments[rows])
    last_rows = np.where(lasts < axis.points[0], -1, axis.nearest(lasts))
    after = np.arange(len(observations))[:, None] > last_rows
    if len(late := np.argwhere(after & have_results(observations, blank))):
        slot, who = late[0]
        raise ValueError(
            f"{column.table.rows(np.unique(rows[late[:, 1]]))}: individual "
            f"{listing([labels[who]])} has an event at time {axis.labels[slot]}, after their "
            f"follow-up ends in column {column.name!r} ({column.cells[column.codes[rows[who]]]}). "
            "Correct one of them, or empty the event."
        )
    observations[after] = np.nan
