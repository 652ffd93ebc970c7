"""Sweeps where some mixing reaches too many to list: propose a lot of paths, then accept or reject.

Members of a lot share no listed contact, and their weight through those is exact. Through the wide
mixing it is taken to first order, around a reference that does not depend on the lot's own paths.
The Metropolis-Hastings test makes the result exact whatever that approximation is worth.
"""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int, PRNGKeyArray

from numpyro_simba._tracing.records import record, static
from numpyro_simba.hmm.dynamics import Law
from numpyro_simba.hmm.uniforms import key_words
from numpyro_simba.likelihood.moment import remainder
from numpyro_simba.paths.inputs import Cells, Input, inputs_of, law_under
from numpyro_simba.paths.population import Leniency, Population
from numpyro_simba.paths.redraw import redraw, uniforms_for, with_feedback
from numpyro_simba.paths.steps import (
    Codes,
    Paths,
    Series,
    encode,
    floored_log,
    probability,
    roles_of,
    starts_in,
    step_rows,
)

# Lots shrink until about this share is accepted. Smaller ones would gain less than they cost.
_ACCEPTANCE = 0.4
# The reference keeps every state possible, and no slope is believed beyond this.
_LEAST_SHARE, _STEEPEST = 1e-3, 5.0


class LotSizes(NamedTuple):
    """The recent share of each state in each cell, and the log of the number of lots a colour."""

    reference: Float[Array, "states individuals steps"]
    log_splits: Float[Array, ""]
    sweeps: Float[Array, ""]


