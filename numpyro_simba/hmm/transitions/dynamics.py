"""How the population moves from one row to the next: by pressures and rates, or by a kernel."""

from collections.abc import Callable, Iterator, Mapping, Sequence

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int, PyTree

from numpyro_simba._tracing.elementwise import Subset, evaluate_on
from numpyro_simba._tracing.nan_masking import mask_nan_derivatives
from numpyro_simba._tracing.records import AnyArray, evolve, record, static
from numpyro_simba._tracing.staging import Staged
from numpyro_simba.hmm.ages.distributions import Profile
from numpyro_simba.hmm.ages.durations import Stay
from numpyro_simba.hmm.ages.introductions import Introduction
from numpyro_simba.hmm.arguments import Numbers
from numpyro_simba.hmm.checks import ROUNDING, as_floats, check_shape, stage_users, unknown_name
from numpyro_simba.hmm.draws import Law, Occupancy
from numpyro_simba.hmm.mixing.matrix import Matrix
from numpyro_simba.hmm.presence import Mask, Presence
from numpyro_simba.hmm.transitions.laws import Jump, compete, exponentiate, staged_law

Row = Int[Array, ""]
Pressures = list[Float[Array, " individuals"]]
# For each pressure with a profile, what each individual sends.
Profiled = Sequence[Float[Array, " individuals"] | None]


@record
class Pressure:
    name: str = static()
    sources: tuple[int, ...] = static()
    mixing: Matrix
    weight: Float[AnyArray, "#times #individuals"]
    present: Mask | None
    profile: Profile | None = None

    @property
    def is_uniform(self) -> bool:
        """Whether everyone has the same weight."""
        return self.has_common_weight and self.present is None

    @property
    def has_common_weight(self) -> bool:
        """Whether all those present have the same weight."""
        return self.weight.shape[1] == 1

    def common_weight(self, t: Row) -> Float[Array, ""]:
        weight = self._weights(t)[0]
        return weight if self.present is None else _if_read(jnp.asarray(self.present)[t], weight)

    def weight_at(self, t: Row) -> Float[Array, " #individuals"]:
        """0 for someone absent."""
        return self._of_present(t, self._weights(t))

    def mixing_at(self, t: Row) -> Matrix:
        """The mixing of the step from row t, as one that is constant in time."""
        return self.mixing._at(t)

    def sending(self, occupancy: Occupancy) -> Float[Array, " individuals"]:
        first, *rest = (occupancy[state] for state in self.sources)
        return sum(rest, first)

    def value(self, t: Row, sending: Array, one_hot: bool) -> Float[Array, " individuals"]:
        weight, common = self.weight_at(t), self.has_common_weight
        total = self.mixing_at(t).total(
            self._of_present(t, sending) if common else weight * sending
        )
        if not (one_hot and common):
            # Taking one's own share from a rounded sum can leave slightly less than nothing.
            total = jnp.where((total < 0) & (total > -ROUNDING * weight - ROUNDING), 0.0, total)
        return self.common_weight(t) * total if common else total

    def _weights(self, t: Row) -> Float[Array, " #individuals"]:
        return jnp.asarray(self.weight)[t if len(self.weight) > 1 else 0]

    def _of_present(self, t: Row, values: Array) -> Array:
        if self.present is None:
            return values
        return jnp.where(jnp.asarray(self.present)[t], values, 0.0)


def _if_read(read: Bool[Array, " individuals"], values: Array) -> Array:
    """0 where `values` is not read. What everyone shares stays one number."""
    return jnp.where(read if values.size > 1 else read.any(), values, 0.0)


@record
class Transition:
    source: int = static()
    target: int = static()
    is_rate: bool = static()
    reads: tuple[str, ...] = static()
    reads_all: bool = static()
    function: Staged
    stages: int = static()

    def masked(self) -> "Transition":
        return evolve(self, function=mask_nan_derivatives(self.function))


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


def trace(name: str, function: Callable[..., PyTree], *examples: PyTree) -> Staged:
    """Stage a user's function of the row and more."""
    row = jax.ShapeDtypeStruct((), jnp.int32)
    return stage_users(name, lambda *x: jnp.asarray(as_floats(name, function(*x))), row, *examples)


