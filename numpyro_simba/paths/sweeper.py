"""One sweep of a factor's paths, for any model.

Where the hazards are affine in the pressures, the loops' sweep is exact as it stands. Any other law
is linearised. The sweep is reversible under those tables, so the true density need only accept or
reject its result, by the change in the ratio of the two. Where that would be rejected too often,
the population is swept and tested in blocks.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int, PRNGKeyArray, PyTree

from numpyro_simba._tracing.elementwise import is_separable
from numpyro_simba._tracing.records import record, static
from numpyro_simba.hmm.draws import derived_key, open_uniforms
from numpyro_simba.hmm.mixing.contacts import Contacts, components, contacts_of
from numpyro_simba.hmm.mixing.counts import Groups
from numpyro_simba.paths import callbacks
from numpyro_simba.paths.blocks import Blocks, SmallGroups
from numpyro_simba.paths.callbacks import Paths, PerColumn
from numpyro_simba.paths.population import Population
from numpyro_simba.paths.rerun import Jumps, Rerun
from numpyro_simba.paths.tabulation import Tabulation, tabulate

# A blank path is visited with so many times its chance of not being blank, and at least so often.
# Sparing it slows the chain a little, which does not pay for the first so many visits.
_EAGERNESS, _RAREST, _FREE_VISITS = 3.0, 0.03, 120
_FIRST_SWEEPS, _MEMORY = 8, 30
# A visit begins so many standard deviations and rows before the usual move, but some take all rows.
_SPREADS, _MARGIN, _WHOLE = 6.0, 3, 0.1
# The blocks are made smaller until the first share of the changes is accepted. Once there are many,
# each test costs about as much as a sweep, and the second share gets most for the time.
_ACCEPTED_IF_FEW, _ACCEPTED_IF_MANY, _MANY = 0.7, 0.4, 8

# For each span: the chance of a visit if it is blank, and the row from which that redraws it.
Scan = tuple[Float[Array, " spans"], Int[Array, " spans"]]


class Relaxation(NamedTuple):
    """How far a sweep may depart from the model, which it does only to find the first paths.

    Attributes:
        log_leak: Of a pressure that everyone feels. A move that needs it draws a sender to it.
        tilt: The reward for each row in a state that sends a pressure.
        forced: Accept every proposal. Otherwise, with a leak, all that leave no more impossible.
    """

    log_leak: Any = -np.inf
    tilt: Any = 0.0
    forced: Any = False


class Habits(NamedTuple):
    """For each span, how often it has lately left the first state, and on about which row."""

    activity: Float[Array, " spans"]
    mean: Float[Array, " spans"]
    variance: Float[Array, " spans"]

    def after(
        self, rows: Int[Array, " spans"], ends: Int[Array, " spans"], weight: Array
    ) -> "Habits":
        """`rows` is -1 for a span that was not seen."""
        is_active, gap = (rows >= 0) & (rows < ends), rows - self.mean
        activity = self.activity + weight * (rows >= 0) * (is_active - self.activity)
        weight *= is_active
        variance = (1 - weight) * (self.variance + weight * gap**2)
        return Habits(activity, self.mean + weight * gap, variance)


class Tuning(NamedTuple):
    """What the warm-up learns. `typical` stands for the paths that a proposal may not look at."""

    num_sweeps: Int[Array, ""]
    habits: Habits
    typical: Paths
    log_num_blocks: Float[Array, ""]
    jumps: Jumps


@record
class Sweeper:
    """A Markov kernel on one factor's paths that leaves their conditional law unchanged.

    Attributes:
        parts: Labels of the sets of columns that never act on each other.
        is_separable: Whether each individual's rates read only their own pressures.
    """

    tabulation: Tabulation
    groups: SmallGroups
    rerun: Rerun | None
    parts: Int[Any, " columns"]
    is_separable: bool = static()

    @staticmethod
    def of(population: Population) -> tuple["Sweeper", Population]:
        """For a population whose data are known, with all that the sweeper will need of it."""
        tabulation, population, contacts = tabulate(population)
        dynamics, size, form = population.dynamics, population.shape[0], tabulation.form
        moves = dynamics.transitions if contacts is not None else ()
        is_local = contacts is not None and all(
            is_separable(m.function, len(m.reads)) for m in moves
        )
        groups, parts = SmallGroups.none(size), np.zeros(size, int)
        columns = tabulation.structure.spans[:, 0]
        if contacts is not None and is_local:
            parts = components([*contacts, *_introduced(population)], size)
        if contacts and not (dynamics.has_memory or form.clocks or population.likelihood.on_entry):
            groups = SmallGroups.of(contacts, columns, population.shape, population.num_states)
        is_filtered, always = np.zeros(size, bool), groups.members[groups.chances == 1]
        is_filtered[columns[always[always >= 0]]] = tabulation.is_affine
        rerun = Rerun.of(population, parts, is_filtered)
        return Sweeper(tabulation, groups, rerun, parts, is_local), population

    def start(self, paths: Paths) -> Tuning:
        count, zero = len(self.tabulation.structure.spans), jnp.zeros(())
        habits = Habits(jnp.ones(count), jnp.zeros(count), jnp.zeros(count))
        return Tuning(jnp.zeros((), np.int32), habits, paths, zero, Jumps(zero, zero, zero))

    def sweep(
        self,
        rng_key: PRNGKeyArray,
        population: Population,
        paths: Paths,
        tuning: Tuning,
        relaxation: Relaxation,
    ) -> tuple[Paths, Tuning, Float[Array, ""]]:
        """New paths, better settings, and the share of the changes that were accepted."""
        is_new = (tuning.num_sweeps < _FIRST_SWEEPS) | (relaxation.log_leak > -np.inf)
        scan = self._scan(derived_key(rng_key, -4), tuning.habits, is_new)
        swept, rows, share, is_usual = self._in_blocks(
            rng_key, population, paths, tuning, scan, relaxation
        )
        jumps = tuning.jumps
        if self.rerun is not None:
            key = derived_key(rng_key, -2)
            swept, jumps = self.rerun.now_and_then(key, population, paths, swept, jumps)
        count, ends = tuning.num_sweeps + 1, self.tabulation.structure.spans[:, 2]
        weight = jnp.maximum(2 / (count + 1), 1 / _MEMORY)
        aim = jnp.where(tuning.log_num_blocks < np.log(_MANY), _ACCEPTED_IF_FEW, _ACCEPTED_IF_MANY)
        log_num_blocks = tuning.log_num_blocks + is_usual * (aim - share) / 2
        tuned = Tuning(
            count,
            tuning.habits.after(rows, ends, weight),
            # Were they always the last paths, the proposals would seem better than they will be.
            jnp.where(is_new | (count % _MEMORY == 0), swept, tuning.typical),
            jnp.clip(log_num_blocks, 0, np.log(paths.size)),
            jumps,
        )
        return swept, tuned, share

    def _scan(self, rng_key: PRNGKeyArray, habits: Habits, is_new: Array) -> Scan:
        form, (first, end) = self.tabulation.form, self.tabulation.structure.spans[:, 1:3].T
        # With an age in the first state, what comes before a row bears on what follows.
        is_new |= 0 in form.stays or any(0 in clock for clock in form.clocks)
        rarest = max(_RAREST, _FREE_VISITS / len(first))
        chances = jnp.where(is_new, 1.0, jnp.minimum(_EAGERNESS * habits.activity + rarest, 1))
        early = (habits.mean - _SPREADS * jnp.sqrt(habits.variance) - _MARGIN).astype(jnp.int32)
        is_whole = is_new | (open_uniforms(rng_key, first.shape) < max(_WHOLE, rarest))
        return chances, jnp.where(is_whole, first, jnp.clip(early, first, end - 1))

    def _in_blocks(
        self,
        rng_key: PRNGKeyArray,
        population: Population,
        paths: Paths,
        tuning: Tuning,
        scan: Scan,
        relaxation: Relaxation,
    ) -> tuple[Paths, Int[Array, " spans"], Float[Array, ""], Bool[Array, ""]]:
        """With each open span's first active row, the share accepted, and `Blocks.is_usual`."""
        tabulation = self.tabulation
        others, is_exact = tabulation.for_sweep(population), jnp.array(False)
        if tabulation.is_affine:
            affine = tabulation.affine(population)
            is_exact = ~jnp.array([(each < 0).any() for each in affine.values()], bool).any()
            affine = jax.tree.map(lambda each: jnp.maximum(each, 0), affine)
        is_tested = ~(is_exact | relaxation.forced)
        blocks = Blocks.of(
            rng_key, tuning.log_num_blocks * is_tested, is_tested, paths.shape, self.groups
        )
        tilt = relaxation.tilt * self._rewards(rng_key)
        spans, members = tabulation.structure.spans, self.groups.members
        uniforms = open_uniforms(derived_key(rng_key, -5), members.shape[:1])
        is_filtered = (uniforms < self.groups.chances) & (relaxation.log_leak == -np.inf)

        def one_block(number: Array, carry: PyTree) -> PyTree:
            (paths, rows, counts), key = carry, derived_key(rng_key, number)
            is_open, is_free = blocks.columns(number), blocks.rows(derived_key(key, 0))
            if tabulation.is_affine:
                rates = affine
            else:
                guessed = jnp.where(is_open[:, None] & is_free, tuning.typical, paths)
                rates = tabulation.near(population, guessed)
            request = callbacks.Request(
                jax.random.key_data(key),
                is_open,
                is_free,
                *scan,
                members,
                is_filtered & (is_open[spans[members, 0]] | (members < 0)).all(axis=1),
                tuning.typical,
                relaxation.log_leak,
                tilt,
                is_tested,
            )
            model = tabulation.with_paths(others | rates, paths)
            num_ages = population.memory.num_ages
            redrawn = callbacks.redraw(model, population.evidence, request, num_ages)

            def test() -> tuple[Paths, Array]:
                is_kept = self._test(key, population, paths, redrawn, relaxation)
                is_changed = (redrawn.paths != paths).any(axis=1)
                tally = jnp.stack([is_changed & is_kept, is_changed]).sum(axis=1, dtype=float)
                return jnp.where(is_kept[:, None], redrawn.paths, paths), counts + tally

            paths, counts = jax.lax.cond(is_tested, test, lambda: (redrawn.paths, counts))
            return paths, jnp.where(is_open[spans[:, 0]], redrawn.first_active, rows), counts

        start = paths, jnp.full(len(spans), -1, jnp.int32), jnp.zeros(2)
        paths, rows, (accepted, changed) = jax.lax.fori_loop(0, blocks.num_blocks, one_block, start)
        return paths, rows, jnp.where(changed > 0, accepted / changed, 1.0), blocks.is_usual

    def _test(
        self,
        rng_key: PRNGKeyArray,
        population: Population,
        paths: Paths,
        redrawn: callbacks.Redrawn,
        relaxation: Relaxation,
    ) -> Bool[Array, " columns"]:
        """The Metropolis test of each set of columns that bears on no other."""
        labels = redrawn.labels * self.is_separable

        def change(new: PerColumn, old: PerColumn) -> PerColumn:
            return jax.ops.segment_sum(new - old, labels, len(labels))

        both = jnp.stack([paths, redrawn.paths])
        terms, faults = jax.lax.map(lambda x: self.tabulation.log_terms(population, x), both)
        log_ratio, more_faults = change(terms[1] - redrawn.gains, terms[0]), change(*faults[::-1])
        passes = jnp.log(open_uniforms(rng_key, labels.shape)) < log_ratio
        passes |= relaxation.log_leak > -np.inf
        return ((more_faults < 0) | ((more_faults == 0) & passes))[labels]

    def _rewards(self, rng_key: PRNGKeyArray) -> Float[Array, " states"]:
        """1 for the states that send. Under a kernel any may, so each sweep tries others."""
        form = self.tabulation.form
        states = np.arange(len(form.declared_of))
        if not self.tabulation.is_listed:
            return open_uniforms(derived_key(rng_key, -3), states.shape) * (states > 0)
        sending = [k for _, r in self.tabulation.terms for k in form.sources[r]]
        return jnp.asarray(np.isin(states, sending), float)


def _introduced(population: Population) -> list[Contacts]:
    """A group that shares an introduction is tied together, as if its members met."""
    if (introduction := population.dynamics.introduction) is None:
        return []
    return [contacts_of(Groups(np.asarray(introduction.groups)), population.shape[::-1])]  # type: ignore[list-item]
