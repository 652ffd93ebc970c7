"""The blocks, in buckets of those that are filtered together.

Single individuals and pairs keep one array per joint state, and touch only the declared
transitions, which for pairs is 4 times as fast. Larger blocks keep one array and take a step by a
matrix product. For blocks of four that is 1.8 times as fast as sums whose size grows with K^(2k).
"""

import functools
import itertools
from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int, PyTree

from numpyro_simba._tracing.elementwise import Subset
from numpyro_simba._tracing.records import AnyArray, record, static
from numpyro_simba.hmm.draws import Law, Noise, Occupancy, draw_from
from numpyro_simba.hmm.transitions.dynamics import Dynamics, KernelDynamics, RateDynamics
from numpyro_simba.likelihood.beliefs import Masses, Move
from numpyro_simba.likelihood.options import joint_states
from numpyro_simba.likelihood.population_state import Influence, PopulationState, probe

Combine = Callable[[Array, Array], Array]
Members = Int[np.ndarray, "members blocks"]

_NOBODY = -1
# A pair with more joint states than this is treated as a large block.
_MOST_UNROLLED = 16
# Blocks with up to so many joint states may share a table, at so many more products a step.
_MOST_MERGED, _SPARE_WORK = 81, 2**17


@record
class SmallBlocks:
    """Single individuals or pairs.

    Attributes:
        columns: Each member's individuals, or None when the blocks are the whole population.
        inside: For each member, the influence of the other on it.
    """

    num_states: int = static()
    members: Int[AnyArray, "members blocks"]
    columns: tuple[Subset, ...] | None
    inside: tuple[Influence, ...]

    def gather(self, values: Array) -> list[Array]:
        """Each member's entries from the last axis."""
        return [values] if self.columns is None else [c.take(values) for c in self.columns]

    def combine(self, per_state: Sequence[Array], operation: Combine) -> Masses:
        """Join gathered values, one per state, into one per joint state."""
        return tuple(
            functools.reduce(operation, (per_state[state][m] for m, state in enumerate(joint)))
            for joint in self._joint
        )

    def arrange(self, values: Float[Array, "cases blocks"], case_of: np.ndarray) -> Masses:
        return tuple(values[case] for case in case_of)

    def move(self, population: PopulationState) -> Move:
        if self.columns is None:
            return population.law
        if isinstance(population.dynamics, KernelDynamics):
            take = self.columns[0].take
            return [{j: take(prob) for j, prob in row.items()} for row in population.law]
        representative = representatives(population.dynamics)

        @functools.cache
        def member_law(m: int, mates: tuple[int, ...]) -> Law:
            pressures = self.inside[m].pressures(population, np.array(mates, int))
            return population.law_under(pressures, self.inside[m].receivers)

        law: Law = []
        for joint in self._joint:
            rows = [
                member_law(m, tuple(representative[np.delete(joint, m)]))[state].items()
                for m, state in enumerate(joint)
            ]
            law.append({})
            for outcome in itertools.product(*rows):
                targets, probs = zip(*outcome, strict=True)
                target = np.ravel_multi_index(targets, (self.num_states,) * len(joint))
                law[-1][int(target)] = functools.reduce(jnp.multiply, probs)
        return law

    def marginals(self, probabilities: Masses) -> Occupancy:
        """For each state, the members' probabilities end to end."""
        return tuple(
            jnp.concatenate(
                [sum(itertools.compress(probabilities, digit == state)) for digit in self._joint.T]
            )
            for state in range(self.num_states)
        )

    def draw(self, noise: Noise, probabilities: Masses) -> Float[Array, " members_blocks"]:
        joint = draw_from(Noise(self.gather(noise.individuals)[0], noise.seed), probabilities)
        if len(self.members) == 1:
            return joint
        return jnp.concatenate(jnp.divmod(joint, self.num_states))

    @property
    def _joint(self) -> np.ndarray:
        return joint_states(self.num_states, len(self.members))


