"""Unnormalised filters over the joint states of equally sized blocks, in two arithmetics."""

import functools
import math
from collections.abc import Callable, Sequence
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jax.ad_checkpoint import checkpoint_name
from jaxtyping import Array, Float, Int, PyTree

from numpyro_simba.hmm.draws import Law, one_hot, propagate
from numpyro_simba.hmm.observation.families import safe_log

# One (blocks,) array for each joint state or, for large blocks, a single (joint, blocks) array.
Masses = tuple[Float[Array, "*joint blocks"], ...]
PerBlock = Float[Array, " blocks"]
# The joint law of small blocks, or a function that moves the masses of large ones.
Move = Law | Callable[[Masses], Masses]


class ScaledBelief(NamedTuple):
    """Probabilities kept in range by powers of two, so that a step needs no logarithm or division.

    The recursion stays linear, and its reverse-mode derivative is the backward algorithm.
    """

    masses: Masses
    exponent: Int[Array, " blocks"]
    offset: PerBlock

    @staticmethod
    def of(probabilities: Masses) -> "ScaledBelief":
        zeros = jnp.zeros(probabilities[0].shape[-1])
        masses = tuple(prob * 2.0 ** _headroom(zeros) for prob in probabilities)
        return ScaledBelief(masses, zeros.astype(jnp.int32), zeros)

    def emptied(self) -> "ScaledBelief":
        """That of a slot that nobody has been in."""
        return ScaledBelief.of(one_hot(jnp.zeros_like(self.offset), len(self.masses)))

    def settled(self) -> "ScaledBelief":
        """Put the largest mass halfway between two powers of two, ready to be `rescaled`."""
        kept = tuple(map(_cut, self.masses))
        largest = _largest(kept)
        excess = jnp.where(largest == 0, 1.0, largest / (1.5 * 2.0 ** _headroom(largest)))
        masses = tuple(mass / excess for mass in kept)
        return ScaledBelief(masses, self.exponent, self.offset + jnp.log(excess))

    def rescaled(self) -> "ScaledBelief":
        """Only for masses that are `settled`, or come straight from a loop's carry.

        XLA recomputes other values for each use, with different rounding. Near a power of two the
        states would then be scaled by different factors.
        """
        largest = _largest(self.masses)
        info = jnp.finfo(largest.dtype)
        integer, bias = jnp.dtype(f"int{info.bits}"), info.maxexp - 1
        field = lax.bitcast_convert_type(largest, integer) >> info.nmant
        field = jnp.where(field == 0, bias, field - _headroom(largest))
        # Stored, the power is all that reads both masses, and XLA updates them without a copy.
        power = lax.optimization_barrier(
            lax.bitcast_convert_type(field << info.nmant, largest.dtype)
        )
        field = lax.bitcast_convert_type(power, integer) >> info.nmant
        masses = _divided(self.masses, power)
        return ScaledBelief(masses, self.exponent + (field - bias).astype(jnp.int32), self.offset)

    def predict(self, move: Move) -> "ScaledBelief":
        moved = move(self.masses) if callable(move) else propagate(move, self.masses)
        return self._replace(masses=moved)

    def weigh(self, factors: Masses) -> "ScaledBelief":
        pairs = zip(self.masses, factors, strict=True)
        return self._replace(masses=tuple(mass * factor for mass, factor in pairs))

    def weigh_log(self, log_factors: Masses) -> "ScaledBelief":
        pairs = zip(self.masses, log_factors, strict=True)
        possible = [jnp.where(mass == 0, -jnp.inf, log_factor) for mass, log_factor in pairs]
        peak = _peak(possible)
        belief = self.weigh(tuple(jnp.exp(each - peak) for each in possible))
        return belief._replace(offset=self.offset + peak)

    def probabilities(self) -> Masses:
        """All 0 once the data are impossible."""
        return _normalised(self.settled().masses)

    def log_evidence(self) -> PerBlock:
        # Near 1, the logarithm's higher derivatives cannot overflow.
        masses, exponent, offset = self.settled()
        total = _total(masses) * 2.0 ** -_headroom(offset)
        return safe_log(total) + exponent * math.log(2) + offset


