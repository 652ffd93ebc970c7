"""The choices that define one variant of the likelihood: its options and its blocks."""

from dataclasses import dataclass
from numbers import Real
from typing import Literal

import numpy as np
import pandas as pd
from jax.sharding import Mesh
from jaxtyping import Int

from numpyro_simba._limits import require_room
from numpyro_simba._tracing.records import is_traced
from numpyro_simba.hmm.arguments import GroupLabels
from numpyro_simba.hmm.checks import check_shape, factorize, positive_int, unknown_name
from numpyro_simba.hmm.mixing.neighbours import Adjacency

SimulationName = Literal["unconditional", "conditional", "mean_field"]
FeedbackName = bool | Literal["local"]
GradientName = Literal["fixed", "gumbel"]

_DEFAULT_TEMPERATURE = 0.5


@dataclass(frozen=True)
class Options:
    """See `SimBaCLFactor`. `temperature` is None for the fixed gradient."""

    num_simulations: int
    simulation: SimulationName
    feedback: FeedbackName
    temperature: float | None
    log_space: bool | None
    memory_budget: float | None
    chunk_size: int | None
    mesh: Mesh | None

    def __post_init__(self) -> None:
        positive_int("num_simulations", self.num_simulations)
        _choose("simulation", self.simulation, ("unconditional", "conditional", "mean_field"))
        _choose("feedback", self.feedback, (False, True, "local"))
        _choose("log_space", self.log_space, (None, False, True))
        if self.chunk_size is not None:
            positive_int("chunk_size", self.chunk_size)
        if self.memory_budget is not None:
            _positive("memory_budget, in bytes,", self.memory_budget)
        count, remedy = int(self.num_simulations), "A few hundred are usually enough."
        require_room("num_simulations", count, 8 * count, remedy, self.memory_budget)
        if self.mesh is not None and not isinstance(self.mesh, Mesh):
            raise TypeError(f"mesh must be a jax.sharding.Mesh, got {self.mesh!r}.")
        if self.simulation == "mean_field" and self.feedback:
            raise ValueError(
                "feedback conditions on simulated states, and simulation='mean_field' has none. "
                "Drop feedback, or use simulation='unconditional' or 'conditional'."
            )
        if self.temperature is not None and self.simulation == "mean_field":
            raise ValueError(
                "gradient='gumbel' relaxes draws, and simulation='mean_field' has none. "
                "Its gradient is exact already: drop the gradient argument."
            )
        if self.temperature is not None and self.feedback:
            raise ValueError(
                "feedback is the probability of the others' discrete moves, which "
                "gradient='gumbel' replaces by fractions. Use one or the other."
            )

    @property
    def one_hot(self) -> bool:
        """Whether each of the others is wholly in one state."""
        return self.simulation != "mean_field" and self.temperature is None


def relaxation(gradient: GradientName, temperature: float | None) -> float | None:
    _choose("gradient", gradient, ("fixed", "gumbel"))
    if gradient == "gumbel":
        return _positive(
            "temperature", _DEFAULT_TEMPERATURE if temperature is None else temperature
        )
    if temperature is not None:
        raise ValueError(f"temperature={temperature} needs gradient='gumbel': add it or drop this.")
    return None


def _choose(name: str, value: object, choices: tuple[object, ...]) -> None:
    if value not in choices:
        raise unknown_name(name, value, choices)


def _positive(name: str, value: float) -> float:
    if not isinstance(value, Real) or not 0 < float(value) < float("inf"):
        raise ValueError(f"{name} must be a positive number, got {value!r}.")
    return float(value)


@dataclass(frozen=True, eq=False)
class Partition:
    """Blocks are numbered by sorted label, the parts of a split block next to each other.

    Attributes:
        block_of: Each individual's block.
        parent_of: Each individual's block before splitting.
        labels: One per block, or None if each individual is their own.
    """

    block_of: Int[np.ndarray, " individuals"]
    parent_of: Int[np.ndarray, " individuals"]
    labels: pd.Index | None

    @property
    def sizes(self) -> Int[np.ndarray, " blocks"]:
        return np.bincount(self.block_of)

    def by_size(self) -> list[Int[np.ndarray, "members blocks"]]:
        """For each block size, the members of its blocks in order of their first member."""
        blocks, sizes = Adjacency.of(self.block_of), self.sizes
        tables = [blocks.table(k, np.flatnonzero(sizes == k)).T for k in np.unique(sizes)]
        return [table[:, np.argsort(table[0])] for table in tables]


def make_partition(blocks: GroupLabels | None, max_block_size: int | None, size: int) -> Partition:
    if blocks is None:
        if max_block_size is not None:
            raise ValueError(f"max_block_size={max_block_size} splits blocks: pass blocks too.")
        return Partition(np.arange(size), np.arange(size), None)
    if is_traced(blocks):
        raise ValueError(
            "blocks decides the shapes of the computation, so it cannot be traced. Keep it a NumPy "
            "array and close over it in the model instead of passing it through jit."
        )
    parent_of, names = factorize("The blocks label", blocks)
    check_shape("blocks", parent_of.shape, {"(individuals,)": (size,)})
    sizes = np.bincount(parent_of)
    limit = size if max_block_size is None else positive_int("max_block_size", max_block_size)
    parts = -(-sizes // limit)
    if parts.max() == 1:
        return Partition(parent_of, parent_of, names)
    rank = pd.Series(parent_of).groupby(parent_of).cumcount().to_numpy()
    part = rank * parts[parent_of] // sizes[parent_of]
    labels = [
        f"{name}/{i + 1}" if count > 1 else str(name)
        for name, count in zip(names, parts, strict=True)
        for i in range(count)
    ]
    return Partition((np.cumsum(parts) - parts)[parent_of] + part, parent_of, pd.Index(labels))


def joint_states(num_states: int, num_members: int) -> Int[np.ndarray, "joint members"]:
    """Every combination of the members' states. The first member varies slowest."""
    return np.indices((num_states,) * num_members).reshape(num_members, num_states**num_members).T
