"""Metropolis-Hastings sweeps: propose the paths of a block of individuals, then accept or reject.

Members of a block share no listed contact, and their effect through those is exact. Through a
mixing too wide to list it is taken to first order, around a reference that does not depend on the
block's own paths. The test recomputes every pressure as the model defines it, so the result is
exact whatever the approximation is worth, and however the rates are spelt.
"""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int, PRNGKeyArray

from numpyro_simba._tracing.records import record, static
from numpyro_simba._tracing.staging import hoist
from numpyro_simba.hmm.dynamics import Law
from numpyro_simba.hmm.uniforms import key_words
from numpyro_simba.paths.inputs import Cells, Input, inputs_of, law_under, terms_from_scratch
from numpyro_simba.paths.parts import Parts
from numpyro_simba.paths.population import Leniency, Population
from numpyro_simba.paths.redraw import redraw, uniforms_for, with_feedback
from numpyro_simba.paths.steps import (
    Codes,
    Paths,
    Series,
    encode,
    log_steps,
    roles_of,
    starts_in,
    step_rows,
)

# Blocks shrink until about this share is accepted. Smaller ones would gain less than they cost.
_ACCEPTANCE = 0.4
# The reference keeps every state possible, and no slope is believed beyond this.
_LEAST_SHARE, _STEEPEST = 1e-3, 5.0
# In this share of defensive sweeps, a step that seems impossible is proposed with this log weight.
_DEFENSIVE_SHARE, _DEFENSIVE_FLOOR = 0.25, -6.0


class Tuning(NamedTuple):
    """The recent share of each state in each cell, and the log of the blocks to a colour."""

    reference: Float[Array, "states individuals steps"]
    log_splits: Float[Array, ""]
    sweeps: Float[Array, ""]


class Block(NamedTuple):
    """Some individuals of one colour.

    Attributes:
        members: The whole colour. Its padding repeats someone.
        places: The same, with N for those who are not in the block.
        owner: For everyone, the place in `members` of the one who reaches them through a listed
            contact, or the width if there is none.
    """

    members: Int[Array, " width"]
    places: Int[Array, " width"]
    inside: Bool[Array, "individuals 1"]
    owner: Int[Array, " individuals"]


class Proposal(NamedTuple):
    """For each member, q(x) ~ own weights(x) * prod_t law(x_t, x_t+1) * exp feedback(x_t)."""

    law: Law
    feedback: list[Series]
    floor: Any

    def log_weight(self, codes: Codes) -> Float[Array, " width"]:
        """Without the own weights, which are the model's too."""
        total = log_steps(self.law, codes, self.floor)
        for state, weight in enumerate(self.feedback):
            total += jnp.where(starts_in(codes, [state], len(self.law)), weight, 0.0)
        return total.sum(axis=1)


