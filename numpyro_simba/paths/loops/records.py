"""What the loops are handed: the model, the paths, and room to work in."""

from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Bool, Float, Int

from numpyro_simba.paths.tables import record_type

Record = Any
Row = Float[np.ndarray, " times"]
ByCell = Float[np.ndarray, "cells times"]


class Values(NamedTuple):
    """Every table of numbers in one flat array, or the derivatives in them."""

    flat: Float[np.ndarray, " numbers"]
    places: np.ndarray


class Model(NamedTuple):
    """The `Catalogue` and the `Structure` of `paths/tables.py`, with the numbers."""

    states: np.ndarray
    moves: np.ndarray
    terms: np.ndarray
    pressures: np.ndarray
    clocks: np.ndarray
    is_source: Bool[np.ndarray, "pressures states"]
    in_clock: Bool[np.ndarray, "clocks states"]
    values: Values
    spans: np.ndarray
    links: np.ndarray
    sends: Int[np.ndarray, "spans pressures_and_one"]
    feels: Int[np.ndarray, "spans pressures_and_one"]
    members: Int[np.ndarray, " members"]
    member_starts: Int[np.ndarray, " groups_and_one"]


class Data(NamedTuple):
    """The `Evidence` of `paths/tables.py` and its `results`, and what to expect of each clock.

    Attributes:
        remaining: The chance of still being in a clock at each age. A guess, if it can be left.
        expected: Each profile times that.
        reach: The age from which a profile is negligible.
        highest: Its highest value, and 1 where there is none.
    """

    emissions: Float[np.ndarray, "states columns times"]
    by_age: Float[np.ndarray, "results ages"]
    peaks: Float[np.ndarray, " results"]
    results: np.ndarray
    remaining: Float[np.ndarray, "clocks times"]
    expected: Float[np.ndarray, "pressures times"]
    reach: Int[np.ndarray, " pressures"]
    highest: Float[np.ndarray, " pressures"]


class Paths(NamedTuple):
    """A path is a few *segments*, each in one state.

    Attributes:
        first_ages: The age with which a span starts in a stay. All later ages follow.
        ends: On the first row of each segment, the row after its last.
    """

    states: Int[np.ndarray, "columns times"]
    first_ages: Int[np.ndarray, " spans"]
    ends: Int[np.ndarray, "columns times"]


class Received(NamedTuple):
    """What is sent to each cell, or the derivatives in that.

    A cell is kept `by_row` only within its `rows`, since nobody reads the later ones. On earlier
    rows it is felt by one individual, who does not move and whose slopes do not change, so only
    their `sums` count. In an outbreak that covers nearly every row of a network's cells.
    """

    by_row: ByCell
    sums: Float[np.ndarray, " cells"]
    rows: Int[np.ndarray, "cells 2"]


class Cells(NamedTuple):
    """All that one individual needs to know of the others. See `augmentation.py`.

    Attributes:
        exposure: The hazard that those who feel it take from one unit of pressure, over their
            waits. A *quiet* cell, of which no rows are kept, has the same on each, in `sums`.
        hits: The moves that it caused. They lie within its `hit_rows`.
        waited: For each move, the share of its step that passed before it.
        cause: The term that caused it, or -1.
        release: For each introduction group, the first step on which its members follow rates.
        held: How many of them are in the first state at each step.
        leak: The pressure in a cell to which nobody sends. It is 0 once the paths are possible.
    """

    pressure: Received
    exposure: Received
    hits: Int[np.ndarray, "cells times"]
    hit_rows: Int[np.ndarray, "cells 2"]
    waited: Float[np.ndarray, "columns times"]
    cause: Int[np.ndarray, "columns times"]
    release: Int[np.ndarray, " groups"]
    held: Int[np.ndarray, "groups times"]
    leak: float


class Work(NamedTuple):
    """Rows for one individual. A loop may expect nothing of them that it has not just filled.

    Attributes:
        quantiles: Of the lengths of a path's segments in each state, with a `places` in each list.
    """

    hazards: Float[np.ndarray, "moves times"]
    sent: Row
    so_far: Row
    changes: Row
    spare: Row
    ages: Int[np.ndarray, " times"]
    is_possible: Bool[np.ndarray, "times states"]
    quantiles: Float[np.ndarray, "states times"]
    places: Int[np.ndarray, " states"]


class Visit(NamedTuple):
    """Which rows of a span are redrawn.

    Attributes:
        first: If it is not the span's first row, the path is in the first state up to it.
        stop: From the row before it only one state is possible, for good.
        held_until: The last step on which the first state is held for an introduction, or -1.
    """

    span: int
    first: int
    stop: int
    held_until: int


# Log weights, for a state and a row:
#   rest    of all the later rows. In a stay it is that of someone who has just entered
#   escape  of the step if no rate fires, and `stays` with the next row's emission and `here`
# The other fields let a stay skip to its `later` exits, which are a `gap` on and below a `bound`.
MESSAGE = record_type("later", floats="rest escape stays gap bound")
# For a move and a step: the chance that its rate `fires`, and the log weight from there `onward`.
EXIT = record_type("", floats="fires onward")
# Moves in a cell on one row, whose chance depends on a sender's age.
HIT = record_type("row pressure", floats="count others weight")
# One way for a stay to end: by a `move` on the step from a `row`, or by none.
OPTION = record_type("row move by_stay")


class Filter(NamedTuple):
    """One individual's backward messages.

    Attributes:
        here: The log weight of what being in each state does to the others.
        begins: The log weight of all the paths that start in each state.
        exposure: The hazard that the others take from one unit of each profile.
        escaped: The hazard that the rest of an introduction's group escape.
        options: The ways for a stay to end, with their log `weights`.
    """

    messages: np.ndarray
    exits: np.ndarray
    here: Float[np.ndarray, "states times"]
    begins: Float[np.ndarray, " states"]
    exposure: Float[np.ndarray, "pressures times"]
    hits: np.ndarray
    num_hits: Int[np.ndarray, "1"]
    escaped: Row
    options: np.ndarray
    weights: Float[np.ndarray, " options"]


# A link from a member of a small group, on one row.
CONTACT = record_type("cell member pressure", floats="weight others count")


class Joint(NamedTuple):
    """Room for the filter of a small group.

    Attributes:
        digits: Each member's state, in each joint state.
        laws: Of each member's next state.
        own: The log weight of each member's states on one row.
    """

    messages: Float[np.ndarray, "times joint_states"]
    partial: Float[np.ndarray, " joint_states"]
    digits: Int[np.ndarray, "joint_states members"]
    laws: Float[np.ndarray, "members states"]
    own: Float[np.ndarray, "members states"]
    felt: Int[np.ndarray, " members"]
    contacts: np.ndarray
