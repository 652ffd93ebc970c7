"""How the population moves from one row to the next: by pressures and rates, or by a kernel."""

from collections.abc import Callable, Iterator, Mapping
from typing import Any

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, Int

from numpyro_simba._tracing.records import record, static
from numpyro_simba._tracing.staging import Staged, stage
from numpyro_simba._tracing.subsets import Subset, evaluate_on
from numpyro_simba.hmm.checks import ROUNDING, as_floats, check_shape, unknown_name
from numpyro_simba.hmm.hazards import compete
from numpyro_simba.hmm.mixing.matrix import Matrix

Row = Int[Array, ""]
# One array per state, because a trailing axis of states defeats XLA's vectoriser.
Occupancy = tuple[Float[Array, " individuals"], ...]
# law[i][j] is the probability of moving from i to j. Impossible moves are left out.
Law = list[dict[int, Float[Array, " #individuals"]]]
Pressures = list[Float[Array, " individuals"]]


@record
class Pressure:
    name: str = static()
    sources: tuple[int, ...] = static()
    mixing: Matrix
    weight: Float[Any, "#times #individuals"]

    @property
    def is_uniform(self) -> bool:
        """Whether everyone has the same weight."""
        return self.weight.shape[1] == 1

    def weight_at(self, t: Row) -> Float[Array, " #individuals"]:
        return jnp.asarray(self.weight)[t if len(self.weight) > 1 else 0]

    def sending(self, occupancy: Occupancy) -> Float[Array, " individuals"]:
        first, *rest = (occupancy[state] for state in self.sources)
        return sum(rest, first)

    def value(self, t: Row, occupancy: Occupancy, one_hot: bool) -> Float[Array, " individuals"]:
        weight, sending = self.weight_at(t), self.sending(occupancy)
        total = self.mixing.total(sending if self.is_uniform else weight * sending)
        if not (one_hot and self.is_uniform):
            # Taking one's own share from a rounded sum can leave slightly less than nothing.
            total = jnp.where((total < 0) & (total > -ROUNDING * weight - ROUNDING), 0.0, total)
        return weight[0] * total if self.is_uniform else total


@record
class Transition:
    source: int = static()
    target: int = static()
    is_rate: bool = static()
    reads: tuple[str, ...] = static()
    reads_all: bool = static()
    function: Staged


class _Undeclared(Exception):
    pass


class _PressureView(Mapping[str, Array]):
    """What a rate function sees while it is traced. Records how it is used."""

    def __init__(self, declared: tuple[str, ...], values: dict[str, Array]) -> None:
        self._declared, self._values = declared, values
        self.iterated = False

    def __getitem__(self, name: str) -> Array:
        if name not in self._values:
            raise _Undeclared(name)
        return self._values[name]

    def __iter__(self) -> Iterator[str]:
        self.iterated = True
        return iter(self._declared)

    def __len__(self) -> int:
        return len(self._declared)


def trace(name: str, function: Callable[..., Any], *examples: Any) -> Staged:
    """Stage a user's function of the row and more."""
    try:
        return stage(
            lambda *args: jnp.asarray(as_floats(name, function(*args))),
            jax.ShapeDtypeStruct((), jnp.int32),
            *examples,
        )
    except (jax.errors.JAXTypeError, jax.errors.JAXIndexError) as error:
        raise TypeError(
            f"{name} is compiled by JAX, so its arguments are traced. Use jax.numpy in place of "
            "numpy, .to_numpy() on pandas columns, jnp.asarray(values)[t] to look up a row, and "
            "jnp.where in place of `if`."
        ) from error


def trace_rate(
    name: str, function: Callable[..., Any], declared: tuple[str, ...], size: int
) -> tuple[tuple[str, ...], bool, Staged]:
    """Stage `function(t, pressure)`, finding by trial which pressures it reads."""
    reads: list[str] = []
    views = []

    def by_position(t: Row, values: Pressures) -> Any:
        views.append(_PressureView(declared, dict(zip(reads, values, strict=True))))
        return function(t, views[-1])

    while True:
        try:
            inputs = [jax.ShapeDtypeStruct((size,), jnp.result_type(float))] * len(reads)
            staged = trace(name, by_position, inputs)
        except _Undeclared as missing:
            reads.append(missing.args[0])
        else:
            if staged.output_shapes[0] != (1,):
                allowed = {"a scalar": (), "(individuals,)": (size,)}
                check_shape(name, staged.output_shapes[0], allowed)
            return tuple(reads), views[-1].iterated, staged


