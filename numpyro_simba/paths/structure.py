"""List a population's spans, links and results for the loops. It is done once, with NumPy."""

from collections.abc import Sequence

import numpy as np
from jaxtyping import Bool, Int

from numpyro_simba.hmm.mixing.contacts import Contacts, Links
from numpyro_simba.hmm.mixing.neighbours import Adjacency
from numpyro_simba.paths.population import Grid
from numpyro_simba.paths.tables import Structure

Spans = tuple[Int[np.ndarray, " spans"], ...]
# Those whose likelihood depends on an age: their columns, rows and clocks.
Results = Int[np.ndarray, "3 results"]


def spans_of(grid: Grid, shape: tuple[int, ...]) -> Spans:
    """Their columns, first rows and ends, in that order."""
    if grid.present is None:
        return np.arange(shape[0]), np.zeros(shape[0], int), np.full(shape[0], shape[1])
    there, goes_on = grid.present.T, np.pad(grid.continuing.T, ((0, 0), (1, 1)))
    column, first = np.nonzero(there & ~goes_on[:, :-1])
    return column, first, np.nonzero(there & ~goes_on[:, 1:])[1] + 1


def structure_of(
    spans: Spans,
    contacts: Sequence[Contacts],
    groups: Int[np.ndarray, " columns"] | None,
    results: Results,
    num_times: int,
) -> tuple[Structure, Int[np.ndarray, " results"]]:
    """With the order in which it lists the results. `groups` are those of the introductions."""
    column, first, _ = spans
    firsts = np.cumsum([0, *(each.num_cells for each in contacts)])
    sent, sends = _by_span([each.sends for each in contacts], firsts, spans, num_times)
    felt, feels = _by_span([each.feels for each in contacts], firsts, spans, num_times)
    group = np.full(len(column), -1) if groups is None else groups[column]
    members = Adjacency.of(group[group >= 0])
    places = results[0] * num_times + results[1]
    owners = np.searchsorted(column * num_times + first, places, side="right") - 1
    seen = Adjacency.of(owners, len(column))
    arrays = (
        np.stack([*spans, group, seen.starts[:-1], seen.starts[1:]], axis=1),
        np.concatenate([sent, felt]),
        sends,
        feels + len(sent),
        *members,
        results[1:, seen.edges].T,
    )
    return Structure._make(np.ascontiguousarray(each, np.int32) for each in arrays), seen.edges


def _by_span(
    every: Sequence[Links], first_cells: Int[np.ndarray, " pressures"], spans: Spans, num_times: int
) -> tuple[Int[np.ndarray, "links fields"], Int[np.ndarray, "spans pressures_and_one"]]:
    """Links cut at the ends of the spans and at the last step, by span and then by pressure."""
    (column, first, end), count = spans, len(every)
    owners, records = [np.zeros(0, int)], [np.zeros((0, 4), np.int32)]
    for r, links in enumerate(every):
        offset = links.who.astype(np.int64) * num_times
        low = np.searchsorted(column * num_times + end, offset + links.first, side="right")
        high = np.searchsorted(column * num_times + first, offset + links.end)
        link = np.repeat(np.arange(len(low)), high - low)
        span = np.arange(len(link)) - np.repeat(np.cumsum(high - low) - high, high - low)
        fields = (
            first_cells[r] + links.cell[link],
            np.maximum(links.first[link], first[span]),
            np.minimum(links.end[link], np.minimum(end[span], num_times - 1)),
            links.weight[link],
        )
        owners.append(span * count + r)
        records.append(np.stack(fields, axis=1, dtype=np.int32))
    listed = Adjacency.of(np.concatenate(owners), len(column) * count)
    starts = listed.starts[np.arange(len(column))[:, None] * count + np.arange(count + 1)]
    return np.concatenate(records)[listed.edges], starts


def results_of(
    observed: Sequence[Bool[np.ndarray, "times columns"]], clocks: Sequence[int]
) -> Results:
    """For each emission that depends on an age in turn, the cells in which it has a result."""
    found = [np.zeros((3, 0), int)]
    for cells, clock in zip(observed, clocks, strict=True):
        rows, columns = np.nonzero(cells)
        found.append(np.stack([columns, rows, np.full_like(rows, clock)]))
    return np.concatenate(found, axis=1)
