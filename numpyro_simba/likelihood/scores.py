"""The value and each block's own derivatives, from one pass over the simulations.

A block's score is its simulations' scores weighted by their likelihoods, whose total is known only
at the end. Keeping each block's derivatives apart lets that division wait, so each simulation runs
once forwards and once backwards. That is about 1.5 times as fast as a second pass.
"""

from collections.abc import Callable
from dataclasses import dataclass
from itertools import compress
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int, PyTree

from numpyro_simba._tracing.adjoints import Adjoint, merge
from numpyro_simba.likelihood.beliefs import PerBlock
from numpyro_simba.likelihood.recursion import Carry, Inputs, Recursion, one_row

# A chunk of one has no axis, since XLA copies an array that a loop reshapes.
PerLane = Float[Array, "*chunk blocks"]


class Totals(NamedTuple):
    """Sums over simulations of the likelihood and its derivatives, all divided by exp(peak).

    Each place in a chunk has sums of its own.

    Attributes:
        notes: Room for what one simulation's backward pass needs, which the next one reuses.
    """

    peak: PerLane
    likelihood: PerLane
    constants: list[PerLane]
    rows: list[Float[Array, "steps *chunk blocks"]]
    start: list[PerLane]
    notes: list[Array]


class Moving(NamedTuple):
    """Which leaves have derivatives, among a step's constants, its inputs and its carry."""

    constants: list[bool]
    rows: list[bool]
    carry: list[bool]


