"""Metropolis-Hastings sweeps: propose the paths of a block of individuals, then accept or reject.

The test recomputes every pressure as the model defines it, so the result is exact whatever the
proposal's approximations are worth, and however the rates are spelt.
"""

import functools
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int, PRNGKeyArray, PyTree

from numpyro_simba._tracing.records import AnyArray, record, static
from numpyro_simba._tracing.staging import hoist
from numpyro_simba.hmm.ages.classes import AgeClasses
from numpyro_simba.hmm.uniforms import key_words
from numpyro_simba.paths.backward_sampling import uniforms_for
from numpyro_simba.paths.blocks.by_age import AgeProposals
from numpyro_simba.paths.blocks.by_state import StateProposals
from numpyro_simba.paths.blocks.surroundings import Block, Surroundings
from numpyro_simba.paths.inputs import (
    Cells,
    inputs_of,
    law_under,
    sending_of,
    terms_from_scratch,
)
from numpyro_simba.paths.parts import Parts
from numpyro_simba.paths.population import Population, Relaxation
from numpyro_simba.paths.steps import (
    Paths,
    Series,
    encode,
)

# Blocks shrink until about this share is accepted. Smaller ones would gain less than they cost.
_ACCEPTANCE = 0.4
# The reference keeps every input above 0.
_LEAST_SHARE = 1e-3
# In this share of defensive sweeps, a step that seems impossible is proposed with this log weight.
_DEFENSIVE_SHARE, _DEFENSIVE_FLOOR = 0.25, -6.0


class Tuning(NamedTuple):
    """What each has lately sent by each input, and the log of the blocks to a colour."""

    reference: Float[Array, "inputs individuals steps"]
    log_splits: Float[Array, ""]
    sweeps: Float[Array, ""]


@record
class BlockProposals:
    """A `Sweeper`.

    Attributes:
        owners: `Block.owner` for each colour.
        cells: For each input of the law, its groups if it mixes by groups.
        parts: Each has its own test.
        is_listed: For each input of the law, whether `owners` covers it.
        is_defensive: Whether the approximation might rule out a step that the model allows.
        classes: The age classes of a model with a memory.
    """

    colours: Int[AnyArray, "colours width"]
    owners: Int[AnyArray, "colours individuals"]
    cells: tuple[Cells | None, ...]
    parts: Parts
    is_listed: tuple[bool, ...] = static()
    is_defensive: bool = static()
    classes: AgeClasses | None = static(default=None)

    def extras(self, population: Population) -> None:
        return None

    def log_terms(self, population: Population, paths: Paths) -> list[Array]:
        return terms_from_scratch(population, self.cells, paths)

    def start(self, paths: Paths, num_states: int) -> Tuning:
        shape = len(self.cells), *encode(paths, num_states).shape
        return Tuning(jnp.full(shape, 1 / num_states), jnp.zeros(()), jnp.zeros(()))

    def sweep(
        self,
        rng_key: PRNGKeyArray,
        population: Population,
        paths: Paths,
        tuning: Tuning,
        relaxation: Relaxation,
    ) -> tuple[Paths, Tuning, Float[Array, ""]]:
        (size, num_times), num_colours = paths.shape, len(self.colours)
        words = key_words(rng_key)
        # A column for each cell, and then for the order, the tests and the sweep's own choices.
        noise = uniforms_for(words, jnp.arange(size + 1), size + 1, num_times + 3)
        waits, chances, (rounding, defence) = noise[:, -3], jnp.log(noise[:, -2]), noise[:2, -1]
        # Rounded at random, or a warm-up could end on a single block that is seldom accepted.
        splits = (jnp.exp(tuning.log_splits) + rounding).astype(jnp.int32)
        is_padding = self.colours == size
        ranks = jnp.argsort(jnp.argsort(waits[self.colours] + is_padding))
        block_of = jnp.where(is_padding, -1, ranks % splits)
        is_soft = self.is_defensive & (defence < _DEFENSIVE_SHARE)
        floor = jnp.where(
            is_soft, jnp.maximum(relaxation.floor, _DEFENSIVE_FLOOR), relaxation.floor
        )

        inputs, codes = inputs_of(population, self.cells), encode(paths, population.num_states)
        law = hoist(functools.partial(law_under, population), [codes * 0.0] * len(inputs))
        profiles = population.memory.profiles or [None] * len(inputs)
        peaks = [1.0 if table is None else jnp.maximum(table.max(), 1e-20) for table in profiles]
        reference = _LEAST_SHARE / population.num_states + (1 - _LEAST_SHARE) * tuning.reference
        around = Surroundings(inputs, self.is_listed, law, reference, peaks, floor)
        propose: StateProposals | AgeProposals = StateProposals(population, around)
        if self.classes is not None:
            propose = AgeProposals(population, around, self.classes)

        def update(number: Array, carry: PyTree) -> PyTree:
            (paths, terms, accepted), colour = carry, number % num_colours
            block = self._block(colour, block_of[colour] == number // num_colours)
            drawn, favour = propose(block, paths, noise[block.members, :num_times])

            # log acceptance = log p(new) - log p(old) - (log q(new) - log q(old)), part by part.
            proposed = paths.at[block.places].set(drawn, mode="drop")
            new_terms = propose.log_density(proposed, relaxation.floor)
            gains = (new_terms - terms).at[block.places].add(-favour, mode="drop")
            kept = self.parts.accept(gains, chances, block.places) | relaxation.forced

            moved = jnp.where(kept[block.members], block.places, size)
            paths = paths.at[moved].set(drawn, mode="drop")
            return paths, jnp.where(kept, new_terms, terms), accepted + (moved < size).sum()

        start = paths, propose.log_density(paths, relaxation.floor), jnp.zeros(())
        paths, _, accepted = jax.lax.fori_loop(0, num_colours * splits, update, start)
        sending = sending_of(population, inputs, paths)
        return paths, self._adapted(tuning, sending, accepted / size), accepted / size

    def _block(self, colour: Array, chosen: Bool[Array, " width"]) -> Block:
        size = self.owners.shape[1]
        members = jnp.minimum(self.colours[colour], size - 1)
        places = jnp.where(chosen, members, size)
        inside = jnp.zeros(size, bool).at[places].set(True, mode="drop")
        return Block(members, places, inside[:, None], self.owners[colour])

    def _adapted(self, tuning: Tuning, sending: list[Series], share: Array) -> Tuning:
        sweeps, reference = tuning.sweeps + 1, tuning.reference
        now = jnp.reshape(jnp.array(sending, float), reference.shape)
        reference += jnp.maximum(2 / (sweeps + 1), 0.005) * (now - reference)
        log_splits = tuning.log_splits + (_ACCEPTANCE - share) / jnp.sqrt(sweeps)
        return Tuning(reference, jnp.clip(log_splits, 0, np.log(self.colours.shape[1])), sweeps)
