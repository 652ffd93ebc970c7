"""One individual's turn: what each candidate path does to them and their neighbours."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int

from numpyro_simba.paths.events.hazards import Profile
from numpyro_simba.paths.events.terms import Period, Risk, Summary, Values, departure, log_risk
from numpyro_simba.paths.steps import take

# For each susceptible state, period and target, a hazard for each neighbour.
Links = list[list[list[Float[Array, "width 1"]]]]
Table = Float[Array, "individuals fields"]


class Visit(NamedTuple):
    """All that can be worked out before the turn comes.

    Attributes:
        candidates: Their summaries, a column each.
        scores: The log weight of each, but for the terms that involve a neighbour.
        noise: Gumbel variables, so that the best noisy score is a draw.
    """

    neighbours: Int[Array, " width"]
    inward: Links
    outward: Links
    candidates: Float[Array, "fields candidates"]
    scores: Float[Array, " candidates"]
    noise: Float[Array, " candidates"]


@dataclass(eq=False)
class Visitor:
    """`unpack` makes a `Summary` of its fields."""

    profiles: list[Profile | None]
    unpack: Callable[[Any], Summary]
    num_times: int
    floor: Any

    def turn(self, table: Table, visit: Visit) -> tuple[Table, tuple[Array, Array]]:
        """Everyone's summaries after the turn, the candidate chosen, and all their scores."""
        rows = take(table, visit.neighbours)
        theirs = self.unpack(rows.T[:, :, None])
        is_other = (visit.neighbours != visit.neighbours[-1])[:, None]
        mine = self.unpack(visit.candidates)
        without = self._without(theirs, self.unpack(rows[-1]).periods, visit.outward)
        mine, scores = self._scored(mine, without, is_other, visit)
        choice = jnp.argmax(scores + visit.noise)
        chosen = jnp.stack(jax.tree.leaves(mine))[:, choice]
        periods = self.unpack(chosen).periods
        risks = [
            self._under(r, periods, x) for r, x in zip(without.risks, visit.outward, strict=True)
        ]
        rows = jnp.concatenate(jax.tree.leaves(without._replace(risks=risks)), axis=1)
        rows = jnp.where(is_other, rows, chosen)
        return table.at[visit.neighbours].set(rows, mode="promise_in_bounds"), (choice, scores)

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
        return [sum(map(jnp.multiply, weights, each)) for each in zip(*links, strict=True)]

    def _escaped(self, risk: Risk, periods: list[Period], links: list[list[Array]]) -> Values:
        every = zip(periods, self.profiles, links, strict=True)
        return sum(sum(x) * p.exposure(profile, risk.start, risk.stop) for p, profile, x in every)

    def _scored(
        self, mine: Summary, theirs: Summary, is_other: Bool[Array, "width 1"], visit: Visit
    ) -> tuple[Summary, Float[Array, " candidates"]]:
        """The candidates with the neighbours' hazards at their events, and their log weights."""
        scores, risks, pairs = visit.scores, [], jnp.zeros(())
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
            events = self._their_events(their_risk, theirs.introduced, first, mine.periods, outward)
            pairs += jnp.where(is_other, events, 0.0)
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
    ) -> Values:
        if introduction is not None or len(periods) > 1 or self.profiles[0] is not None:
            return log_risk(self._under(risk, periods, links), introduced, introduction, self.floor)
        # A sender is then on or off, so a neighbour needs two logs, not one for each candidate.
        on, off = jax.lax.optimization_barrier(
            (risk.plus(links[0]).log_event(self.floor), risk.log_event(self.floor))
        )
        return jnp.where(periods[0].infectiousness(None, risk.stop) > 0, on, off)


def _total(values: Float[Array, "width candidates"]) -> Float[Array, " candidates"]:
    return jnp.dot(jnp.ones(len(values)), values, precision="highest")
