"""One individual's turn: what each candidate path does to them and their neighbours."""

import functools
from collections.abc import Callable, Iterable
from dataclasses import dataclass
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from numpyro_simba._tracing.staging import stored
from numpyro_simba._tracing.unchecked import set_at, take
from numpyro_simba.paths.events.hazards import Profile
from numpyro_simba.paths.events.terms import Period, Risk, Summary, Values, departure, log_risk
from numpyro_simba.paths.steps import along

# For each susceptible state, period and target, a hazard for each neighbour.
Links = list[list[list[Float[Array, " width"]]]]
Table = Float[Array, " individuals*fields"]


class Draw(NamedTuple):
    """An inverse-CDF draw that is `is_reflected` about the median from the `present` candidate.

    Such over-relaxation leaves the law unchanged, and lets the parameters move faster.
    """

    present: Int[Array, ""]
    uniform: Float[Array, ""]
    is_reflected: Bool[Array, ""]

    def choose(self, masses: Float[Array, " candidates"]) -> Int[Array, ""]:
        sums = jnp.dot(np.tri(len(masses), dtype=masses.dtype), masses, precision="highest")
        own = take(sums, self.present) - self.uniform * take(masses, self.present)
        level = jnp.where(self.is_reflected, sums[-1] - own, self.uniform * sums[-1])
        places = jnp.where((sums >= level) & (masses > 0), jnp.arange(len(masses)), len(masses))
        return jnp.where(places.min() < len(masses), places.min(), self.present)


class Visit(NamedTuple):
    """All that can be worked out before the turn comes.

    Attributes:
        candidates: Their summaries, a column each.
        scores: The log weight of each, but for the terms that involve a neighbour.
        draw: How the choice among them is made.
    """

    neighbours: Int[Array, " width"]
    inward: Links
    outward: Links
    candidates: Float[Array, "fields candidates"]
    scores: Float[Array, " candidates"]
    draw: Draw


@dataclass(eq=False)
class Visitor:
    """`unpack` makes a `Summary` of its fields."""

    profiles: list[Profile | None]
    unpack: Callable[[Array | range], Summary]
    num_times: int
    floor: Array | float

    def turn(self, table: Table, visit: Visit) -> tuple[Table, tuple[Array, Array]]:
        """Everyone's summaries after the turn, the candidate chosen, and all their masses."""
        count, own = len(visit.candidates), visit.neighbours[0]
        places = visit.neighbours * count + jnp.arange(count)[:, None]
        rows, is_other = take(table, places), jnp.arange(len(visit.neighbours)) > 0
        theirs = self.unpack(rows)
        without = self._without(theirs, self.unpack(rows[:, 0]).periods, visit.outward)
        mine, scores = self._scored(
            self.unpack(visit.candidates[..., None]), without, is_other, visit
        )
        masses = jnp.exp(scores[:, 0] - scores.max())
        choice = visit.draw.choose(masses)
        chosen = jax.tree.map(lambda field: take(field[:, 0], choice), mine)
        numbers, changes = [], []
        for risk, links, at in zip(
            without.risks, visit.outward, self.unpack(range(count)).risks, strict=True
        ):
            after = self._under(risk, chosen.periods, links)
            numbers += [at.total, at.taken, at.largest]
            changes += [after.total, after.taken, after.largest]
        places = visit.neighbours * count + jnp.array(numbers)[:, None]
        table = set_at(table, places, along(changes, jnp.arange(len(changes))[:, None]))
        row = along(jax.tree.leaves(chosen), jnp.arange(count))
        table = jax.lax.dynamic_update_slice(
            table, row, [own * count], allow_negative_indices=False
        )
        return table, (choice, masses)

    def _without(self, theirs: Summary, periods: list[Period], outward: Links) -> Summary:
        """The neighbours as they would be if this individual infected nobody."""
        pairs = zip(theirs.risks, outward, strict=True)
        return theirs._replace(risks=[r.minus(self._sent(r, periods, x)) for r, x in pairs])

    def _under(self, risk: Risk, periods: list[Period], links: list[list[Array]]) -> Risk:
        return risk.plus(self._sent(risk, periods, links))

    def _sent(self, risk: Risk, periods: list[Period], links: list[list[Array]]) -> list[Values]:
        """The hazard towards each target on the step of the event."""
        weights = [
            p.infectiousness(x, risk.stop) for p, x in zip(periods, self.profiles, strict=True)
        ]
        return [_added(map(jnp.multiply, weights, each)) for each in zip(*links, strict=True)]

    def _escaped(self, risk: Risk, periods: list[Period], links: list[list[Array]]) -> Values:
        every = zip(periods, self.profiles, links, strict=True)
        return _added(
            sum(x) * p.exposure(profile, risk.start, risk.stop) for p, profile, x in every
        )

    def _scored(
        self, mine: Summary, theirs: Summary, is_other: Bool[Array, " width"], visit: Visit
    ) -> tuple[Summary, Float[Array, "candidates 1"]]:
        """The candidates with the neighbours' hazards at their events, and their log weights."""
        scores, risks, pairs = visit.scores[:, None], [], jnp.zeros(())
        introduction = None
        if mine.introduced is not None:
            own = departure(mine.risks[0], self.num_times)
            others = jnp.where(is_other, departure(theirs.risks[0], self.num_times), self.num_times)
            introduction = jnp.minimum(own, others.min())
            ties = (own == introduction) + (others == others.min()).sum() * (others.min() <= own)
            scores += jnp.where((ties == 1) & (introduction < self.num_times), 0.0, self.floor)
        every = zip(mine.risks, theirs.risks, visit.inward, visit.outward, strict=True)
        for number, (risk, their_risk, inward, outward) in enumerate(every):
            first = introduction if number == 0 else None
            risks.append(risk.plus([_total(x) for x in self._sent(risk, theirs.periods, inward)]))
            scores += log_risk(risks[-1], mine.introduced, first, self.floor)
            pairs += self._their_events(
                their_risk, theirs.introduced, first, mine.periods, outward, visit
            )
            pairs -= self._escaped(risk, theirs.periods, inward)
            pairs -= self._escaped(their_risk, mine.periods, outward)
        return mine._replace(risks=risks), scores + (_total(pairs) if risks else 0.0)

    def _their_events(
        self,
        risk: Risk,
        introduced: Values | None,
        introduction: Values | None,
        periods: list[Period],
        links: list[list[Array]],
        visit: Visit,
    ) -> Values:
        if introduction is not None or len(periods) > 1 or self.profiles[0] is not None:
            logs = log_risk(self._under(risk, periods, links), introduced, introduction, self.floor)
            return jnp.where(jnp.arange(len(visit.neighbours)) > 0, logs, 0.0)

        def switched() -> Values:
            switch = jnp.arange(2.0)[:, None]
            logs = risk.plus([switch * x for x in links[0]]).log_event(self.floor)
            return logs - logs[1]

        # A sender is then on or off, so a neighbour needs two logs, not one for each candidate.
        loss = stored(visit.neighbours[0] >= 0, lambda: switched()[0])
        return jnp.where(periods[0].covers(risk.stop), 0.0, loss)


def _added(terms: Iterable[Values]) -> Values:
    return functools.reduce(jnp.add, terms)


def _total(values: Float[Array, "candidates width"]) -> Float[Array, "candidates 1"]:
    return jnp.dot(values, jnp.ones(values.shape[1]), precision="highest")[:, None]
