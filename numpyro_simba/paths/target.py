"""The joint density of a model's parameters and hidden paths."""

import functools
from collections.abc import Collection
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int, PyTree

from numpyro_simba._tracing.records import record, static
from numpyro_simba._tracing.staging import Staged, inputs_read, with_constants_known
from numpyro_simba.factor.interception import Evaluation
from numpyro_simba.hmm.ages.durations import FixedDuration
from numpyro_simba.hmm.ages.history import Memory
from numpyro_simba.likelihood.likelihood import path_inputs
from numpyro_simba.paths.callbacks import Paths
from numpyro_simba.paths.population import Grid, Population
from numpyro_simba.paths.sweeper import Sweeper
from numpyro_simba.program.sites import Site, centre_and_spread, transform_of
from numpyro_simba.program.space import ParameterSpace

Position = Float[Array, " parameters"]


class Noncentring(NamedTuple):
    """Random effects in units of their prior's spread.

    Where that spread is small, HMC on the effects themselves cannot move it, and misses the lower
    tail. Where the data fix the effects, HMC on standardised ones cannot. A step of each kind
    serves for both (Yu and Meng, 2011). Each field maps a point and a `degree` of 0 or 1 to the
    other point, and to log |dz / du|.
    """

    to_standard: Staged
    from_standard: Staged

    @staticmethod
    def of(space: ParameterSpace, effects: Collection[str]) -> "Noncentring":
        def convert(is_standard: bool, point: Array, degree: Array) -> tuple[Array, Array]:
            other, logs = space.by_site(point), [jnp.zeros(())]

            def value_of(site: Site) -> Array:
                z = u = other[name := site["name"]]
                if name in effects:
                    centre, spread = centre_and_spread(site)
                    shift, stretch = degree * centre, spread**degree
                    z, u = (shift + stretch * u, u) if is_standard else (z, (z - shift) / stretch)
                    logs.append(jnp.broadcast_to(jnp.log(stretch), z.shape).sum())
                other[name] = z if is_standard else u
                return transform_of(site)(z)

            space.model.run(value_of, jax.random.key(0))
            return space.joined(other), jnp.stack(logs).sum()

        both = (functools.partial(convert, is_standard) for is_standard in (False, True))
        return Noncentring(*(space.stage(each, jnp.zeros(())) for each in both))


@record
class Target:
    """Its leaves hold the data, so one compilation serves any data of the same shape.

    Attributes:
        terms: From unconstrained parameters to the log density of all but the paths, Jacobians
            included, and a `Population` for each factor.
        noncentring: None unless the spread of some prior depends on other parameters.
        emissions_vary: For each factor, whether its emissions have a parameter.
    """

    terms: Staged
    sweepers: tuple[Sweeper, ...]
    noncentring: Noncentring | None
    emissions_vary: tuple[bool, ...] = static()

    @staticmethod
    def of(space: ParameterSpace, may_pack: bool = True) -> "Target":
        """Without `may_pack`, each column of the paths is one individual."""
        _require_plain_sum(space)
        staged = space.stage(lambda z: _trace_model(space, z, may_pack))
        _, read_by_populations, read_by_spreads = inputs_read(staged)
        for evaluation, read in zip(space.evaluations, read_by_populations, strict=True):
            _require_smooth_stays(evaluation, read)
        # This also turns labels or edges that a model computes with `jax.numpy` into known arrays.
        model, sweepers = with_constants_known(staged, 1), list[Sweeper]()

        def terms(z: Position) -> tuple[Array, list[Population]]:
            rest, populations, _ = model(z)
            sweepers[:], prepared = zip(*map(Sweeper.of, populations), strict=True)
            return rest, list(prepared)

        effects = [name for name, read in read_by_spreads.items() if read]
        noncentring = Noncentring.of(space, effects) if effects else None
        whole = with_constants_known(space.stage(terms), 1)
        vary = tuple(_emissions_vary(each) for each in read_by_populations)
        return Target(whole, jax.device_put(tuple(sweepers)), noncentring, vary)

    @property
    def grids(self) -> list[Grid]:
        """With NumPy's arrays."""
        return jax.device_get([each.tabulation.grid for each in self.sweepers])

    def populations(self, z: Position) -> list[Population]:
        return self.terms(z)[1]

    def log_density(self, z: Position, paths: tuple[Paths, ...]) -> Float[Array, ""]:
        return self.varying_terms(z, paths) + self.fixed_terms(z, paths)

    def varying_terms(self, z: Position, paths: tuple[Paths, ...]) -> Float[Array, ""]:
        """All that the parameters' step needs."""
        total, populations = self.terms(z)
        for sweeper, population, each in zip(self.sweepers, populations, paths, strict=True):
            total += sweeper.tabulation.log_density(population, each)
        return total + self._emissions(z, paths, True)

    def fixed_terms(self, z: Position, paths: tuple[Paths, ...]) -> Float[Array, ""]:
        """The likelihood of the data given the paths, in the factors where it has no parameter."""
        return self._emissions(z, paths, False)

    def _emissions(self, z: Position, paths: tuple[Paths, ...], varying: bool) -> Float[Array, ""]:
        every = zip(self.populations(z), paths, self.emissions_vary, strict=True)
        logs = (each.log_emissions(own) for each, own, varies in every if varies == varying)
        # Row by row first: one long sum in single precision would drift.
        return sum((each.sum(axis=1).sum() for each in logs), jnp.zeros(()))

    def assess(
        self, z: Position, paths: tuple[Paths, ...]
    ) -> tuple[Float[Array, ""], Int[Array, ""]]:
        """The log density, and how many of the paths' terms are impossible."""
        (total, populations), num_impossible = self.terms(z), jnp.zeros((), int)
        for sweeper, population, each in zip(self.sweepers, populations, paths, strict=True):
            seen = population.log_emissions(each)
            terms, faults = sweeper.tabulation.log_terms(population, each)
            total += seen.sum(axis=1).sum() + jnp.where(faults > 0, -jnp.inf, terms).sum()
            num_impossible += jnp.isneginf(seen).sum() + faults.sum().astype(int)
        return total, num_impossible