def trace_rate(
    name: str, function: Callable[..., Numbers], declared: tuple[str, ...], size: int
) -> tuple[tuple[str, ...], bool, Staged]:
    """Stage `function(t, pressure)`, finding by trial which pressures it reads."""
    reads: list[str] = []
    views = []

    def by_position(t: Row, values: Pressures) -> Numbers:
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
    """The builder's dynamics: the others act on an individual through named pressures.

    The laws here are those of the `transitions` alone. `history.py` adds the rest.

    Attributes:
        starts: The states that can be held at row 0.
        one_stage_a_step: The law of stages by which files of format 1 recognise their model.
    """

    num_declared: int = static()
    dt: Float[AnyArray, " #steps"]
    declared: tuple[Pressure, ...]
    transitions: tuple[Transition, ...]
    continuous: bool = static()
    presence: Presence | None
    starts: tuple[int, ...] = static()
    stays: tuple[Stay, ...] = ()
    introduction: Introduction | None = None
    one_stage_a_step: bool = static(default=False)

    @property
    def stay_states(self) -> tuple[int, ...]:
        return tuple(sorted({move.source for move in self.stays}))

    @property
    def has_memory(self) -> bool:
        """Whether a step depends on more than the states: on ages, or on introductions."""
        has_profile = any(pressure.profile is not None for pressure in self.declared)
        return has_profile or bool(self.stays) or self.introduction is not None

    @property
    def declared_of(self) -> tuple[int, ...]:
        """That of each hidden state. The first stages come first, and the later stages follow."""
        lengths = {move.source: move.stages for move in self.transitions if move.stages > 1}
        later = (state for state in sorted(lengths) for _ in range(lengths[state] - 1))
        return (*range(self.num_declared), *later)

    @property
    def jumps(self) -> list[Jump]:
        """A staged transition walks its source's chain. Any other can cut it short at any stage."""
        found = []
        for number, move in enumerate(self.transitions):
            chain = [k for k, state in enumerate(self.declared_of) if state == move.source]
            ends = [*chain[1:], move.target] if move.stages > 1 else [move.target] * len(chain)
            found += [Jump(number, i, j, move.stages) for i, j in zip(chain, ends, strict=True)]
        return found

    @property
    def num_states(self) -> int:
        """The number of hidden states."""
        return len(self.declared_of)

    @property
    def pressures(self) -> list[Pressure]:
        """The pressures that some transition reads, from hidden states and those present."""
        read = [name for transition in self.transitions for name in transition.reads]
        declared = [pressure.name for pressure in self.declared]
        for name in read:
            if name not in declared:
                raise unknown_name("pressure", name, declared)
        present, hidden = None if self.presence is None else self.presence.mask, self.declared_of
        return [
            evolve(
                pressure,
                sources=tuple(k for k, state in enumerate(hidden) if state in pressure.sources),
                present=present,
            )
            for pressure in self.declared
            if pressure.name in read
        ]

    def masked(self) -> "RateDynamics":
        """Ready for covariates that are NaN in the cells that no step reads."""
        return evolve(self, transitions=tuple(move.masked() for move in self.transitions))

    def pressure_values(
        self, t: Row, occupancy: Occupancy, one_hot: bool, profiled: Profiled = ()
    ) -> Pressures:
        pressures = self.pressures
        return [
            p.value(t, p.sending(occupancy), one_hot) if sent is None else p.value(t, sent, False)
            for p, sent in zip(pressures, profiled or [None] * len(pressures), strict=True)
        ]

    def declared_values(
        self, t: Row, values: Pressures, subset: Subset | None = None
    ) -> list[Float[Array, " #individuals"]]:
        """Each transition's rate or probability as the user wrote it, and 0 where it is unread."""
        named = {p.name: value for p, value in zip(self.pressures, values, strict=True)}
        presence = self.presence
        who = subset if presence is None else presence.individuals(t, subset)
        results = []
        for transition in self.transitions:
            inputs = [named[name] for name in transition.reads]
            if who is None:
                results.append(transition.function(t, inputs))
            else:
                results.append(evaluate_on(who, transition.function, t, inputs, who is not subset))
        if presence is None:
            return results
        continuing = presence.continuing(t, subset)
        return [_if_read(continuing, result) for result in results]

    def law_under(self, t: Row, values: Pressures, subset: Subset | None = None) -> Law:
        """The law of everyone, or of a subset, under the given pressures."""
        declared = self.declared_values(t, values, subset)
        dt = jnp.asarray(self.dt)[t if len(self.dt) > 1 else 0]
        moves, states = self.jumps, range(self.num_states)
        hazards = [dt * rate for rate in declared]
        if self.continuous and {move.source for move in moves} & {move.target for move in moves}:
            law = exponentiate(self.num_states, moves, hazards)
        else:
            staged = {} if self.one_stage_a_step else self._staged_law(hazards)
            law = [staged.get(k) or self._one_move(k, moves, declared, dt) for k in states]
        return law if self.presence is None else self.presence.rule(t, law, subset)

    def _staged_law(self, hazards: list[Array]) -> dict[int, dict[int, Array]]:
        law: dict[int, dict[int, Array]] = {}
        for state in sorted({move.source for move in self.transitions if move.stages > 1}):
            own = [x for x in zip(self.transitions, hazards, strict=True) if x[0].source == state]
            law |= staged_law(
                [k for k, declared in enumerate(self.declared_of) if declared == state],
                {move.target: move.stages * hazard for move, hazard in own if move.stages > 1},
                {move.target: hazard for move, hazard in own if move.stages == 1},
            )
        return law

    def _one_move(
        self, state: int, moves: list[Jump], declared: list[Array], dt: Array
    ) -> dict[int, Array]:
        exits: dict[int, Array] = {}
        is_rate = False
        for number, source, target, speed in moves:
            if source == state:
                is_rate = self.transitions[number].is_rate
                value = declared[number] if speed == 1 else speed * declared[number]
                if target in exits:  # a negative rate must not hide in the sum
                    value = jnp.where(jnp.minimum(value, exits[target]) < 0, jnp.nan, value)
                    value += exits[target]
                exits[target] = value
        if is_rate:
            remain, leave = compete([dt * rate for rate in exits.values()])
        else:
            remain, leave = _complete(list(exits.values()))
        return {state: remain, **dict(zip(exits, leave, strict=True))}

    def law(self, t: Row, occupancy: Occupancy, one_hot: bool, profiled: Profiled = ()) -> Law:
        return self.law_under(t, self.pressure_values(t, occupancy, one_hot, profiled))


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
    presence: Presence | None

    dt = (1.0,)
    declared = pressures = transitions = stays = stay_states = ()
    introduction = None
    has_memory = False

    @property
    def starts(self) -> tuple[int, ...]:
        return self.declared_of

    @property
    def declared_of(self) -> tuple[int, ...]:
        return tuple(range(self.kernel.output_shapes[0][-1]))

    def masked(self) -> "KernelDynamics":
        """Ready for a kernel that is NaN for someone absent."""
        return evolve(self, kernel=mask_nan_derivatives(self.kernel))

    def declared_matrices(
        self, t: Row, x: Float[Array, "size states"]
    ) -> Float[Array, "size states states"]:
        """The kernel as the user wrote it, with the absent in no state, and then the comings."""
        if self.presence is None:
            return self.kernel(t, x)
        matrices = self.kernel(t, jnp.where(self.presence.at(t)[:, None], x, 0.0))
        law = self.presence.rule(t, as_law(matrices))
        return jnp.stack([jnp.stack([row[j] for j in sorted(row)], -1) for row in law], -2)

    def matrices(
        self, t: Row, x: Float[Array, "size states"]
    ) -> Float[Array, "size states states"]:
        """The law, with NaN in each row that is not a distribution."""
        matrices = self.declared_matrices(t, x)
        return matrices * jnp.where(is_distribution(matrices), 1.0, jnp.nan)[..., None]

    def law(self, t: Row, occupancy: Occupancy, one_hot: bool, profiled: Profiled = ()) -> Law:
        return as_law(self.matrices(t, jnp.stack(occupancy, axis=-1)))


Dynamics = RateDynamics | KernelDynamics


def as_law(matrices: Float[Array, "size states states"]) -> Law:
    states = range(matrices.shape[-1])
    return [{j: matrices[:, i, j] for j in states} for i in states]


def is_distribution(rows: AnyArray) -> AnyArray:
    return (rows >= 0).all(axis=-1) & (abs(rows.sum(axis=-1) - 1) < 100 * ROUNDING)