@dataclass(frozen=True)
class ScorePass:
    adjoint: Adjoint
    moving: Moving
    num_steps: int
    num_blocks: int

    @staticmethod
    def of(recursion: Recursion, moves: Recursion) -> "ScorePass | None":
        """None if derivatives pass between blocks. `moves` marks the leaves that have any."""
        problem, size = recursion.problem, recursion.problem.layout.num_blocks
        filters = jax.tree.leaves(recursion.start.beliefs)
        options = problem.options
        is_plain = options.one_hot and not options.feedback and problem.ages is None
        if not is_plain or problem.slots is not None or any(x.shape != (size,) for x in filters):
            return None
        inputs = one_row(recursion.begin(jnp.zeros((), jnp.int32))[1])
        known, tree = jax.tree.flatten((recursion.step, inputs))
        carry, carry_tree = jax.tree.flatten(recursion.start)
        moving = Moving(
            jax.tree.leaves(moves.step),
            [False, False, *jax.tree.leaves(moves.problem.later_emissions)],
            [False, *(jnp.issubdtype(x.dtype, jnp.floating) for x in filters)],
        )

        def step(*leaves: Array) -> list[Array]:
            function, inputs = jax.tree.unflatten(tree, leaves[: len(known)])
            carry = jax.tree.unflatten(carry_tree, leaves[len(known) :])
            return jax.tree.leaves(function(carry, inputs))

        adjoint = Adjoint(step, known, carry, [flag for part in moving for flag in part], size)
        if not adjoint.is_separable:
            return None
        flags = iter(adjoint.moving)
        moving = Moving(*([next(flags) for _ in part] for part in moving))
        return ScorePass(adjoint, moving, problem.num_times - 1, size)

    def empty(self, chunk: int) -> Totals:
        lanes = () if chunk == 1 else (chunk,)
        zeros = jnp.zeros((*lanes, self.num_blocks))
        return Totals(
            zeros + jnp.finfo(zeros.dtype).min,
            zeros,
            [zeros] * sum(self.moving.constants),
            [jnp.zeros((self.num_steps, *zeros.shape))] * sum(self.moving.rows),
            [zeros] * sum(self.moving.carry),
            [jnp.zeros((self.num_steps, *lanes, *x.shape), x.dtype) for x in self.adjoint.notes],
        )

    def add(
        self,
        recursion: Recursion,
        old: Totals,
        simulations: Int[Array, " chunk"],
        real: Bool[Array, " chunk"],
    ) -> Totals:
        lanes = old.peak.shape[:-1]
        each_lane: Callable[..., Any] = jax.vmap if lanes else lambda function: function
        start, (_, seeds, _) = each_lane(recursion.begin)(simulations.reshape(lanes))
        carry, carry_tree = jax.tree.flatten(start)
        inputs = recursion.rows, jnp.moveaxis(seeds, -2, 0), recursion.problem.later_emissions

        def apply(function: Callable[..., PyTree], row: Inputs, *chunks: PyTree) -> PyTree:
            def one(seed: Array, *rest: PyTree) -> PyTree:
                return function(jax.tree.leaves((recursion.step, row[0], seed, row[2])), *rest)

            return each_lane(one)(row[1], *chunks)

        def forward(state: PyTree, row: Inputs) -> tuple[PyTree, None]:
            carry, noted = apply(self.adjoint.forward, row, state[0])
            notes = [_put(*each, row[0]) for each in zip(state[1], noted, strict=True)]
            return (carry, notes), None

        def log_likelihood(moved: list[Array]) -> PerLane:
            end: Carry = jax.tree.unflatten(carry_tree, merge(self.moving.carry, moved, last))
            logs = each_lane(lambda belief: belief.log_evidence())(end.beliefs[0])
            return jnp.where(real.reshape(*lanes, 1), logs, -jnp.inf)

        last, notes = jax.lax.scan(forward, (carry, old.notes), inputs)[0]
        logs, pull_back = jax.vjp(log_likelihood, list(compress(last, self.moving.carry)))
        peak = jax.lax.stop_gradient(jnp.maximum(old.peak, logs))
        shrink, likelihood = jnp.exp(old.peak - peak), jnp.exp(logs - peak)

        def backward(state: PyTree, row: Inputs) -> tuple[PyTree, None]:
            by_constant, by_row, cotangents = state
            t = row[0]
            noted = [_get(each, t) for each in notes]
            new = iter(apply(self.adjoint.backward, row, noted, cotangents))
            by_constant = [total + next(new) for total in by_constant]
            by_row = [_put(total, _get(total, t) * shrink + next(new), t) for total in by_row]
            return (by_constant, by_row, list(new)), None

        state = [total * shrink for total in old.constants], old.rows, pull_back(likelihood)[0]
        by_constant, by_row, first = jax.lax.scan(backward, state, inputs, reverse=True)[0]
        by_start = [total * shrink + new for total, new in zip(old.start, first, strict=True)]
        likelihood += old.likelihood * shrink
        return Totals(peak, likelihood, by_constant, by_row, by_start, notes)

    def change(
        self, totals: Totals, weights: Float[Array, "devices *chunk blocks"], changes: Recursion
    ) -> PerBlock:
        """The derivative along `changes`, from each device's `Totals` and their weights."""
        rows = compress(jax.tree.leaves(changes.problem.later_emissions), self.moving.rows[2:])
        directions = [
            *compress(jax.tree.leaves(changes.step), self.moving.constants),
            *rows,
            *compress(jax.tree.leaves(changes.start), self.moving.carry),
        ]
        change = jnp.zeros(self.num_blocks)
        sums = [*totals.constants, *totals.rows, *totals.start]
        for total, direction in zip(sums, directions, strict=True):
            if not isinstance(direction, jax.custom_derivatives.SymbolicZero):
                weighted = jnp.moveaxis(total, 0, -weights.ndim) * weights
                score = weighted.sum(axis=range(-weights.ndim, -1))
                change += (score * direction).reshape(-1, self.num_blocks).sum(axis=0)
        return change


def _get(rows: Array, t: Array) -> Array:
    return jax.lax.dynamic_index_in_dim(rows, t, keepdims=False, allow_negative_indices=False)


def _put(rows: Array, value: Array, t: Array) -> Array:
    return jax.lax.dynamic_update_index_in_dim(rows, value, t, 0, allow_negative_indices=False)
