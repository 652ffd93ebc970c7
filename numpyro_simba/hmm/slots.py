"""Pack short admissions into as many slots as there are people on the fullest day.

A hospital's (T, N) grid is nearly empty. Its slots form a small population with the same law.
"""

import copy

import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
from jaxtyping import Array, Bool, Float, Int

from numpyro_simba._tracing.elementwise import is_elementwise
from numpyro_simba._tracing.records import AnyArray, evolve, known, record, static
from numpyro_simba.hmm.ages.distributions import stage_by_age
from numpyro_simba.hmm.draws import Occupancy
from numpyro_simba.hmm.mixing.contacts import cells_of, edges_of, entries_of
from numpyro_simba.hmm.mixing.counts import Groups, Homogeneous
from numpyro_simba.hmm.mixing.matrix import NO_GROUP, Edges, Matrix
from numpyro_simba.hmm.mixing.network import TimedEdges
from numpyro_simba.hmm.observation.emissions import AgedEmission, Channel, ReportChannel
from numpyro_simba.hmm.process import Process
from numpyro_simba.hmm.transitions.dynamics import KernelDynamics, RateDynamics

Occupants = Int[np.ndarray, "times slots"]

# Packing has a cost of its own, which a grid that shrinks by less than this does not repay.
_LEAST_GAIN = 2
_EMPTY = -1


@record
class Slots:
    """A process whose individuals are slots. Its law starts afresh with each new occupant.

    Attributes:
        occupant: Who is in each slot, and individual 0 where nobody is.
        ends: The row and the slot with which each admission ends.
    """

    initial: Occupancy
    dynamics: RateDynamics
    channels: tuple[Channel, ...]
    occupant: Int[AnyArray, "times slots"]
    filled: Bool[AnyArray, "times slots"]
    ends: tuple[Int[AnyArray, " admissions"], ...]
    size: int = static()

    @property
    def process(self) -> Process:
        num_times, num_slots = self.occupant.shape
        return Process(self.initial, self.dynamics, self.channels, (num_times, num_slots))

    def cells(
        self, obs: Float[AnyArray, "times individuals channels"]
    ) -> Float[Array, "times slots channels"]:
        return jnp.where(self.filled[..., None], _gather(jnp.asarray(obs), self.occupant), jnp.nan)


def totals(
    values: Float[Array, "times columns"], slots: Slots | None
) -> Float[Array, " individuals"]:
    """The sum over each individual's cells, which are those of the `slots` if there are any."""
    if slots is None:
        return values.sum(axis=0)
    own = jnp.where(slots.filled, values, 0.0)
    return jax.ops.segment_sum(own.ravel(), slots.occupant.ravel(), slots.size)


def ever(flags: Bool[Array, "times columns"], slots: Slots | None) -> Bool[Array, " individuals"]:
    """Whether any of each individual's cells is flagged. A sum would store them all as floats."""
    return flags.any(axis=0) if slots is None else totals(flags, slots) > 0


def pack(process: Process) -> Slots | None:
    """None if packing would not pay, or if some part of the model needs the whole population."""
    dynamics, size = process.dynamics, process.grid[1]
    if isinstance(dynamics, KernelDynamics) or (presence := dynamics.presence) is None:
        return None
    if dynamics.introduction is not None:  # a group's wait goes on while a member is away
        return None
    mask = known(presence.mask)
    if mask is None or not 0 < _LEAST_GAIN * np.count_nonzero(mask, axis=1).max() <= size:
        return None
    if not all(is_elementwise(each.function, len(each.reads)) for each in dynamics.transitions):
        return None
    seated = _seat(mask)
    filled, occupant = seated != _EMPTY, np.maximum(seated, 0)
    mixings = [_mixing(pressure.mixing, seated, mask) for pressure in dynamics.declared]
    channels = [_channel(channel, occupant) for channel in process.channels]
    if any(each is None for each in (*mixings, *channels)):
        return None
    pressures = []
    for p, mixing in zip(dynamics.declared, mixings, strict=True):
        weight = p.weight if p.has_common_weight else _gather(p.weight, occupant)
        pressures.append(evolve(p, mixing=mixing, weight=weight))
    presence = evolve(presence, mask=filled, occupant=occupant)
    initial = tuple(
        jnp.where(filled[0], prob[occupant[0]], float(state == 0))
        for state, prob in enumerate(process.initial)
    )
    dynamics = evolve(dynamics, declared=tuple(pressures), presence=presence)
    ends = np.nonzero(filled & (np.diff(seated, axis=0, append=_EMPTY) != 0))
    return Slots(initial, dynamics, tuple(channels), occupant, filled, ends, size)  # type: ignore[arg-type]


