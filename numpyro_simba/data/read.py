"""The reader: from one or two tables to a panel."""

from collections.abc import Mapping, Sequence
from numbers import Real
from typing import Any, Literal, cast

import numpy as np

from numpyro_simba.data.cells import place_events, place_results
from numpyro_simba.data.covariates import add_constant_columns, roster_covariates
from numpyro_simba.data.dates import ORDERS
from numpyro_simba.data.grid import Grid, Moment, Step, build_grid
from numpyro_simba.data.individuals import build_population
from numpyro_simba.data.panel import Panel
from numpyro_simba.data.sources import Source, load_tables
from numpyro_simba.data.table import Column, listing
from numpyro_simba.data.times import parse_times
from numpyro_simba.data.values import check_states, parse_channels, state_index


def read_panel(
    source: Source,
    *,
    individual: str,
    time: str,
    value: str | Sequence[str] | None = None,
    event: str | None = None,
    individuals: Source | None = None,
    step: Step | None = None,
    start: Moment | None = None,
    end: Moment | None = None,
    codes: Mapping[Any, Any] | None = None,
    states: Sequence[str] | None = None,
    date_order: Literal["dmy", "mdy", "ymd"] | None = None,
    decimal: Literal[".", ","] | None = None,
    encoding: str | None = None,
    sheet: str | int | None = None,
    max_times: int = 10_000,
    max_cells: int = 100_000_000,
) -> Panel:
    """Read a table with one row per test, or a line list with one row per case.

    Args:
        source: A CSV, TSV, xlsx or Parquet file, or a data frame.
        individual: The column of ids, in both tables.
        time: The column of numbers or dates.
        value: The column of results, or one for each channel.
        event: In place of `value`, for a line list: the state reported at each row's time.
            Every other cell is -1, "not reported". Needs `states` and `step`.
        individuals: A file or data frame with one row per individual, tested or not. It sets
            the panel's order and gives covariates. Without it the ids are sorted.
        step: The spacing of an even grid; each time goes to the nearest point. For dates, a
            number of days or a length such as "12h". Without it the times are kept as they are.
        start: The first time of the panel; by default the earliest in the table.
        end: The last time of the panel; by default the latest in the table.
        codes: From a cell to a number, a state's name or None (not tested). It adds to and
            overrides the usual words. May also be one such mapping per value column.
        states: The model's state names, in order. A name is read as its index.
        date_order: The order of day, month and year, where the dates do not show it.
        decimal: The decimal mark, where the numbers do not show it.
        encoding: The encoding of text files that have no byte-order mark.
        sheet: The name or zero-based position of the sheet of `source` that holds the results.
        max_times: The most times that `step` may produce. It catches a mistyped year.
        max_cells: The most times x individuals x channels to allocate.

    Raises:
        ValueError: For a cell that is unknown, ambiguous or in conflict with another, naming
            its rows; and for an option that does not fit the table.
    """
    channels = _value_columns(value, event, step, codes)
    state_names = check_states(states)
    _check_choice("date_order", date_order, ORDERS)
    _check_choice("decimal", decimal, (".", ","))
    _check_limit("max_times", max_times)
    _check_limit("max_cells", max_cells)

    wanted = (individual, time, *channels)
    table, roster = load_tables(source, individuals, wanted, encoding=encoding, sheet=sheet)
    used = {table.locate(name) for name in wanted}
    if len(used) < len(wanted):
        raise ValueError(
            f"individual, time and value name one column twice: {listing(wanted, 30)}. "
            "Give each its own."
        )
    roster_ids = None if roster is None else roster.column(individual)
    population = build_population(table.column(individual), roster_ids)
    time_column = table.column(time)
    times = parse_times(time_column, date_order, decimal)
    row_times = times.to_numpy()[time_column.codes]
    grid = build_grid(
        time_column,
        times,
        step=step,
        start=start,
        end=end,
        date_order=date_order,
        max_times=max_times,
    )
    _check_size(len(grid.times), len(population.labels), max(len(channels), 1), max_cells)

    if event is not None:
        state = state_index(event, state_names, "event")
        observations = place_events(time_column, state, row_times, grid, population)
    else:
        columns = {channel: table.column(channel) for channel in channels}
        values = parse_channels(columns, codes, state_names, decimal)
        _check_timed(time_column, grid, values, ids_are_checked=roster is not None)
        layers = [
            place_results(column, column_values, row_times, grid, population)
            for column, column_values in zip(columns.values(), values, strict=True)
        ]
        observations = layers[0] if len(layers) == 1 else np.stack(layers, axis=-1)

    listed = {}
    if roster is not None and population.roster_owners is not None:
        id_position = roster.locate(individual)
        listed = roster_covariates(roster, id_position, population.roster_owners, decimal)
    covariates = add_constant_columns(listed, table, used, population, decimal)
    return Panel(
        observations=observations,
        individuals=population.labels.rename(individual),
        times=grid.times.rename(time),
        channels=channels if event is None else (event,),
        dt=grid.dt,
        covariates=covariates.rename_axis(individual),
    )


def _value_columns(
    value: str | Sequence[str] | None, event: str | None, step: Step | None, codes: Mapping | None
) -> tuple[str, ...]:
    if event is not None:
        if value is not None or codes is not None:
            raise ValueError(
                f"event={event!r} reads a line list, which has no column of results. "
                "Leave out event=, or value= and codes=."
            )
        if step is None:
            raise ValueError(
                f"event={event!r} needs step=, such as step=1, because the times with no report "
                "carry information too."
            )
        return ()
    channels = () if value is None else tuple(value) if np.ndim(value) else (value,)
    if not channels:
        raise ValueError(
            f"value={value!r} names no column. Pass the column of results, or event= for a line "
            "list."
        )
    return cast(tuple[str, ...], channels)


def _check_choice(name: str, choice: str | None, choices: tuple[str, ...]) -> None:
    if choice is not None and choice not in choices:
        raise ValueError(f"{name}={choice!r} is not known. Use one of {listing(choices)}.")


def _check_limit(name: str, limit: int) -> None:
    if not (isinstance(limit, Real) and limit >= 1):
        raise ValueError(f"{name}={limit!r} must be a number, at least 1.")


def _check_size(num_times: int, num_individuals: int, num_channels: int, max_cells: int) -> None:
    size = num_times * num_individuals * num_channels
    if size > max_cells:
        raise ValueError(
            f"{num_times:,} times x {num_individuals:,} individuals x {num_channels} channels is "
            f"{size:,} cells, more than max_cells={max_cells:,}. Look for a mistyped time, use a "
            "longer step=, or raise max_cells."
        )


def _check_timed(
    column: Column, grid: Grid, values: list[np.ndarray], *, ids_are_checked: bool
) -> None:
    untimed = grid.slots < 0
    # A missed visit is harmless, but with no list of ids a footnote would pass for a person.
    if ids_are_checked:
        untimed &= ~np.isnan(values).all(axis=0)
    if untimed.any():
        raise ValueError(
            f"{column.table.rows(np.flatnonzero(untimed))}: column {column.name!r} has no time. "
            "Fill it in, or delete the row. List those never tested in individuals=."
        )
