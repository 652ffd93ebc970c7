"""Erlang stays: a declared state as a chain of hidden states.

Hidden states 0 to K - 1 are the first stages of the K declared states. The later stages follow.
"""

from collections.abc import Sequence
from typing import NamedTuple, Protocol

import jax.numpy as jnp
from jaxtyping import Array

# A smaller total hazard changes no probability in its leading digits.
_NEGLIGIBLE = 1e-9


class Declared(Protocol):
    """What the stages need to know of a transition."""

    @property
    def source(self) -> int: ...
    @property
    def target(self) -> int: ...
    @property
    def stages(self) -> int: ...


class Jump(NamedTuple):
    """A move between hidden states, at `speed` times the rate of the transition `number`."""

    number: int
    source: int
    target: int
    speed: int


def declared_states(num_declared: int, transitions: Sequence[Declared]) -> tuple[int, ...]:
    """The declared state of each hidden state."""
    lengths = {move.source: move.stages for move in transitions if move.stages > 1}
    later = (state for state in sorted(lengths) for _ in range(lengths[state] - 1))
    return (*range(num_declared), *later)


def staged_law(
    chain: Sequence[int], staged: dict[int, Array], others: dict[int, Array]
) -> dict[int, dict[int, Array]]:
    """The law of a step from each stage. Any number of stages pass, and at most one move is made.

    With c the sum of the hazards and a that of the staged ones, n stages pass with probability
    exp(-c) a^n / n!. At least n events happen with probability P(Poisson(c) >= n), and each is a
    stage with probability a / c.

    Args:
        chain: The hidden states of the stages.
        staged: By target, the hazards of leaving a stage, times dt.
        others: Those of the moves that can happen from any stage.
    """
    hazards = (*staged.values(), *others.values())
    spoil = sum((jnp.where(each < 0, jnp.nan, 0.0) for each in hazards), jnp.zeros(()))
    onwards = sum(staged.values(), spoil)
    total = sum(others.values(), onwards)
    passing = _poisson_terms(onwards, total, len(chain))
    total = jnp.maximum(total, _NEGLIGIBLE)
    # The chance, per unit of a move's hazard, that it is the event after n stages.
    reaching = [
        (onwards / total) ** n * tail / total for n, tail in enumerate(_tails(total, len(chain)))
    ]
    law = {}
    for place, stage in enumerate(chain):
        left = len(chain) - place
        law[stage] = dict(zip(chain[place:], passing, strict=False))
        law[stage] |= {j: hazard * reaching[left - 1] for j, hazard in staged.items()}
        law[stage] |= {j: hazard * sum(reaching[:left]) for j, hazard in others.items()}
    return law


def _poisson_terms(rate: Array, total: Array, count: int) -> list[Array]:
    """exp(-total) rate^n / n! for n below `count`."""
    terms = [jnp.exp(-total)]
    for n in range(1, count):
        terms.append(terms[-1] * rate / n)
    return terms


def _tails(mean: Array, count: int) -> list[Array]:
    """P(Poisson(mean) >= n) for n from 1 to `count`, each accurate however small it is."""
    terms, is_small = _poisson_terms(mean, mean, count + 1), mean < count
    small, series = jnp.where(is_small, mean, 0.0), jnp.ones_like(mean)
    for n in range(count + round(jnp.finfo(mean.dtype).bits / 8 * (count**0.5 + 1.5)), count, -1):
        series = 1 + series * small * (1 / n)
    tails = [jnp.where(is_small, terms[-1] * series, 1 - sum(terms[:-1]))]
    for term in terms[-2:0:-1]:
        tails.append(tails[-1] + term)
    return tails[::-1]


def jumps(declared_of: tuple[int, ...], transitions: Sequence[Declared]) -> list[Jump]:
    """A staged transition walks its source's chain. Any other can cut it short at any stage."""
    found = []
    for number, move in enumerate(transitions):
        chain = [hidden for hidden, state in enumerate(declared_of) if state == move.source]
        ends = [*chain[1:], move.target] if move.stages > 1 else [move.target] * len(chain)
        found += [Jump(number, i, j, move.stages) for i, j in zip(chain, ends, strict=True)]
    return found
