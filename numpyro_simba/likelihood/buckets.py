"""All the blocks of one size, filtered together.

Single individuals and pairs keep one array per joint state, and touch only the declared
transitions. Larger blocks keep one array and take a step by a matrix product.
"""

import functools
import itertools
from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int

from numpyro_simba._tracing.records import record, static
from numpyro_simba._tracing.subsets import Subset
from numpyro_simba.hmm.draws import draw_from
from numpyro_simba.hmm.dynamics import KernelDynamics, Law, Occupancy, RateDynamics
from numpyro_simba.hmm.emissions import safe_log
from numpyro_simba.hmm.uniforms import Noise
from numpyro_simba.likelihood.beliefs import Masses, Move
from numpyro_simba.likelihood.kernel_probes import probe
from numpyro_simba.likelihood.moment import Influence, Moment
from numpyro_simba.likelihood.partition import joint_states

Combine = Callable[[Array, Array], Array]

# A pair with more joint states than this is treated as a large block.
_MOST_UNROLLED = 16
# Finite, so that multiplying it by 0 gives 0, and low enough that its exponential is exactly 0.
_LOG_OF_ZERO = -1e4


@record
class SmallBlocks:
    """Single individuals or pairs.

    Attributes:
        columns: Each member's individuals, or None when the blocks are the whole population.
        inside: For each member, the influence of the other on it.
    """

    num_states: int = static()
    members: Int[Any, "members blocks"]
    columns: tuple[Subset, ...] | None
    inside: tuple[Influence, ...]

    def gather(self, values: Array) -> list[Array]:
        """Each member's entries from the last axis."""
        return [values] if self.columns is None else [c.take(values) for c in self.columns]

    def combine(self, per_state: Sequence[Any], operation: Combine) -> Masses:
        """Join gathered values, one per state, into one per joint state."""
        return tuple(
            functools.reduce(operation, (per_state[state][m] for m, state in enumerate(joint)))
            for joint in self._joint
        )

    def arrange(self, values: Float[Array, "cases blocks"], case_of: np.ndarray) -> Masses:
        return tuple(values[case] for case in case_of)

    def move(self, moment: Moment) -> Move:
        if self.columns is None:
            return moment.law
        if isinstance(moment.dynamics, KernelDynamics):
            take = self.columns[0].take
            return [{j: take(prob) for j, prob in row.items()} for row in moment.law]
        representative = representatives(moment.dynamics)

        @functools.cache
        def member_law(m: int, mates: tuple[int, ...]) -> Law:
            pressures = self.inside[m].pressures(moment, np.array(mates, int))
            return moment.dynamics.law_under(moment.t, pressures, self.inside[m].receivers)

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
        joint = draw_from(
            noise._replace(individuals=self.gather(noise.individuals)[0]), probabilities
        )
        if len(self.members) == 1:
            return joint
        return jnp.concatenate(jnp.divmod(joint, self.num_states))

    @property
    def _joint(self) -> np.ndarray:
        return joint_states(self.num_states, len(self.members))


@record
class LargeBlocks:
    """Blocks of any size. The methods mean what they do in `SmallBlocks`."""

    num_states: int = static()
    members: Int[Any, "members blocks"]
    inside: Influence | None

    def gather(self, values: Array) -> Float[Array, "... members blocks"]:
        return jnp.asarray(values)[..., self.members]

    def combine(self, per_state: Sequence[Any], operation: Combine) -> Masses:
        return (_outer(jnp.stack(per_state, axis=1), operation),)

    def arrange(self, values: Float[Array, "cases blocks"], case_of: np.ndarray) -> Masses:
        return (values[case_of],)

    def move(self, moment: Moment) -> Move:
        # From one joint state the members move independently, so the law is an outer product of
        # two halves, and the (joint, joint) matrix is never formed.
        count = len(self.members)
        logs = [jnp.maximum(safe_log(prob), _LOG_OF_ZERO) for prob in self._arrivals(moment)]

        def half(start: int, stop: int) -> Float[Array, "joint blocks half"]:
            # A sum of logs is a matrix product, which XLA runs and differentiates fast.
            targets = np.full((count, self.num_states ** (stop - start)), -1)
            targets[start:stop] = joint_states(self.num_states, stop - start).T
            sums = (
                jnp.dot(log, (targets == state).astype(log.dtype), precision="highest")
                for state, log in enumerate(logs)
            )
            return jnp.exp(functools.reduce(jnp.add, sums))

        left, right = half(0, count // 2), half(count // 2, count)

        def apply(masses: Masses) -> Masses:
            moved = jnp.einsum(
                "jbl,jbr->lrb", left * masses[0][..., None], right, precision="highest"
            )
            return (moved.reshape(masses[0].shape),)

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

    def _arrivals(self, moment: Moment) -> list[Float[Array, "joint blocks members"]]:
        """For each state, each member's probability of being in it next."""
        if self.inside is None:
            rows = probe(moment, self.members, lambda matrices, block, own: matrices[block, own])
            return list(jnp.moveaxis(rows, -1, 0))
        receivers, shape = self.inside.receivers, self.members.shape[::-1]
        law = jax.vmap(
            lambda pressures: jax.tree.map(
                lambda prob: jnp.broadcast_to(prob, self.members.size).reshape(shape),
                moment.dynamics.law_under(moment.t, pressures, receivers),
            ),
            axis_size=len(self._joint),
        )(self.inside.pressures(moment, self._joint))
        own = self._joint[:, None, :]
        return [
            functools.reduce(
                jnp.add, (row[j] * (own == i) for i, row in enumerate(law) if j in row)
            )
            for j in range(self.num_states)
        ]

    @property
    def _joint(self) -> np.ndarray:
        return joint_states(self.num_states, len(self.members))


Bucket = SmallBlocks | LargeBlocks


def make_bucket(
    dynamics: RateDynamics | KernelDynamics,
    num_states: int,
    members: Int[np.ndarray, "members blocks"],
    size: int,
    confined: Sequence[bool],
) -> Bucket:
    """`confined` says which pressures never cross from one block to another."""
    count, members = len(members), members.astype(np.int32)
    if members.shape == (1, size):
        return SmallBlocks(num_states, members, None, ())
    if isinstance(dynamics, KernelDynamics):
        if count == 1:
            return SmallBlocks(num_states, members, (Subset.of(members[0]),), ())
        return LargeBlocks(num_states, members, None)
    influence = functools.partial(Influence.of, dynamics.pressures, size=size, complete=confined)
    if count == 1 or (count == 2 and num_states**2 <= _MOST_UNROLLED):
        inside = tuple(influence(members[m], np.delete(members, m, axis=0)) for m in range(count))
        return SmallBlocks(num_states, members, tuple(each.receivers for each in inside), inside)
    return LargeBlocks(
        num_states, members, influence(members.T.ravel(), members.repeat(count, axis=1))
    )


def representatives(dynamics: RateDynamics) -> Int[np.ndarray, " states"]:
    """For each state, the first that is a source of the same pressures."""
    roles = [
        [state in pressure.sources for pressure in dynamics.pressures]
        for state in range(dynamics.num_states)
    ]
    return np.array([roles.index(role) for role in roles])


def _outer(values: Float[Array, "members states ..."], operation: Combine) -> Array:
    """Combine the members' values for each joint state, along the first axis of the result."""
    return functools.reduce(
        lambda joint, member: operation(joint[:, None], member[None]).reshape(
            -1, *member.shape[1:]
        ),
        values,
    )