@record
class Tiles:
    """The joint states that can occur, in runs of one length.

    Within a tile the last members take every combination of states, and the others keep theirs.
    Where a small block's padding is among the last, the states that it cannot take have no mass.

    Attributes:
        places: Of each tile, among all the blocks' runs laid end to end.
        fixed: The states of those other members, and -1 for the padding.
        states: Those of all the members, likewise, at each place in the run.
        outside: The influence within each block, which leaves what comes from outside it.
        inside: The same within each tile.
    """

    places: Int[AnyArray, " tiles"]
    fixed: Int[AnyArray, "others tiles"]
    states: Int[AnyArray, "run members tiles"]
    outside: Influence
    inside: Influence


@record
class LargeBlocks:
    """The methods mean what they do in `SmallBlocks`.

    Attributes:
        is_real: False for the padding, which comes first, repeats a member and stays in state 0.
        tiles: None for a kernel, which is probed.
    """

    num_states: int = static()
    members: Int[AnyArray, "members blocks"]
    is_real: Bool[AnyArray, "members blocks"] | None
    tiles: Tiles | None

    @staticmethod
    def of(
        dynamics: RateDynamics, table: Members, size: int, confined: Sequence[bool]
    ) -> "LargeBlocks":
        is_real, count, num_states = table != _NOBODY, len(table), dynamics.num_states
        sizes = is_real.sum(axis=0)
        num_varying = min(k for k in np.unique(sizes).tolist() if not _is_small(k, num_states))
        members = np.where(is_real, table, table[count - sizes, np.arange(len(sizes))])
        prefixes = joint_states(num_states, count - num_varying)
        num_tiles = num_states ** np.maximum(sizes - num_varying, 0)
        blocks, runs = np.nonzero(np.arange(len(prefixes)) < num_tiles[:, None])
        varying = joint_states(num_states, num_varying)
        states = np.empty((len(varying), count, len(blocks)), np.int32)
        states[:, :-num_varying], states[:, -num_varying:] = prefixes[runs].T, varying[..., None]
        states = np.where(is_real[:, blocks], states, _NOBODY)

        def influence(columns: Any, complete: Sequence[bool]) -> Influence:
            receivers = members[:, columns].ravel()
            # Nobody acts on themselves, so padding that repeats the receiver sends nothing.
            senders = np.where(
                np.tile(is_real[:, columns], count), np.tile(members[:, columns], count), receivers
            )
            return Influence.of(dynamics.pressures, receivers, senders, size, complete)

        tiles = Tiles(
            (blocks * len(prefixes) + runs).astype(np.int32),
            states[0, :-num_varying],
            states,
            influence(slice(None), confined),
            influence(blocks, [True] * len(confined)),
        )
        return LargeBlocks(num_states, members, None if is_real.all() else is_real, tiles)

    def gather(self, values: Array) -> Float[Array, "... members blocks"]:
        return jnp.asarray(values)[..., self.members]

    def combine(self, per_state: Sequence[Array], operation: Combine) -> Masses:
        if self.is_real is not None:
            is_product = operation is jnp.multiply
            per_state = [
                jnp.where(self.is_real, values, float(is_product and state == 0))
                for state, values in enumerate(per_state)
            ]
        return (_outer(jnp.stack(per_state, axis=1), operation),)

    def arrange(self, values: Float[Array, "cases blocks"], case_of: np.ndarray) -> Masses:
        return (values[case_of],)

    def move(self, population: PopulationState) -> Move:
        # From one joint state the members move independently, so the law is an outer product of
        # two halves, and the (joint, joint) matrix is never formed.
        arrivals, (count, num_blocks) = self._arrivals(population), self.members.shape
        left, right = (
            _outer(half, jnp.multiply) for half in (arrivals[: count // 2], arrivals[count // 2 :])
        )

        def apply(masses: Masses) -> Masses:
            (mass,), tiles = masses, self.tiles if self.tiles and len(self.tiles.fixed) else None
            if tiles is not None:
                mass = mass.T.reshape(-1, left.shape[1])[tiles.places].T
            moved = _product((left * mass).transpose(2, 0, 1), right.transpose(2, 0, 1))
            if tiles is not None:
                blocks = tiles.places // self.num_states ** len(tiles.fixed)
                moved = jax.ops.segment_sum(moved, blocks, num_blocks, indices_are_sorted=True)
            return (moved.reshape(num_blocks, -1).T,)

        return apply

    def marginals(self, probabilities: Masses) -> Occupancy:
        is_state = jax.nn.one_hot(self._joint, self.num_states)
        marginals = jnp.einsum("jmk,jb->kmb", is_state, probabilities[0], precision="highest")
        return tuple(marginals.reshape(self.num_states, -1))

    def draw(self, noise: Noise, probabilities: Masses) -> Float[Array, " members_blocks"]:
        uniform = noise._replace(individuals=noise.individuals[self.members[0]]).uniform()
        cumulative = jnp.cumsum(probabilities[0], axis=0)
        reached = (cumulative > uniform * cumulative[-1]) & (probabilities[0] > 0)
        return jnp.asarray(self._joint, float)[reached.argmax(axis=0)].T.reshape(-1)

    def _arrivals(self, population: PopulationState) -> Float[Array, "members states run tiles"]:
        """Each member's probability of each next state, from each joint state of each tile."""
        if (tiles := self.tiles) is None:
            rows = probe(
                population, self.members, lambda matrices, block, own: matrices[block, own]
            )
            return rows.transpose(2, 3, 0, 1)
        (num_fixed, num_tiles), count = tiles.fixed.shape, len(self.members)
        varying = joint_states(self.num_states, count - num_fixed)
        pressures = tiles.outside.pressures(population, np.full(count, _NOBODY))
        if num_fixed:
            blocks = tiles.places // self.num_states**num_fixed
            pressures = [each.reshape(count, -1)[:, blocks].ravel() for each in pressures]
        inside = tiles.inside.pressures(population, varying, jnp.tile(tiles.fixed, count))
        law = jax.vmap(
            lambda added: jax.tree.map(
                lambda prob: jnp.broadcast_to(prob, count * num_tiles).reshape(count, -1),
                population.law_under(list(map(jnp.add, pressures, added)), tiles.inside.receivers),
            ),
            axis_size=len(varying),
        )(inside)
        arrivals = [
            sum(
                (row[j] * (tiles.states == i) for i, row in enumerate(law) if j in row),
                (tiles.states == _NOBODY) * float(j == 0),
            )
            for j in range(self.num_states)
        ]
        return jnp.stack(arrivals).transpose(2, 0, 1, 3)

    @property
    def _joint(self) -> np.ndarray:
        return joint_states(self.num_states, len(self.members))


Bucket = SmallBlocks | LargeBlocks


def merged(tables: list[Members], num_states: int, with_small: bool) -> list[Members]:
    """Put the modest sizes in one table, padded at the top with -1, if that adds little work.

    Each table costs its own compilation, and its own operations at every step. `with_small` lets
    a few singles and pairs join too.
    """
    modest = [table for table in tables if num_states ** len(table) <= _MOST_MERGED]
    large = [table for table in modest if not _is_small(len(table), num_states)]
    for chosen in ([modest] if with_small and large else []) + [large]:
        if len(chosen) > 1 and _merging_pays(chosen, num_states ** len(large[0]), num_states):
            height = len(chosen[-1])
            padded = [np.pad(x, ((height - len(x), 0), (0, 0)), constant_values=-1) for x in chosen]
            rest = [x for x in tables if not any(x is each for each in chosen)]
            return [*rest, np.hstack(padded)]
    return tables


def _merging_pays(tables: list[Members], run: int, num_states: int) -> bool:
    joint, counts = np.array([(num_states ** len(table), table.shape[1]) for table in tables]).T
    apart, together = joint**2 @ counts, joint.max() * np.maximum(joint, run) @ counts
    return together <= 2 * apart + _SPARE_WORK


def _bucket(dynamics: Dynamics, members: Members, size: int, confined: Sequence[bool]) -> Bucket:
    count, members, num_states = len(members), members.astype(np.int32), len(dynamics.declared_of)
    if members.shape == (1, size):
        return SmallBlocks(num_states, members, None, ())
    if isinstance(dynamics, KernelDynamics):
        if count == 1:
            return SmallBlocks(num_states, members, (Subset.of(members[0]),), ())
        return LargeBlocks(num_states, members, None, None)
    if not _is_small(count, num_states):
        return LargeBlocks.of(dynamics, members, size, confined)
    influence = functools.partial(Influence.of, dynamics.pressures, size=size, complete=confined)
    inside = tuple(influence(members[m], np.delete(members, m, axis=0)) for m in range(count))
    return SmallBlocks(num_states, members, tuple(each.receivers for each in inside), inside)


def _is_small(count: int, num_states: int) -> bool:
    return count == 1 or (count == 2 and num_states**2 <= _MOST_UNROLLED)


def representatives(dynamics: RateDynamics) -> Int[np.ndarray, " states"]:
    """For each state, the first that is a source of the same pressures."""
    sources = [each.sources for each in dynamics.pressures]
    sends = [[state in each for each in sources] for state in range(dynamics.num_states)]
    return np.array([sends.index(each) for each in sends])


def _plain_product(
    left: Float[Array, "tiles left run"], right: Float[Array, "tiles right run"]
) -> Float[Array, "tiles left right"]:
    return jnp.einsum("blj,brj->blr", left, right, precision="highest")


_product = jax.custom_jvp(_plain_product)


@_product.defjvp
def _product_jvp(primals: PyTree, tangents: PyTree) -> tuple[Array, Array]:
    """Arranged so that the reverse pass transposes no left factor, for which XLA is 10x slower."""
    (left, right), (left_change, right_change) = primals, tangents
    swapped = jax.lax.optimization_barrier(_plain_product(right_change, left)).swapaxes(1, 2)
    return _product(left, right), _plain_product(left_change, right) + swapped


def _outer(values: Float[Array, "members states ..."], operation: Combine) -> Array:
    """Combine the members' values for each joint state, along the first axis of the result."""
    joint, *others = values
    for member in others:
        joint = operation(joint[:, None], member[None]).reshape(-1, *member.shape[1:])
    return joint


@record
class BlockLayout:
    """Blocks grouped by size, and the way back to the user's order.

    Attributes:
        individual_order: Where each individual is when the buckets' members are laid end to end.
        block_order: The same for blocks. Either is None when no reordering is needed.
        independent: Whether no block acts on another, so that there is nothing to simulate.
    """

    buckets: tuple[Bucket, ...]
    block_of: Int[AnyArray, " individuals"]
    individual_order: Int[AnyArray, " individuals"] | None
    block_order: Int[AnyArray, " blocks"] | None
    independent: bool = static()

    @property
    def num_blocks(self) -> int:
        return sum(bucket.members.shape[1] for bucket in self.buckets)

    def by_individual(self, per_bucket: Sequence[Array]) -> Array:
        return _reorder(per_bucket, self.individual_order)

    def by_block(self, per_bucket: Sequence[Array]) -> Array:
        return _reorder(per_bucket, self.block_order)


def make_layout(
    dynamics: Dynamics,
    tables: list[Members],
    block_of: Int[np.ndarray, " individuals"],
    confined: Sequence[bool],
) -> BlockLayout:
    """`confined` says which pressures never cross from one block to another."""
    return BlockLayout(
        tuple(_bucket(dynamics, members, len(block_of), confined) for members in tables),
        block_of.astype(np.int32),
        _inverse(np.concatenate([members.ravel() for members in tables])),
        _inverse(np.concatenate([block_of[members[-1]] for members in tables])),
        # An introduction ties a group together, and its filter is an approximation.
        all(confined) and dynamics.introduction is None,
    )


def _inverse(listed: np.ndarray) -> np.ndarray | None:
    """Where each number from 0 is in the list, which may also hold padding of -1."""
    if np.array_equal(listed, np.arange(len(listed))):
        return None
    return np.argsort(listed)[np.sum(listed < 0) :].astype(np.int32)


def _reorder(pieces: Sequence[Array], order: AnyArray | None) -> Array:
    joined = jnp.concatenate(pieces)
    return joined if order is None else joined.at[order].get(mode="promise_in_bounds")