def longest_admission(process: Process) -> int:
    """The most rows for which anyone is present without a break."""
    mask = None if process.present is None else known(process.present)
    if mask is None:
        return process.grid[0]
    changes = np.flatnonzero(np.diff(mask.T, prepend=False, append=False))
    return int((changes[1::2] - changes[::2]).max(initial=0))


def _seat(mask: Bool[np.ndarray, "times individuals"]) -> Occupants:
    """Give each admission, in order, the lowest slot that is free."""
    before = np.zeros(mask.shape[1], bool)
    seats = np.full(np.count_nonzero(mask, axis=1).max(), _EMPTY, np.int32)
    table = np.empty((len(mask), len(seats)), np.int32)
    for t, there in enumerate(mask):
        seats[~there[seats]] = _EMPTY
        arriving = np.flatnonzero(there > before)
        seats[np.flatnonzero(seats == _EMPTY)[: len(arriving)]] = arriving
        table[t], before = seats, there
    return table


def _gather(values: AnyArray, occupant: AnyArray) -> AnyArray:
    """The occupants' entries of an array whose first two axes broadcast to (T, N)."""
    rows = np.arange(len(occupant))[:, None] if len(values) > 1 else 0
    return values[rows, occupant if values.shape[1] > 1 else np.zeros_like(occupant)]


def _mixing(mixing: Matrix, seated: Occupants, mask: np.ndarray) -> Matrix | None:
    num_times, size = mask.shape
    if isinstance(mixing, Homogeneous):
        return mixing
    if (cells := cells_of(mixing, size)) is not None:
        codes = _gather(np.atleast_2d(cells), seated)
        return Groups(np.ma.masked_where((seated == _EMPTY) | (codes == NO_GROUP), codes))
    if (edges := edges_of(mixing)) is None:
        return None
    rows, receivers, senders = edges.distinct(size)
    if rows is None:
        active = [np.flatnonzero(there[receivers] & there[senders]) for there in mask]
        met, rows = np.concatenate(active), np.repeat(np.arange(num_times), [*map(len, active)])
    else:
        met = mask[rows, receivers] & mask[rows, senders]
        rows = rows[met]
    receivers, senders = receivers[met], senders[met]
    slot_of = np.zeros((num_times, size + 1), np.int32)
    slot_of[np.arange(num_times)[:, None], seated] = np.arange(seated.shape[1])
    weights = entries_of(mixing, Edges(rows, receivers, senders), size)
    return TimedEdges.of(rows, slot_of[rows, receivers], slot_of[rows, senders], weights, num_times)


def _channel(channel: Channel, occupant: Occupants) -> Channel | None:
    def by_cell(values: AnyArray, event_dim: int = 0) -> AnyArray:
        batch = jnp.shape(values)[: jnp.ndim(values) - event_dim]
        if np.prod(batch) == 1:
            return values
        event = values.shape[len(batch) :]
        return _gather(values.reshape(-1, batch[-1], *event), occupant)

    def distribution(whole: dist.Distribution) -> dist.Distribution | None:
        if np.prod(whole.batch_shape) == 1:
            return whole
        given = {name: vars(whole)[name] for name in whole.arg_constraints if name in vars(whole)}
        rules = [whole.arg_constraints[name] for name in given]
        listed = {id(value) for value in given.values()}
        if any(map(dist.constraints.is_dependent, rules)) or any(
            jnp.size(leaf) > 1 and id(leaf) not in listed for leaf in jax.tree.leaves(whole)
        ):
            return None
        packed = copy.copy(whole)
        for (name, value), rule in zip(given.items(), rules, strict=True):
            vars(packed)[name] = by_cell(value, rule.event_dim)
        dist.Distribution.__init__(packed, occupant.shape, validate_args=False)
        return packed

    if isinstance(channel, ReportChannel):
        return evolve(channel, reporting=tuple(map(by_cell, channel.reporting)))
    each = tuple(map(distribution, channel.distributions))
    if any(d is None for d in each):
        return None

    def packed(emission: AgedEmission) -> AgedEmission:
        at_age = stage_by_age("An emission", lambda age: distribution(emission.at_age(age)), ())
        # Only a filter reads a slot's ages, and it takes them one at a time.
        return evolve(emission, at_age=at_age, by_cell=None)

    return evolve(channel, distributions=each, aged=tuple(map(packed, channel.aged)))
