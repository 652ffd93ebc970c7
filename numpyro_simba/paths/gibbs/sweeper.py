"""Gibbs sweeps where every contact is listed: each path is drawn exactly, given all the others."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import scipy.sparse
from jaxtyping import Array, Float, Int, PRNGKeyArray

from numpyro_simba._tracing.records import AnyArray, record, static
from numpyro_simba.paths.colouring import colour_table
from numpyro_simba.paths.gibbs.adaptive_scan import AdaptiveScan
from numpyro_simba.paths.gibbs.neighbour_tables import NeighbourTable, Reach
from numpyro_simba.paths.gibbs.pressure_updates import PressureUpdates
from numpyro_simba.paths.gibbs.update import PathUpdate
from numpyro_simba.paths.inputs import inputs_of
from numpyro_simba.paths.laws import law_of
from numpyro_simba.paths.population import Population, Relaxation, cell_terms
from numpyro_simba.paths.steps import (
    Codes,
    Paths,
    Series,
    encode,
)

# Enough work for one operation to outweigh its overhead, in (individual, neighbour) pairs.
_PAIRS_AT_ONCE = 512


@record
class GibbsSweeper:
    """A `Sweeper`. `chunk` individuals of one colour are redrawn at once.

    Attributes:
        counted: See `PressureUpdates`. None for affine rates, which a rounding residue cannot harm.
    """

    contacts: NeighbourTable
    colours: Int[AnyArray, "colours width"]
    chunk: int = static()
    counted: tuple[int, ...] | None = static()

    @staticmethod
    def of(
        contacts: NeighbourTable, reached: scipy.sparse.csr_array, counted: tuple[int, ...] | None
    ) -> "GibbsSweeper":
        """Row m of `reached` lists those on whom m ever acts."""
        size, colours = reached.shape[0], colour_table(reached, fewest=1)
        typical = size / len(colours)
        chunk = int(max(min(typical, _PAIRS_AT_ONCE * size / max(reached.nnz, 1)), typical / 8))
        chunk = max(1, chunk // 8 * 8 or chunk, 8 if typical >= 8 else 1)
        padded = np.pad(colours, ((0, 0), (0, -colours.shape[1] % chunk)), constant_values=size)
        return GibbsSweeper(contacts, padded, chunk, counted)

    def extras(self, population: Population) -> list[Reach]:
        dynamics = population.rates
        reaches = [self.contacts.reach(p.mixing, population.num_times) for p in dynamics.pressures]
        return reaches + [(reaches[r] > 0).astype(float) for r in self.counted or ()]

    def log_terms(self, population: Population, paths: Paths) -> list[Array]:
        tallied = self._tallied(population)
        dynamics = tallied.rates
        pressures = self._pressures(tallied, encode(paths, population.num_states))
        law = law_of(dynamics, population.num_times, pressures, jnp.arange(len(paths)))
        return cell_terms(population, paths, law)

    def start(self, paths: Paths, num_states: int) -> AdaptiveScan:
        return AdaptiveScan.unknown(len(paths), self.contacts.num_tiles(paths.shape[1]))

    def sweep(
        self,
        rng_key: PRNGKeyArray,
        population: Population,
        paths: Paths,
        tuning: AdaptiveScan,
        relaxation: Relaxation,
    ) -> tuple[Paths, AdaptiveScan, Float[Array, ""]]:
        population = self._tallied(population)
        order_key, draw_key = jax.random.split(rng_key)
        visits = tuning.visits_for(order_key, self.colours, self.chunk)
        update = PathUpdate(
            self.contacts, population, visits.is_open, draw_key, relaxation.floor, self.chunk
        )
        codes = encode(paths, population.num_states)
        moved, new_codes, _ = jax.lax.fori_loop(
            0,
            visits.num_used,
            lambda number, carry: update(visits.chunks[number], *carry),
            (paths, codes, self._pressures(population, codes)),
        )
        return moved, tuning.after(visits, new_codes != codes), jnp.ones(())

    def _tallied(self, population: Population) -> Population:
        if self.counted is None:
            return population
        updates: Any = PressureUpdates(population.rates, self.counted)
        return population._replace(dynamics=updates)

    def _pressures(self, population: Population, codes: Codes) -> list[Series]:
        sources = inputs_of(population, [None] * len(population.extras))
        pairs = list(zip(sources, population.extras, strict=True))
        num_sums = len(pairs) - len(self.counted or ())
        values = [self.contacts.pressure(*pair, codes) for pair in pairs[:num_sums]]
        everyone, zeros = jnp.arange(len(codes)), jnp.zeros(codes.shape)
        for source, reach in pairs[num_sums:]:
            sent = source.sent(codes)[1]
            values.append(self.contacts.push(reach, everyone, sent, source.num_times, zeros))
        return values