@record
class Lots:
    """A `Sweeper`.

    Attributes:
        owners: For each colour and individual, the place in it of the one who reaches them through
            a listed contact, or the width if there is none.
        cells: For each input of the law, its groups if it mixes by groups.
        parts: Numbers the parts of the population that never meet. Each has its own test.
        is_listed: For each input of the law, whether `owners` covers it.
    """

    colours: Int[Any, "colours width"]
    owners: Int[Any, "colours individuals"]
    cells: tuple[Cells | None, ...]
    parts: Int[Any, " individuals"]
    num_parts: int = static()
    is_listed: tuple[bool, ...] = static()

    def extras(self, population: Population) -> None:
        return None

    def law(self, population: Population, codes: Codes) -> Law:
        inputs = inputs_of(population, self.cells)
        return law_under(population, [each.of(each.sending(codes)) for each in inputs])

    def start(self, paths: Paths, num_states: int) -> LotSizes:
        shape = num_states, *encode(paths, num_states).shape
        return LotSizes(jnp.full(shape, 1 / num_states), jnp.zeros(()), jnp.zeros(()))

    def sweep(
        self,
        rng_key: PRNGKeyArray,
        population: Population,
        paths: Paths,
        tuning: LotSizes,
        leniency: Leniency,
    ) -> tuple[Paths, LotSizes, Float[Array, ""]]:
        (size, _), (num_colours, width) = paths.shape, self.colours.shape
        order_key, draw_key, test_key, split_key = jax.random.split(rng_key, 4)
        # Rounded at random, or a warm-up could end on a single lot that is seldom accepted.
        splits = (jnp.exp(tuning.log_splits) + jax.random.uniform(split_key)).astype(jnp.int32)
        waits = jax.random.uniform(order_key, self.colours.shape) + (self.colours == size)
        lot_of = jnp.where(self.colours == size, -1, jnp.argsort(jnp.argsort(waits)) % splits)
        # Each lot's test takes the number of its first member in the part.
        chances = jnp.log(jax.random.uniform(test_key, (size + 1,)))
        update = self._updater(key_words(draw_key), population, tuning.reference, chances, leniency)

        def step(number: Array, carry: Any) -> Any:
            colour, lot = number % num_colours, number // num_colours
            state, accepted = update(colour, lot_of[colour] == lot, *carry[0])
            return state, carry[1] + accepted

        codes = encode(paths, population.num_states)
        values = [each.of(each.sending(codes)) for each in inputs_of(population, self.cells)]
        terms = _log_steps(law_under(population, values), codes, leniency.floor).sum(axis=1)
        listed = [value for value, kept in zip(values, self.is_listed, strict=True) if kept]
        start = (paths, codes, listed, terms), jnp.zeros(())
        (paths, *_), accepted = jax.lax.fori_loop(0, num_colours * splits, step, start)

        share, sweeps = accepted / size, tuning.sweeps + 1
        now = jax.nn.one_hot(paths[:, step_rows(paths.shape[1])], population.num_states, axis=0)
        reference = tuning.reference + jnp.maximum(2 / (sweeps + 1), 0.005) * (
            now - tuning.reference
        )
        log_splits = tuning.log_splits + (_ACCEPTANCE - share) / jnp.sqrt(sweeps)
        return paths, LotSizes(reference, jnp.clip(log_splits, 0, np.log(width)), sweeps), share

    def _updater(
        self, words: Array, population: Population, reference: Array, chances: Array, leniency: Any
    ) -> Callable[..., Any]:
        (size, num_times), num_states = population.emissions[0].shape, population.num_states
        inputs, width = inputs_of(population, self.cells), self.colours.shape[1]
        floor = leniency.floor
        listed = [each for each, kept in zip(inputs, self.is_listed, strict=True) if kept]
        wide = [each for each, kept in zip(inputs, self.is_listed, strict=True) if not kept]
        role_of, sends = roles_of([each.sources for each in listed], num_states)
        reference = _LEAST_SHARE / num_states + (1 - _LEAST_SHARE) * reference
        usual = [sum(reference[k] for k in each.sources) for each in wide]

        def law_given(near: list[Series], far: list[Series]) -> Law:
            values = iter(far), iter(near)
            return law_under(population, [next(values[kept]) for kept in self.is_listed])

        def update(
            colour: Array, chosen: Array, paths: Paths, codes: Codes, near: Any, terms: Array
        ) -> Any:
            members = jnp.minimum(self.colours[colour], size - 1)
            places = jnp.where(chosen, members, size)
            inside = jnp.zeros(size, bool).at[places].set(True, mode="drop")
            owner, old_codes = self.owners[colour], codes[members]
            reaches = [each.of(inside[:, None].astype(float)) for each in listed]

            def from_lot(lot_codes: Codes) -> list[Series]:
                theirs = lot_codes[jnp.minimum(owner, width - 1)]
                return [each.sending(theirs) * r for each, r in zip(listed, reaches, strict=True)]

            rest = list(map(remainder, near, from_lot(old_codes)))

            def outsiders(role: np.ndarray, sending: list[Series]) -> tuple[Series, Law]:
                values = [v + r if s else v for v, r, s in zip(rest, reaches, role, strict=True)]
                law = law_given(values, list(map(Input.of, wide, sending)))
                return jnp.where(inside[:, None], 0.0, _log_steps(law, codes, floor)), law

            pairs = zip(usual, wide, strict=True)
            supposed = [jnp.where(inside[:, None], u, each.sending(codes)) for u, each in pairs]
            first, pull, law = jax.vjp(
                functools.partial(outsiders, sends[0]), supposed, has_aux=True
            )
            (slopes,) = pull(jnp.ones_like(first))
            logs, laws = zip(
                (first, law), *(outsiders(r, supposed) for r in sends[1:]), strict=True
            )
            by_role = [jnp.zeros(old_codes.shape)]
            if len(sends) > 1:
                by_role = [jax.ops.segment_sum(log, owner, width) for log in logs]
            feedback = [by_role[role] for role in role_of]
            for each, slope in zip(wide, slopes, strict=True):
                for state in each.sources:
                    feedback[state] += jnp.clip(
                        jnp.nan_to_num(slope[members]), -_STEEPEST, _STEEPEST
                    )
            own = [
                {j: prob[members] if len(prob) > 1 else prob for j, prob in laws[role][i].items()}
                for i, role in enumerate(role_of)
            ]
            weights = with_feedback(population.own_weights(members), feedback)
            drawn = redraw(uniforms_for(words, members, size, num_times), own, weights, floor)

            def proposed(lot_codes: Codes) -> Series:
                total = _log_steps(own, lot_codes, floor)
                for state, weight in enumerate(feedback):
                    total += jnp.where(starts_in(lot_codes, [state], num_states), weight, 0.0)
                return total

            drawn_codes = encode(drawn, num_states)
            new_codes = codes.at[places].set(drawn_codes, mode="drop")
            new_near = list(map(jnp.add, rest, from_lot(drawn_codes)))
            law = law_given(new_near, [each.of(each.sending(new_codes)) for each in wide])
            new_terms = _log_steps(law, new_codes, floor).sum(axis=1)
            favour = (proposed(drawn_codes) - proposed(old_codes)).sum(axis=1)
            gains = (new_terms - terms).at[places].add(-favour, mode="drop")
            leader = jax.ops.segment_min(places, self.parts[members], self.num_parts)
            passed = chances[jnp.minimum(leader, size)] < self._part_totals(gains)
            kept = (passed | leniency.forced)[self.parts]
            moved = jnp.where(kept[members], places, size)
            paths = paths.at[moved].set(drawn, mode="drop")
            codes = codes.at[moved].set(drawn_codes, mode="drop")
            near = [jnp.where(kept[:, None], *pair) for pair in zip(new_near, near, strict=True)]
            return (paths, codes, near, jnp.where(kept, new_terms, terms)), (kept & inside).sum()

        return update

    def _part_totals(self, values: Float[Array, " individuals"]) -> Float[Array, " parts"]:
        if self.num_parts == 1:
            return values.sum()[None]
        return jax.ops.segment_sum(values, self.parts, self.num_parts)


def _log_steps(law: Law, codes: Codes, floor: Any) -> Series:
    return floored_log(probability(law, codes), floor)