@record
class RateDynamics:
    """The builder's dynamics: the others act on an individual through named pressures."""

    num_states: int = static()
    dt: Float[Any, " #steps"]
    declared: tuple[Pressure, ...]
    transitions: tuple[Transition, ...]

    @property
    def pressures(self) -> list[Pressure]:
        """The pressures that some transition reads."""
        read = [name for transition in self.transitions for name in transition.reads]
        declared = [pressure.name for pressure in self.declared]
        for name in read:
            if name not in declared:
                raise unknown_name("pressure", name, declared)
        return [pressure for pressure in self.declared if pressure.name in read]

    def pressure_values(self, t: Row, occupancy: Occupancy, one_hot: bool) -> Pressures:
        return [pressure.value(t, occupancy, one_hot) for pressure in self.pressures]

    def declared_values(
        self, t: Row, values: Pressures, subset: Subset | None = None
    ) -> list[Float[Array, " #individuals"]]:
        """Each transition's rate or probability, as the user wrote it."""
        named = {p.name: value for p, value in zip(self.pressures, values, strict=True)}
        results = []
        for transition in self.transitions:
            inputs = [named[name] for name in transition.reads]
            if subset is None:
                results.append(transition.function(t, inputs))
            else:
                results.append(evaluate_on(subset, transition.function, t, inputs))
        return results

    def law_under(self, t: Row, values: Pressures, subset: Subset | None = None) -> Law:
        """The law of everyone, or of a subset, under the given pressures."""
        declared = list(zip(self.transitions, self.declared_values(t, values, subset), strict=True))
        dt = jnp.asarray(self.dt)[t if len(self.dt) > 1 else 0]
        law: Law = []
        for state in range(self.num_states):
            exits = {move.target: value for move, value in declared if move.source == state}
            if any(move.is_rate for move in self.transitions if move.source == state):
                stay, moves = compete([dt * rate for rate in exits.values()])
            else:
                stay, moves = _complete(list(exits.values()))
            law.append({state: stay, **dict(zip(exits, moves, strict=True))})
        return law

    def law(self, t: Row, occupancy: Occupancy, one_hot: bool) -> Law:
        return self.law_under(t, self.pressure_values(t, occupancy, one_hot))


def _complete(moves: list[Array]) -> tuple[Array, list[Array]]:
    """Add the probability of staying. All are NaN unless they form a distribution."""
    total = sum(moves, jnp.zeros(()))
    valid = total <= 1 + ROUNDING
    for move in moves:
        valid &= move >= 0
    spoil = jnp.where(valid, 1.0, jnp.nan)
    return spoil * jnp.where(total > 1, 0.0, 1 - total), [spoil * move for move in moves]


@record
class KernelDynamics:
    """Dynamics given as a function of the whole population's state."""

    kernel: Staged

    def matrices(
        self, t: Row, x: Float[Array, "size states"]
    ) -> Float[Array, "size states states"]:
        """The kernel, with NaN in each row that is not a distribution."""
        matrices = self.kernel(t, x)
        return matrices * jnp.where(is_distribution(matrices), 1.0, jnp.nan)[..., None]

    def law(self, t: Row, occupancy: Occupancy, one_hot: bool) -> Law:
        return as_law(self.matrices(t, jnp.stack(occupancy, axis=-1)))


def as_law(matrices: Float[Array, "size states states"]) -> Law:
    states = range(matrices.shape[-1])
    return [{j: matrices[:, i, j] for j in states} for i in states]


def is_distribution(rows: Any) -> Any:
    return (rows >= 0).all(axis=-1) & (abs(rows.sum(axis=-1) - 1) < 100 * ROUNDING)