class LogBelief(NamedTuple):
    """Log probabilities: slower, but no state is ever too unlikely to come back."""

    logs: Masses
    offset: PerBlock

    @staticmethod
    def of(probabilities: Masses) -> "LogBelief":
        return LogBelief(tuple(map(safe_log, probabilities)), jnp.zeros_like(probabilities[0]))

    def emptied(self) -> "LogBelief":
        return LogBelief.of(one_hot(jnp.zeros_like(self.offset), len(self.logs)))

    def settled(self) -> "LogBelief":
        return self

    def rescaled(self) -> "LogBelief":
        return self

    def predict(self, move: Move) -> "LogBelief":
        assert not callable(move), "large blocks are never filtered in logarithms"
        arriving = (
            [self.logs[i] + safe_log(row[j]) for i, row in enumerate(move) if j in row]
            for j in range(len(move))
        )
        return self._replace(logs=tuple(map(_log_total, arriving)))

    def weigh_log(self, log_factors: Masses) -> "LogBelief":
        logs = [log + factor for log, factor in zip(self.logs, log_factors, strict=True)]
        peak = _peak(logs)
        return LogBelief(tuple(log - peak for log in logs), self.offset + peak)

    def weigh(self, factors: Masses) -> "LogBelief":
        return self.weigh_log(tuple(map(safe_log, factors)))

    def probabilities(self) -> Masses:
        peak = _peak(self.logs)
        return _normalised(tuple(jnp.exp(log - peak) for log in self.logs))

    def log_evidence(self) -> PerBlock:
        return _log_total(self.logs) + self.offset


@jax.custom_jvp
def with_stored_derivative(mass: Array) -> Array:
    """The mass, whose derivative XLA works out once and not for each use."""
    return mass


with_stored_derivative.defjvps(lambda change, *_: lax.optimization_barrier(change))


def log_sum(logs: Array) -> Array:
    """Log-sum-exp along the first axis, for logs that may all be -inf."""
    if len(logs) == 1:
        return logs[0]
    peak = lax.stop_gradient(logs).max(axis=0)
    peak = jnp.where(peak == -jnp.inf, 0.0, peak)
    return peak + safe_log(jnp.exp(logs - peak).sum(axis=0))


def _headroom(example: Array) -> int:
    """Masses are stored times 2^headroom, which leaves more room below them than 1 would."""
    return jnp.finfo(example.dtype).maxexp // 4


def _cut(mass: Array) -> Array:
    """Without this, the backward message of a state that cannot be reached may overflow."""
    smallest = 2.0 ** (_headroom(mass) - jnp.finfo(mass.dtype).maxexp + 3)
    return jnp.where(mass < smallest, 0.0, mass)


@jax.custom_jvp
def _divided(masses: Masses, power: PerBlock) -> Masses:
    # XLA stores a quotient where it would recompute a product, and can then skip a copy.
    return tuple(_cut(mass) / power for mass in masses)


@_divided.defjvp
def _divided_jvp(primals: PyTree, tangents: PyTree) -> tuple[Masses, Masses]:
    """It reads the cut off the results, so a backward pass need not keep the masses as well."""
    results, power = checkpoint_name((_divided(*primals), primals[1]), "masses")
    pairs = zip(results, tangents[0], strict=True)
    return results, tuple(jnp.where(result == 0, 0.0, change / power) for result, change in pairs)


def _total(masses: Sequence[Array]) -> PerBlock:
    return functools.reduce(jnp.add, (m.sum(axis=0) if m.ndim == 2 else m for m in masses))


def _largest(values: Sequence[Array]) -> PerBlock:
    constant = lax.stop_gradient(values)
    return functools.reduce(jnp.maximum, (x.max(axis=0) if x.ndim == 2 else x for x in constant))


def _peak(logs: Sequence[Array]) -> PerBlock:
    peak = _largest(logs)
    return jnp.where(peak == -jnp.inf, 0.0, peak)


def _log_total(logs: Sequence[Array]) -> PerBlock:
    if len(logs) == 1:
        return logs[0]
    peak = _peak(logs)
    return peak + safe_log(_total([jnp.exp(log - peak) for log in logs]))


def _normalised(masses: Masses) -> Masses:
    total = _total(masses)
    return tuple(mass / jnp.where(total == 0, 1.0, total) for mass in masses)
