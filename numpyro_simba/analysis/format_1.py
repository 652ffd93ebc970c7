"""Files of format 1, whose paths are laid out as the sampler's were in release 8f7ce4f.

They hold no table of who was in which slot. So that release's packing of stays, and its numbering
of stages, are frozen here, and must not follow the package's.
"""

import heapq

import numpy as np
from jaxtyping import Bool, Int

from numpyro_simba._tracing.records import evolve
from numpyro_simba.analysis.stored_paths import StoredPaths
from numpyro_simba.hmm.model import with_one_stage_a_step
from numpyro_simba.hmm.process import Process
from numpyro_simba.hmm.transitions.dynamics import RateDynamics
from numpyro_simba.likelihood.likelihood import Likelihood
from numpyro_simba.paths.grid import Grid

REFIT = (
    "This file was written when each of a stay's stages took at least one whole step, which made "
    "stays longer than their rates said and biased the estimates. Fit the model again with infer."
)


def has_stages(process: Process) -> bool:
    """Whose law has changed, as that in continuous time has not."""
    dynamics = process.dynamics
    is_discrete = isinstance(dynamics, RateDynamics) and not dynamics.continuous
    return is_discrete and len(set(process.declared_of)) < len(process.declared_of)


def with_old_stages(likelihood: Likelihood) -> Likelihood:
    """With at most one stage passed in a step."""
    return evolve(likelihood, hmm=with_one_stage_a_step(likelihood.hmm))


def migrated(paths: Int[np.ndarray, "draws columns times"], process: Process) -> StoredPaths:
    """`process` is the model's own, before any packing."""
    size = process.grid[1]
    present = None if process.present is None else np.asarray(process.present)
    # The first stages of all the declared states came first, and then the later ones by state.
    lengths = np.bincount(process.declared_of)
    states = np.arange(len(lengths))
    declared_of = tuple(np.r_[states, np.repeat(states, lengths - 1)].tolist())
    if present is None or paths.shape[1] == size:
        return StoredPaths.of(paths, Grid(declared_of, size, present, None))
    occupant = _occupants(present, paths.shape[1])
    return StoredPaths.of(paths, Grid(declared_of, size, occupant >= 0, occupant))


def _occupants(
    present: Bool[np.ndarray, "times individuals"], num_slots: int
) -> Int[np.ndarray, "times slots"]:
    """On each row the leavers go, and then each arrival in turn takes the lowest free slot."""
    table = np.full((len(present), num_slots), -1)
    free, slot_of = list(range(num_slots)), dict[int, int]()
    for row, there in zip(table, present, strict=True):
        for leaver in [each for each in slot_of if not there[each]]:
            heapq.heappush(free, slot_of.pop(leaver))
        for each in np.flatnonzero(there).tolist():
            if each not in slot_of:
                slot_of[each] = heapq.heappop(free)
            row[slot_of[each]] = each
    return table
