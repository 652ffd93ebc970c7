"""Erlang stays: a declared state as a chain of hidden states.

Hidden states 0 to K - 1 are the first stages of the K declared states. The later stages follow.
"""

from collections.abc import Sequence
from typing import NamedTuple, Protocol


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


def jumps(declared_of: tuple[int, ...], transitions: Sequence[Declared]) -> list[Jump]:
    """A staged transition walks its source's chain. Any other can cut it short at any stage."""
    found = []
    for number, move in enumerate(transitions):
        chain = [hidden for hidden, state in enumerate(declared_of) if state == move.source]
        ends = [*chain[1:], move.target] if move.stages > 1 else [move.target] * len(chain)
        found += [Jump(number, i, j, move.stages) for i, j in zip(chain, ends, strict=True)]
    return found
