"""The model as it was when it was fitted, and enough to know it again without keeping any code."""

import hashlib
from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import jax
import numpy as np
from jaxtyping import Array, ArrayLike, Float

from numpyro_simba._tracing.records import AnyArray, evolve
from numpyro_simba._tracing.staging import call_staged
from numpyro_simba.analysis.stored_paths import StoredPaths
from numpyro_simba.hmm.ages import history
from numpyro_simba.hmm.ages.history import Memory
from numpyro_simba.hmm.arguments import ParameterValues
from numpyro_simba.hmm.model import with_one_stage_a_step
from numpyro_simba.likelihood.likelihood import Likelihood, each_alone
from numpyro_simba.likelihood.observations import Labels, Observations, PathEvidence
from numpyro_simba.paths.population import Grid
from numpyro_simba.program.keys import plain
from numpyro_simba.program.parallel import outside_mesh
from numpyro_simba.program.space import ParameterSpace, Params, Vector


class Parts(NamedTuple):
    """All that a model computes from its parameters. `log_likelihood` leaves out the factors."""

    log_prior: Float[Array, ""]
    log_likelihood: Float[Array, ""]
    factors: list[tuple[Likelihood, Observations]]
    values: Params


class FrozenModel:
    """The traced program with copies of its data, as globals may change. This compiles nothing."""

    @outside_mesh()
    def __init__(self, space: ParameterSpace) -> None:
        self.space = space
        self._labels: list[Labels] = []

        def parts(z: Array) -> Parts:
            run = space.run(z, jax.random.key(0))
            counted = [space.weighting.counted(each, i) for i, each in enumerate(run.evaluations)]
            self._labels += [each.labels for each in counted]
            values = {name: run.sites[name]["value"] for name in (*run.deterministic, *space.fixed)}
            factors = [(each.likelihood, each.obs) for each in counted]
            return Parts(run.log_prior, run.log_likelihood, factors, values)

        self._staged = space.stage(parts)

    def at(self, z: Vector) -> Parts:
        return call_staged(self._staged, z.astype(jax.dtypes.canonicalize_dtype(float)))

    def require_unchanged(self, question: str) -> None:
        remedy = (
            "Its function reads a global variable, or an argument, that has been given another "
            "value since infer ran. Restore that, or fit again. The summary and .save() still "
            "describe what was fitted."
        )
        problem = f"{question} cannot be answered, since the model that was fitted has changed."
        try:
            now = FrozenModel(self.space)
        except Exception as error:  # what it reads may have any other shape or type by now
            raise ValueError(f"{problem} {remedy}") from error
        program = now._staged.program
        # A program that holds a callback equals no other, not even the next trace of itself.
        is_other = (
            program != self._staged.program and program == FrozenModel(self.space)._staged.program
        )
        if is_other or not _are_equal(now._values, self._values):
            raise ValueError(f"{problem} {remedy}")

    @property
    def _values(self) -> list[np.ndarray]:
        labels = [np.asarray(axis.astype(str)) for each in self._labels for axis in each]
        return [*map(plain, self._staged.constants), *labels]


def _are_equal(these: list[np.ndarray], those: list[np.ndarray]) -> bool:
    return len(these) == len(those) and all(
        np.array_equal(a, b, equal_nan=a.dtype.kind == b.dtype.kind == "f")
        for a, b in zip(these, those, strict=True)
    )