assess = jax.jit(Target.assess)


def _emissions_vary(read: Any) -> bool:
    """`read` is a population that holds, in place of each array, the inputs that it depends on."""
    ordinary, on_entry, aged, _ = read.likelihood
    return any(jax.tree.leaves([ordinary, on_entry, aged and (aged.channels, aged.obs)]))


def _require_smooth_stays(evaluation: Evaluation, read: Any) -> None:
    for stay in read.dynamics.stays:
        if isinstance(stay.length, FixedDuration) and stay.length.steps:
            raise ValueError(
                f"The stay in {evaluation.likelihood.hmm.states[stay.source]!r} has a fixed length "
                "that is a parameter. Given the hidden paths that length is certain, so the exact "
                "sampler could never move it. Give the stay a spread, as in "
                "stay=dist.Gamma(20.0, 20.0 / mean), or fit each whole number of steps and compare."
            )


def _require_plain_sum(space: ParameterSpace) -> None:
    space.weighting.require_sum("The exact sampler")
    for evaluation, weights in zip(space.evaluations, space.weighting.weights, strict=True):
        if (scaled := weights[(weights != 0) & ~np.isclose(weights, 1)]).size:
            raise ValueError(
                f"The factor {evaluation.name!r} is scaled by {scaled[0]:g}, and a power of the "
                "likelihood has no hidden paths to sample. Remove the scale: the exact posterior "
                "needs no correction."
            )


def _trace_model(
    space: ParameterSpace, z: Position, may_pack: bool
) -> tuple[Array, list[Population], PyTree]:
    """The terms, and the spread of each prior."""
    result = space.run(z, jax.random.key(0))
    rest = space.with_jacobian().log_prior(z, result) + result.log_likelihood
    populations = []
    for index, evaluation in enumerate(result.evaluations):
        population, shared = _population(space.weighting.counted(evaluation, index), may_pack)
        rest += shared.sum()
        populations.append(population)
    return rest, populations, {k: centre_and_spread(result.sites[k])[1] for k in space.slices}


def _population(evaluation: Evaluation, may_pack: bool) -> tuple[Population, Array]:
    """With the log terms that its states share."""
    process, evidence, observed, occupant = path_inputs(
        evaluation.likelihood, evaluation.obs, may_pack
    )
    size = evaluation.likelihood.hmm.num_individuals
    grid = Grid(process.declared_of, size, process.present, occupant)
    population = Population(process.initial, Memory.of(process), evidence, observed, grid)
    return population, evidence.shared
