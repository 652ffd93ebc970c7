"""All that the sampler's loops know of a model: which moves there are, who meets whom, and numbers.

A *span* is one individual's unbroken presence: the rows from `first` up to `end` of one column of
the paths. Each span starts afresh, so the loops treat it as an individual. Step t leads from row t
to row t + 1. A *clock* is a set of states in which a profile or an emission reads the age.
"""

from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Bool, Float, Int

from numpyro_simba._tracing.records import record, static

# A table is known by its kind, as listed in the records below, and by the indices of its owner.
Key = tuple[str, int] | tuple[str, int, int]
Numbers = dict[Key, Float[Any, "#columns #rows"]]
# A `Form` as the records with which the loops' `Model` begins, and the places of their tables.
Catalogue = tuple[Any, np.ndarray]

# The number of a table that the model lacks. It reads as 0.
NONE = 0
# The hazard of a move whose probability is 1.
CERTAIN = 1e12


def record_type(integers: str, floats: str = "", dtype: type = np.int64) -> np.dtype:
    fields = [(name, np.float64) for name in floats.split()]
    return np.dtype([*fields, *((name, dtype) for name in integers.split())], align=True)


SPAN = record_type("column first end group first_result end_result")
LINK = record_type("cell first end weight", dtype=np.int32)
RESULT = record_type("row clock")
CLOCK = record_type("is_stay is_left")
PLACE = record_type("start end stride length")

# These name the tables that belong to each record:
#   arrival         by span, the chance of starting in the state
#   goes_on, ends   by age, the log chance that a stay goes on, or ends with the move
#   first_age       the log law of the age with which a span starts
#   survival        by steps since the entry, the log chance that the stay lasts so long
#   ending          the same, times the chance that it then ends with the move
#   first_...       those two for someone who was in the stay when their span began
#   base, slope     by column and step: a move's hazard is base + the sum of slope * pressure
#   index_case      by column, the chance that an introduction is this move
#   weights         by link; send, by column and row; profile, by age
STATE = record_type(
    "first_move end_move first_term end_term is_source "
    "arrival goes_on first_age survival first_survival"
)
MOVE = record_type(
    "target is_entry starts_clock first_term end_term base ends ending first_ending index_case"
)
TERM = record_type("pressure slope")
PRESSURE = record_type("clock is_grouped weights send profile")


class Form(NamedTuple):
    """What is the same for any data and any parameters. States are hidden ones.

    Attributes:
        moves: (source, target), in order.
        sources: For each pressure, the states that send it.
        clocks: Sets of states.
        profiled: For each pressure, the clock of its profile, or -1.
    """

    declared_of: tuple[int, ...]
    moves: tuple[tuple[int, int], ...]
    stays: tuple[int, ...]
    sources: tuple[tuple[int, ...], ...]
    is_grouped: tuple[bool, ...]
    clocks: tuple[tuple[int, ...], ...]
    profiled: tuple[int, ...]
    num_cells: int
    num_groups: int

    def is_left(self, clock: tuple[int, ...]) -> bool:
        """Whether the age in it fails to follow from the row of entry alone."""
        can_leave = any(i in clock and j not in clock for i, j in self.moves)
        return can_leave or (self.num_groups > 0 and 0 in clock)


class Structure(NamedTuple):
    """Who is there, and who meets whom. The last axis of a list of records holds their fields.

    Attributes:
        sends: Span s sends pressure r along `links[sends[s, r] : sends[s, r + 1]]`.
        feels: Likewise, the cells in which it feels that pressure.
        members: The spans of introduction group g are those from `member_starts[g]` on.
        results: The observations whose likelihood depends on an age.
    """

    spans: Int[Any, "spans fields"]
    links: Int[Any, "links fields"]
    sends: Int[Any, "spans pressures_and_one"]
    feels: Int[Any, "spans pressures_and_one"]
    members: Int[Any, " members"]
    member_starts: Int[Any, " groups_and_one"]
    results: Int[Any, "results fields"]


@record
class Tabulated:
    """A model with its paths: their hidden states, and the age with which each span starts."""

    form: Form = static()
    structure: Structure
    numbers: Numbers
    states: Int[Any, "columns times"]
    first_ages: Int[Any, " spans"]


class Evidence(NamedTuple):
    """Log likelihoods, in single precision whatever the model's.

    Attributes:
        emissions: By state. If entries are reported, each state's for a row of entry follow.
        by_age: Of each result, less its `peaks`: the highest at any age.
    """

    emissions: Float[Any, "states columns times"]
    by_age: Float[Any, "results ages"]
    peaks: Float[Any, " results"]


def catalogue_of(form: Form, numbers: Numbers) -> Catalogue:
    """For tables laid end to end in the order of their keys, after a single 0."""
    keys, num_states = sorted(numbers), len(form.declared_of)
    number_of = {key: number for number, key in enumerate(keys, start=1)}
    slopes = [key for key in keys if key[0] == "slope"]
    source, target = np.reshape(form.moves, (-1, 2)).astype(int).T
    in_clock, is_source = (_membership(x, num_states) for x in (form.clocks, form.sources))
    of_terms = [key[1] for key in slopes]

    moves = _owners(MOVE, len(target), number_of)
    moves["target"] = target
    moves["is_entry"] = np.take(form.declared_of, source) != np.take(form.declared_of, target)
    moves["starts_clock"] = (in_clock[:, target] > in_clock[:, source]).any(axis=0)
    moves["first_term"], moves["end_term"] = _ranges(of_terms, len(moves))
    states = _owners(STATE, num_states, number_of)
    states["first_move"], states["end_move"] = _ranges(source, num_states)
    states["first_term"], states["end_term"] = _ranges(source[of_terms], num_states)
    pressures = _owners(PRESSURE, len(form.sources), number_of)
    pressures["clock"], pressures["is_grouped"] = form.profiled, form.is_grouped
    states["is_source"] = is_source[pressures["send"] != NONE].any(axis=0)
    terms = np.array([(key[-1], number_of[key]) for key in slopes], TERM)
    kinds = [(len(c) == 1 and c[0] in form.stays, form.is_left(c)) for c in form.clocks]

    num_columns, lengths = np.array([(1, 1), *(numbers[key].shape for key in keys)]).T
    places = np.zeros(len(lengths), PLACE)
    places["end"] = np.cumsum(num_columns * lengths)
    places["start"][1:] = places["end"][:-1]
    places["stride"], places["length"] = lengths * (num_columns > 1), lengths
    return (states, moves, terms, pressures, np.array(kinds, CLOCK), is_source, in_clock), places


def _owners(dtype: np.dtype, count: int, number_of: Mapping[Key, int]) -> np.ndarray:
    records = np.zeros(count, dtype)
    for key, number in number_of.items():
        if key[0] in (dtype.names or ()):
            records[key[0]][key[1]] = number
    return records


def _ranges(owners: np.ndarray | list[int], count: int) -> tuple[np.ndarray, np.ndarray]:
    """Where each owner's entries start and end, in a list that is in order of owner."""
    starts = np.searchsorted(owners, np.arange(count + 1))
    return starts[:-1], starts[1:]


def _membership(sets: tuple[tuple[int, ...], ...], count: int) -> Bool[np.ndarray, "sets states"]:
    return np.array([np.isin(np.arange(count), each) for each in sets], bool).reshape(-1, count)