@record
class BlockProposals:
    """A `Sweeper`.

    Attributes:
        owners: `Block.owner` for each colour.
        cells: For each input of the law, its groups if it mixes by groups.
        parts: Each has its own test.
        is_listed: For each input of the law, whether `owners` covers it.
        is_defensive: Whether the approximation might rule out a step that the model allows.
    """

    colours: Int[Any, "colours width"]
    owners: Int[Any, "colours individuals"]
    cells: tuple[Cells | None, ...]
    parts: Parts
    is_listed: tuple[bool, ...] = static()
    is_defensive: bool = static()

    def extras(self, population: Population) -> None:
        return None

    def log_terms(self, population: Population, paths: Paths) -> list[Array]:
        return terms_from_scratch(population, self.cells, paths)

    def start(self, paths: Paths, num_states: int) -> Tuning:
        shape = num_states, *encode(paths, num_states).shape
        return Tuning(jnp.full(shape, 1 / num_states), jnp.zeros(()), jnp.zeros(()))

    def sweep(
        self,
        rng_key: PRNGKeyArray,
        population: Population,
        paths: Paths,
        tuning: Tuning,
        leniency: Leniency,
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
        floor = jnp.where(is_soft, jnp.maximum(leniency.floor, _DEFENSIVE_FLOOR), leniency.floor)

        inputs, codes = inputs_of(population, self.cells), encode(paths, population.num_states)
        law = hoist(functools.partial(law_under, population), [codes * 0.0] * len(inputs))
        propose = _Proposer(inputs, self.is_listed, law, tuning.reference, floor)

        def log_density(codes: Codes) -> Float[Array, " individuals"]:
            values = [each.of(each.sending(codes)) for each in inputs]
            return log_steps(law(values), codes, leniency.floor).sum(axis=1)

        def update(number: Array, carry: Any) -> Any:
            paths, codes, terms, accepted = carry
            colour = number % num_colours
            block = self._block(colour, block_of[colour] == number // num_colours)
            proposal = propose(block, codes)
            weights = with_feedback(population.own_weights(block.members), proposal.feedback)
            drawn = redraw(noise[block.members, :num_times], proposal.law, weights, floor)

            # log acceptance = log p(new) - log p(old) - (log q(new) - log q(old)), part by part.
            drawn_codes = encode(drawn, population.num_states)
            new_terms = log_density(codes.at[block.places].set(drawn_codes, mode="drop"))
            favour = proposal.log_weight(drawn_codes) - proposal.log_weight(codes[block.members])
            gains = (new_terms - terms).at[block.places].add(-favour, mode="drop")
            kept = self.parts.accept(gains, chances, block.places) | leniency.forced

            moved = jnp.where(kept[block.members], block.places, size)
            return (
                paths.at[moved].set(drawn, mode="drop"),
                codes.at[moved].set(drawn_codes, mode="drop"),
                jnp.where(kept, new_terms, terms),
                accepted + (moved < size).sum(),
            )

        start = paths, codes, log_density(codes), jnp.zeros(())
        paths, _, _, accepted = jax.lax.fori_loop(0, num_colours * splits, update, start)
        return paths, self._adapted(tuning, paths, accepted / size), accepted / size

    def _block(self, colour: Array, chosen: Bool[Array, " width"]) -> Block:
        size = self.owners.shape[1]
        members = jnp.minimum(self.colours[colour], size - 1)
        places = jnp.where(chosen, members, size)
        inside = jnp.zeros(size, bool).at[places].set(True, mode="drop")
        return Block(members, places, inside[:, None], self.owners[colour])

    def _adapted(self, tuning: Tuning, paths: Paths, share: Array) -> Tuning:
        sweeps, reference = tuning.sweeps + 1, tuning.reference
        now = jax.nn.one_hot(paths[:, step_rows(paths.shape[1])], len(reference), axis=0)
        reference += jnp.maximum(2 / (sweeps + 1), 0.005) * (now - reference)
        log_splits = tuning.log_splits + (_ACCEPTANCE - share) / jnp.sqrt(sweeps)
        return Tuning(reference, jnp.clip(log_splits, 0, np.log(self.colours.shape[1])), sweeps)


class _Proposer(NamedTuple):
    """Builds a block's proposal from the paths of the others alone."""

    inputs: list[Input]
    is_listed: tuple[bool, ...]
    law: Callable[[list[Series]], Law]
    reference: Float[Array, "states individuals steps"]
    floor: Any

    def __call__(self, block: Block, codes: Codes) -> Proposal:
        num_states, members = len(self.reference), block.members
        role_of, sends = roles_of([each.sources for each in self._only(self.inputs)], num_states)
        shares = _LEAST_SHARE / num_states + (1 - _LEAST_SHARE) * self.reference
        usual = [
            jnp.where(block.inside, sum(shares[k] for k in each.sources), each.sending(codes))
            for each in self.inputs
        ]
        laws = [self._law_in_role(block, usual, role) for role in sends]
        by_role = self._neighbours_log_likelihood(block, codes, laws)
        feedback = [by_role[role] for role in role_of]
        for each, slope in self._wide_slopes(block, codes, usual):
            for state in each.sources:
                feedback[state] += jnp.clip(jnp.nan_to_num(slope[members]), -_STEEPEST, _STEEPEST)
        own = [
            {j: prob[members] if len(prob) > 1 else prob for j, prob in laws[role][i].items()}
            for i, role in enumerate(role_of)
        ]
        return Proposal(own, feedback, self.floor)

    def _only(self, values: list[Any], listed: bool = True) -> list[Any]:
        return [each for each, kept in zip(values, self.is_listed, strict=True) if kept == listed]

    def _law_in_role(self, block: Block, usual: list[Series], role: np.ndarray) -> Law:
        """Everyone's law if the whole block sent just these of the listed inputs."""
        sends = iter(role.tolist())
        sendings = [
            jnp.where(block.inside, float(next(sends)), sending) if kept else sending
            for sending, kept in zip(usual, self.is_listed, strict=True)
        ]
        return self.law(list(map(Input.of, self.inputs, sendings)))

    def _neighbours_log_likelihood(
        self, block: Block, codes: Codes, laws: list[Law]
    ) -> list[Series]:
        """For member m in each role, the sum of log law(n's step) over those n whom m reaches."""
        width = len(block.members)
        if len(laws) == 1:
            return [jnp.zeros((width, codes.shape[1]))]
        owner = jnp.where(block.inside[:, 0], width, block.owner)
        return [jax.ops.segment_sum(log_steps(x, codes, self.floor), owner, width) for x in laws]

    def _wide_slopes(
        self, block: Block, codes: Codes, usual: list[Series]
    ) -> list[tuple[Input, Series]]:
        """d log p(the others' steps) / d(what each sends), with the block at its reference."""

        def outsiders(wide: list[Series]) -> Array:
            given = iter(wide), iter(self._only(usual))
            sendings = [next(given[kept]) for kept in self.is_listed]
            law = self.law(list(map(Input.of, self.inputs, sendings)))
            return jnp.where(block.inside, 0.0, log_steps(law, codes, self.floor)).sum()

        slopes = jax.grad(outsiders)(self._only(usual, listed=False))
        return list(zip(self._only(self.inputs, listed=False), slopes, strict=True))
