"""What the law reads from the others, for whole paths: pressures, or the states a kernel sees."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Int

from numpyro_simba._tracing.records import AnyArray, evolve, record, static
from numpyro_simba.hmm.ages import history
from numpyro_simba.hmm.transitions.dynamics import KernelDynamics, Law, Pressure
from numpyro_simba.paths.laws import law_of
from numpyro_simba.paths.population import Population, cell_terms
from numpyro_simba.paths.steps import Codes, Paths, Series, encode, over_steps, starts_in, step_rows


@record
class Cells:
    """Mixing within groups, whose sums can be taken a whole history at a time."""

    codes: Int[AnyArray, " individuals"]
    count: int = static()

    def total(self, sent: Series) -> Series:
        if self.count == 1:
            return jnp.dot(jnp.ones(len(sent)), sent, precision="highest") - sent
        return jax.ops.segment_sum(sent, self.codes, self.count)[self.codes] - sent


class Input(NamedTuple):
    """Something linear in who is in the source states. Without a pressure it is just that."""

    sources: tuple[int, ...]
    num_states: int
    num_times: int
    pressure: Pressure | None = None
    cells: Cells | None = None

    def sending(self, codes: Codes) -> Series:
        """The padding counts as the first state, so that a kernel sees only valid populations."""
        return starts_in(jnp.maximum(codes, 0), self.sources, self.num_states).astype(float)

    def sent(self, codes: Codes) -> tuple[Bool[Array, "individuals steps"], Series]:
        """Who is a source at each real step, and with what weight."""
        pressure: Any = self.pressure
        sending = starts_in(codes, self.sources, self.num_states)
        return sending, jnp.where(sending, over_steps(pressure.weight_at, self.num_times), 0.0)

    def of(self, sending: Series) -> Series:
        """As `Pressure.value` rounds it: a common weight multiplies the count of the senders."""
        return self.scale * self.total(sending)

    @property
    def scale(self) -> Series | float:
        if (pressure := self.pressure) is None or not pressure.has_common_weight:
            return 1.0
        return over_steps(pressure.common_weight, self.num_times)

    def total(self, sending: Series) -> Series:
        if (pressure := self.pressure) is None:
            return sending
        if pressure.has_common_weight:
            pressure = evolve(pressure, weight=np.ones((1, 1)))
        sent = over_steps(pressure.weight_at, self.num_times) * sending
        if self.cells is None:
            total = over_steps(lambda t, x: pressure.mixing_at(t).total(x), self.num_times, sent)
        else:
            total = self.cells.total(sent)
        # Taking one's own share from a rounded sum can leave slightly less than nothing.
        return jnp.where(total < 0, 0.0, total)


def inputs_of(population: Population, cells: Sequence[Cells | None]) -> list[Input]:
    sizes = population.num_states, population.num_times
    if isinstance(population.dynamics, KernelDynamics):
        return [Input((state,), *sizes) for state in range(population.num_states)]
    pairs = zip(population.dynamics.pressures, cells, strict=True)
    return [Input(pressure.sources, *sizes, pressure, groups) for pressure, groups in pairs]


def sending_of(population: Population, inputs: Sequence[Input], paths: Paths) -> list[Series]:
    """What each individual sends by each input, with any profile."""
    memory, codes = population.memory, encode(paths % population.num_states, population.num_states)
    profiled: Sequence[Array | None] = [None] * len(inputs)
    if any(table is not None for table in memory.profiles):
        profiled = history.sending(memory, history.snapshots(memory, paths.T))
    rows = step_rows(population.num_times)
    pairs = zip(inputs, profiled, strict=True)
    return [each.sending(codes) if own is None else own[rows].T for each, own in pairs]


def law_under(population: Population, values: list[Series]) -> Law:
    """Everyone's law, given the value of each input."""
    dynamics, (size, num_times) = population.dynamics, population.emissions[0].shape
    if isinstance(dynamics, KernelDynamics):
        return over_steps(lambda t, x: dynamics.law(t, tuple(x), True), num_times, values)
    return law_of(dynamics, num_times, values, jnp.arange(size))


def terms_from_scratch(
    population: Population, cells: Sequence[Cells | None], paths: Paths
) -> list[Array]:
    """`cell_terms`, with every pressure summed as the model defines it."""
    if population.has_memory:
        return cell_terms(population, paths)
    codes = encode(paths, population.num_states)
    values = [each.of(each.sending(codes)) for each in inputs_of(population, cells)]
    return cell_terms(population, paths, law_under(population, values))
