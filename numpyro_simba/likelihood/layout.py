"""Everything about the blocks that can be worked out before seeing the data."""

from collections.abc import Sequence

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Int

from numpyro_simba._tracing.records import AnyArray, record, static
from numpyro_simba.hmm.model import IndividualHMM, process_of
from numpyro_simba.hmm.transitions.dynamics import KernelDynamics
from numpyro_simba.likelihood.blocks import Bucket, make_bucket, merged
from numpyro_simba.likelihood.feedback import FeedbackPlan, is_confined, plan_feedback
from numpyro_simba.likelihood.options import FeedbackName, Partition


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
    feedback: FeedbackPlan | None
    independent: bool = static()

    @property
    def num_blocks(self) -> int:
        return sum(bucket.members.shape[1] for bucket in self.buckets)

    def by_individual(self, per_bucket: Sequence[Array]) -> Array:
        return _reorder(per_bucket, self.individual_order)

    def by_block(self, per_bucket: Sequence[Array]) -> Array:
        return _reorder(per_bucket, self.block_order)


def make_layout(
    hmm: IndividualHMM, partition: Partition, feedback: FeedbackName, merge_small: bool
) -> BlockLayout:
    dynamics, tables, block_of = process_of(hmm).dynamics, partition.by_size(), partition.block_of
    if isinstance(dynamics, KernelDynamics):
        confined = [not block_of.any()]
    else:
        confined = [is_confined(pressure, block_of) for pressure in dynamics.pressures]
    plan, num_states = None, len(dynamics.declared_of)
    if feedback and not all(confined):
        plan = plan_feedback(dynamics, partition, tables, confined, local=feedback == "local")
    if plan is None and not isinstance(dynamics, KernelDynamics):
        tables = merged(tables, num_states, merge_small)
    return BlockLayout(
        tuple(make_bucket(dynamics, num_states, m, len(block_of), confined) for m in tables),
        block_of.astype(np.int32),
        _inverse(np.concatenate([members.ravel() for members in tables])),
        _inverse(np.concatenate([block_of[members[-1]] for members in tables])),
        plan,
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