class Identity(NamedTuple):
    """Covariates and contacts can hide in a closure, so the model is known by what it computes.

    Attributes:
        names: Of the unconstrained coordinates.
        digests: Of each factor's observations, by site.
        terms: At the estimate: the log density of all but the factors, and each individual's
            mean-field log likelihood or, if `is_by_paths`, their log density along two draws.
        bounds: Of each coordinate's support, or NaN where those do not determine its transform.
        is_by_paths: For a sampled model with ages, whose mean field may be out of reach.
    """

    names: list[str]
    digests: dict[str, str]
    terms: Float[np.ndarray, " terms"]
    bounds: Float[np.ndarray, "2 parameters"]
    is_by_paths: bool = False

    @staticmethod
    def of(frozen: FrozenModel, centre: Vector, paths: Sequence[StoredPaths]) -> "Identity":
        """`paths` has each factor's draws, or is empty."""
        space = frozen.space
        has_ages = any(each.likelihood.process.has_memory for each in space.evaluations)
        along = paths if has_ages else ()
        terms = _terms(frozen, centre, along, is_old=False)
        return Identity(space.names, _digests(space), terms, _bounds(space, centre), bool(along))

    def require_same(
        self, frozen: FrozenModel, centre: Vector, paths: Sequence[Any], path: str, is_old: bool
    ) -> None:
        """If the file `is_old`, the stages of a stay are given the law of format 1."""
        remedy = "Pass the model and the arguments that were fitted, or load it without a model."
        space, digests = frozen.space, _digests(frozen.space)
        for kind, saved, given in (
            ("parameters", self.names, space.names),
            ("factors", list(self.digests), list(digests)),
        ):
            if saved != given:
                raise ValueError(f"{path} has the {kind} {saved}, and this model {given}. {remedy}")
        for name, digest in digests.items():
            if digest != self.digests[name]:
                raise ValueError(
                    f"{path} was fitted to other data: those of {name!r} differ. {remedy}"
                )
        terms = _terms(frozen, centre, paths if self.is_by_paths else (), is_old)
        if terms.shape != self.terms.shape or not np.allclose(
            terms, self.terms, rtol=2e-4, atol=2e-4, equal_nan=True
        ):
            raise ValueError(
                f"{path} was fitted to other data or with another model: the observations agree, "
                f"but a prior, a covariate, a contact or a rate does not. {remedy}"
            )

    def unconstrain(
        self, params: ParameterValues, estimate: Mapping[str, AnyArray]
    ) -> tuple[Vector, list[str]]:
        """As the model would, for sites whose elements each lie in a fixed interval."""
        if np.isnan(self.bounds).any():
            raise ValueError(
                "Some site is a simplex or a matrix, or has bounds that move, so contains needs "
                "the model. Use load(path, model, model_args=...)."
            )
        if missing := [name for name in estimate if name not in params]:
            raise ValueError(f"There is no value for {missing}: give one for every site.")
        values = [
            np.broadcast_to(np.asarray(params[k]), np.shape(x)).ravel() for k, x in estimate.items()
        ]
        return _free(np.concatenate(values, dtype=float), self.bounds), self.names


def data_of(space: ParameterSpace) -> list[str]:
    """Digests of all the observations that count, whatever their sites are called."""
    factors = [each.evaluation.obs for each in space.weighting.targets(space.evaluations)]
    others = [np.asarray(space.sites[name]["value"], float) for name in space.data_sites]
    return sorted(map(_digest, [*factors, *others]))


def _digest(obs: ArrayLike) -> str:
    # A NaN, and a zero, can have more than one pattern of bits.
    values = np.where(np.isnan(obs), np.inf, np.asarray(obs) + 0.0).astype("<f4")
    return hashlib.sha256(str(values.shape).encode() + values.tobytes()).hexdigest()


def _digests(space: ParameterSpace) -> dict[str, str]:
    return {str(each.name): _digest(each.obs) for each in space.evaluations}


def _terms(
    frozen: FrozenModel, centre: Vector, paths: Sequence[StoredPaths], is_old: bool
) -> np.ndarray:
    parts, key = frozen.at(centre), jax.random.key(0)
    terms = [np.array([parts.log_prior, parts.log_likelihood])]
    for number, (own, obs) in enumerate(parts.factors):
        if not paths:
            alone = each_alone(evolve(own, hmm=with_one_stage_a_step(own.hmm)) if is_old else own)
            terms.append(np.asarray(alone.block_log_prob(obs, key)))
            continue
        process, (cells, *drawn) = own.process, paths[number]
        grid = Grid(process.declared_of, process.grid[1], process.present, None)
        two = StoredPaths(cells, *(x[[0, -1]] for x in drawn)).on(jax.device_get(grid), len(obs))
        terms += [np.asarray(_along(own, obs, each.T)) for each in two]
    return np.concatenate(terms, dtype=float)


@jax.jit
def _along(likelihood: Likelihood, obs: Observations, paths: Array) -> Float[Array, " individuals"]:
    """By the model's definition, which no change to the sampler can touch."""
    process, evidence = likelihood.process, PathEvidence.of(likelihood.process, obs)
    steps = history.log_probabilities(Memory.of(process), process.initial, paths)
    return (steps + evidence.log_terms(process.dynamics, paths)).sum(axis=0) + evidence.shared


def _bounds(space: ParameterSpace, centre: Vector) -> np.ndarray:
    probe = np.clip(centre, -2, 2) + np.cos(np.arange(len(centre)))
    points = np.array([centre - np.inf, centre + np.inf, probe, probe / 2 - 0.3])
    sites = space.params(points).values()
    values = np.hstack([np.reshape(x, (len(points), x[0].size)) for x in sites], dtype=float)
    if values.shape == points.shape:
        bounds = np.sort(values[:2], axis=0)
        if np.allclose(_free(values[2:], bounds), points[2:], atol=1e-3):
            return bounds
    return np.full((2, len(centre)), np.nan)


def _free(values: np.ndarray, bounds: np.ndarray) -> np.ndarray:
    has_low, has_high = np.isfinite(bounds)
    with np.errstate(all="ignore"):
        above, below = np.log(values - bounds[0]), np.log(bounds[1] - values)
        return np.select(
            [has_low & has_high, has_low, has_high], [above - below, above, below], values
        )
