"""The reader: from one or two tables to a panel."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any, Literal

import numpy as np
import pandas as pd

from numpyro_simba.data.assembly import time_axis
from numpyro_simba.data.assembly.covariates import (
    add_constant_columns,
    carry_forward,
    covariate_frame,
    roster_covariates,
)
from numpyro_simba.data.assembly.individuals import list_individuals
from numpyro_simba.data.assembly.observations import (
    Repeats,
    censor,
    check_repeats,
    check_timed,
    place_events,
    place_results,
    read_follow_up,
    without_forms,
)
from numpyro_simba.data.assembly.records import Event, TableForm, Wide
from numpyro_simba.data.assembly.time_axis import Moment, Placement, Step, TimeAxis
from numpyro_simba.data.files.loading import DateOrder, ReadOptions, Source, load_tables
from numpyro_simba.data.files.table import Name, Names, as_names
from numpyro_simba.data.panel import Panel
from numpyro_simba.data.parsing.times import parse_times
from numpyro_simba.data.parsing.values import (
    UNREPORTED,
    Censored,
    check_censored,
    check_states,
    parse_channels,
)


def read_panel(
    source: Source,
    *,
    individual: Names,
    time: Name,
    value: Names | None = None,
    event: Event | None = None,
    until: str | None = None,
    repeats: Repeats | None = None,
    wide: Wide = False,
    individuals: Source | None = None,
    varying: Names | None = None,
    step: Step | None = None,
    start: Moment | None = None,
    end: Moment | None = None,
    codes: Mapping[Any, Any] | None = None,
    censored: Censored | None = None,
    states: Sequence[str] | None = None,
    date_order: DateOrder | None = None,
    decimal: Literal[".", ","] | None = None,
    encoding: str | None = None,
    sheet: str | int | None = None,
    max_times: int = 10_000,
    max_cells: int = 100_000_000,
) -> Panel:
    """Read a table with one row per test, or a line list with one row per case.

    Args:
        source: A CSV, TSV, xlsx, Parquet, Feather or Stata file, compressed or not, or a data
            frame.
        individual: The column of ids, in both tables, or several that together make an id. All the
            columns may instead be given by position, from 0, as for a file with no header.
        time: The column of numbers or dates.
        value: The column of results, or one for each channel.
        event: In place of `value`, for a line list: the state reported at each row's time, or
            `{column: state}` for several columns of times; `time` then only names the axis. Every
            other cell is -1, "not reported". Needs `states` and `step`. A column that dates a
            test result maps to `{channel: result}`, as in `{"first_positive": {"pcr": 1}}`.
        until: For a line list, the column of times at which follow-up ended, in either table.
            An individual's later rows are NaN. An empty cell means followed to the end.
        repeats: What several results in one step become: "any" (positive if any is), "all",
            "last" or "mean"; or one of these for each column. Without it they must agree.
        wide: For a table with a row for each individual and a column for each visit: True to find
            those columns by their headers, or a list of them, or a mapping from each to its time.
            `time` and `value` then name the panel's axes, or the stems of headers such as pcr_1.
        individuals: A file or data frame with one row per individual, tested or not. It sets
            the panel's order and gives covariates. Without it the ids are sorted.
        varying: The covariates that change over time, for `Panel.varying`. Each record holds until
            the next, and an individual's first also holds before it.
        step: The spacing of an even grid; each time goes to the nearest point. For dates, a
            number of days or a length such as "12h". Without it the times are kept as they are.
        start: The first time of the panel; by default the earliest in the table.
        end: The last time of the panel; by default the latest in the table.
        codes: From a cell to a number, a state's name or None (not tested). It adds to and
            overrides the usual words. May also be one such mapping per value column.
        censored: What "<0.5" and ">250" become: "limit", "half" (half a lower limit, and an upper
            limit itself), "missing" or a number; or a pair of these, for below and above.
        states: The model's state names, in order. A name is read as its index.
        date_order: The order of day, month and year, where the dates do not show it. "yw" and
            "ym" read times such as 202052 as a year and a week, or a year and a month.
        decimal: The decimal mark, where the numbers do not show it.
        encoding: The encoding of text files that have no byte-order mark.
        sheet: The name or zero-based position of the sheet of `source` that holds the results.
        max_times: The most times that `step` may produce. It catches a mistyped year.
        max_cells: The most times x individuals x channels to allocate.

    Raises:
        ValueError: For a cell that is unknown, ambiguous or in conflict with another, naming
            its rows; and for an option that does not fit the table.
    """
    ids = as_names("individual", individual)
    changing = as_names("varying", varying, may_be_empty=True)
    state_names = check_states(states)
    form = TableForm(time, value, wide, event, state_names)
    channels = form.channels
    if event is not None:
        _check_line_list(step, channels, codes=codes, censored=censored, repeats=repeats)
    elif until is not None:
        raise ValueError(
            f"until={until!r} ends the follow-up in a line list, so it needs event=. Times with "
            "no test are NaN already. For those who leave, use read_stays."
        )
    limits, rules = check_censored(censored), check_repeats(repeats, channels)
    options = ReadOptions(date_order, decimal, encoding, sheet, max_cells, max_times)

    table, roster = load_tables(source, individuals, (*ids, *form.columns), ids, options)
    table.locate_each((*ids, *form.columns))
    labels, owners, listed = list_individuals(table, roster, ids)
    from_roster = [name for name in changing if roster and roster.has(name) and not table.has(name)]
    from_table = [name for name in changing if name not in from_roster]
    long, used = form.records(table, ids, from_table)

    time_column = without_forms(long.column(time), [long.column(name) for name in channels])
    times = parse_times(time_column, (start, end), is_steady=time_axis.is_short(step))
    # The order that one table's dates show says nothing about the other's.
    table, long = (replace(each, date_order=times.order) for each in (table, long))
    # Only the table of individuals says how long those with no event were followed.
    both = (roster, listed), (table, owners)
    ends = [] if until is None else read_follow_up(until, both, times.clock)
    followed = [each.times.values for each in ends]
    grid, dt, slots = time_axis.place_times(time_column, times, step, max_times, followed)
    row_times = times.values.to_numpy()[time_column.codes]
    placed = Placement(grid, labels, row_times, slots, np.resize(owners, len(slots)))
    reported = "/".join(dict.fromkeys(state_names[state] for state in form.reports.values()))
    reports = [reported] if form.reports else []
    options.check_size(*placed.shape, len(reports) + len(channels) + len(changing))

    layers = [place_events(table, form.reports, placed)] if reports else []
    if channels:
        columns = {channel: long.column(channel) for channel in channels}
        averaged = [channel for channel, rule in rules.items() if rule == "mean"]
        values = parse_channels(columns, codes, () if reports else state_names, limits, averaged)
        check_timed(time_column, values, placed, bool(roster) or long.under is not None)
        layers += [
            place_results(column, column_values, placed, rules.get(channel))
            for (channel, column), column_values in zip(columns.items(), values, strict=True)
        ]
    observations = layers[0] if len(layers) == 1 else np.stack(layers, axis=-1)
    blank = (UNREPORTED,) * len(reports) + (np.nan,) * len(channels)
    for each in ends:
        censor(observations, blank, each, placed)

    over_time = {name: carry_forward(long.column(name), placed) for name in from_table}
    covariates = {}
    if roster is not None:
        if from_roster:  # It has a row for each of an individual's records.
            axis = TimeAxis(grid, times.clock)
            moments = time_axis.read_spans(roster, time, None, axis, may_be_untimed=True).starts
            records = Placement(grid, labels, moments, axis.nearest(moments), listed)
            over_time |= {name: carry_forward(roster.column(name), records) for name in from_roster}
        skipped = [*(ids if len(ids) == 1 else ()), *from_roster, *([time] if from_roster else [])]
        covariates = roster_covariates(roster, roster.locate_each(skipped), listed)
    elif len(ids) > 1:  # Each part of the id is a covariate too, such as the household.
        used -= table.locate_each(ids)
    covariates = add_constant_columns(covariates, table, used, owners, varying is None)
    kinds = [times.values, *covariates.values(), *over_time.values()]
    if date_order is not None and not any(map(pd.api.types.is_datetime64_any_dtype, kinds)):
        raise ValueError(
            f"date_order={date_order!r} needs dates, but column {time_column.name!r} of "
            f"{table.origin} holds numbers. Leave it out, or format the column as dates."
        )
    return Panel(
        observations=observations,
        individuals=labels,
        times=grid.rename(time),
        channels=(*reports, *channels),
        dt=dt,
        covariates=covariate_frame(covariates, labels),
        varying={name: over_time[name] for name in changing},
        _blank=blank,
        _clock=times.clock,
    )


def _check_line_list(step: Step | None, channels: Sequence[str], **for_results: object) -> None:
    if step is None:
        raise ValueError(
            "event= needs step=, such as step=1, because the times with no report carry "
            "information too."
        )
    for name, option in for_results.items():
        if option is not None and not channels:
            raise ValueError(
                f"event= reads a line list, which has no column of results for {name}={option!r}. "
                f"Leave out event= or {name}=."
            )
