"""Gibbs sweeps where every contact is listed: each path is drawn exactly, given all the others.

A path's weight is the probability of its neighbours' actual steps, were it in each state
(Touloupou, Finkenstadt and Spencer, 2020).
"""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import scipy.sparse
from jaxtyping import Array, Float, Int, PRNGKeyArray

from numpyro_simba._tracing.records import record, static
from numpyro_simba.hmm.uniforms import key_words
from numpyro_simba.paths.backward_sampling import sample_paths, uniforms_for, with_feedback
from numpyro_simba.paths.colouring import colour_table
from numpyro_simba.paths.gibbs.adaptive_scan import AdaptiveScan
from numpyro_simba.paths.gibbs.neighbour_tables import NeighbourTable, Reach, Tiles
from numpyro_simba.paths.gibbs.pressure_updates import PressureUpdates
from numpyro_simba.paths.inputs import inputs_of
from numpyro_simba.paths.laws import law_of, law_of_some
from numpyro_simba.paths.population import Population, Relaxation, cell_terms
from numpyro_simba.paths.steps import (
    LOG_ZERO,
    Codes,
    Paths,
    Series,
    encode,
    over_steps,
    roles_of,
    starts_in,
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
    colours: Int[Any, "colours width"]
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
        dynamics: Any = population.dynamics
        reaches = [self.contacts.reach(p.mixing, population.num_times) for p in dynamics.pressures]
        return reaches + [(reaches[r] > 0).astype(float) for r in self.counted or ()]

    def log_terms(self, population: Population, paths: Paths) -> list[Array]:
        tallied = self._tallied(population)
        dynamics: Any = tallied.dynamics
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
        update = self._updater(key_words(draw_key), population, visits.is_open, relaxation.floor)
        codes = encode(paths, population.num_states)
        moved, new_codes, _ = jax.lax.fori_loop(
            0,
            visits.num_used,
            lambda number, carry: update(visits.chunks[number], *carry),
            (paths, codes, self._pressures(population, codes)),
        )
        return moved, tuning.after(visits, new_codes != codes), jnp.ones(())

    def _tallied(self, population: Population) -> Population:
        dynamics: Any = population.dynamics
        if self.counted is not None:
            dynamics = PressureUpdates(dynamics, self.counted)
        return population._replace(dynamics=dynamics)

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

    def _updater(
        self, words: Array, population: Population, is_open: Tiles, floor: Any
    ) -> Callable[..., Any]:
        dynamics: Any = population.dynamics
        (size, num_times), num_states = population.emissions[0].shape, population.num_states
        sources = [pressure.sources for pressure in dynamics.pressures]
        role_of, sends = roles_of(sources, num_states)
        weights = [over_steps(pressure.weight_at, num_times) for pressure in dynamics.pressures]
        own_law = law_of_some(dynamics, self.chunk, num_times)
        feedback = self.contacts.weigher(population, floor)

        def sent(members: Array, codes: Codes, shift: int = 0) -> list[Series]:
            """What the members send, or would if each were `shift` roles further on."""
            results = []
            for weight, sending in zip(
                weights, sends[(role_of + shift) % len(sends)].T, strict=True
            ):
                is_source = starts_in(codes, np.flatnonzero(sending), num_states)
                results.append(
                    jnp.where(is_source, weight[members] if len(weight) > 1 else weight, 0)
                )
            return results

        def update(chunk: Array, paths: Paths, codes: Codes, pressures: list[Series]) -> Any:
            members, is_padding = jnp.minimum(chunk, size - 1), chunk == size
            own_codes, tiles = codes[members], is_open[members] & ~is_padding[:, None]
            old, by_role = sent(members, own_codes), [jnp.zeros(own_codes.shape)] * len(sends)
            # Only the roles that a member is not in need working out.
            for shift in range(1, len(sends)):
                changes = list(map(jnp.subtract, sent(members, own_codes, shift), old))
                ratios = feedback(members, tiles, changes, codes, pressures)
                ratios = jnp.where(
                    tiles.repeat(ratios.shape[1] // tiles.shape[1], 1), ratios, LOG_ZERO
                )
                for role in range(len(sends)):
                    states = np.flatnonzero((role_of + shift) % len(sends) == role)
                    by_role[role] += jnp.where(starts_in(own_codes, states, num_states), ratios, 0)
            by_state = [by_role[role] for role in role_of]
            law = own_law([jnp.maximum(p[members], 0) for p in pressures], members, is_padding)
            drawn = sample_paths(
                uniforms_for(words, members, size, num_times),
                law,
                with_feedback(population.own_weights(members), by_state),
                floor,
            )
            drawn_codes = encode(drawn, num_states)
            for r, (new, was) in enumerate(zip(sent(members, drawn_codes), old, strict=True)):
                change, reach = jnp.where(is_padding[:, None], 0, new - was), population.extras[r]
                pressures[r] = self.contacts.push(reach, members, change, num_times, pressures[r])
            paths = paths.at[chunk].set(drawn, mode="drop")
            return paths, codes.at[chunk].set(drawn_codes, mode="drop"), pressures

        return update
