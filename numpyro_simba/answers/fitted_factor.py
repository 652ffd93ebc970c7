"""The factor that a question is about, at the estimate or under draws around it."""

from collections.abc import Callable, Iterable, Iterator, Mapping
from typing import NamedTuple, TypeVar

import jax
import numpy as np
from jaxtyping import Float, Int, PRNGKeyArray, PyTree
from tqdm.auto import tqdm

from numpyro_simba._tracing.records import AnyArray
from numpyro_simba._tracing.staging import call_staged
from numpyro_simba.answers.drawn_paths import DrawnPaths
from numpyro_simba.factor.distribution import explain
from numpyro_simba.factor.interception import Evaluation
from numpyro_simba.godambe.normal_approximation import GodambeLaplace, assessment_of
from numpyro_simba.hmm.arguments import Numbers
from numpyro_simba.hmm.checks import positive_int, unknown_name
from numpyro_simba.paths.population import Grid
from numpyro_simba.program.keys import split_keys
from numpyro_simba.program.parallel import interruptibly
from numpyro_simba.program.space import ParameterSpace, Vector, space_at

Estimate = Mapping[str, Numbers] | GodambeLaplace
Item = TypeVar("Item")

# Work that is over sooner shows no progress bar.
_QUIET_SECONDS = 2.0


def values_of(estimate: Estimate) -> Mapping[str, Numbers]:
    return estimate.params if isinstance(estimate, GodambeLaplace) else estimate


class Sample(NamedTuple):
    """An unconstrained estimate and draws around it. `paths` may be slow."""

    centre: Vector
    z: Float[np.ndarray, "draws parameters"]
    paths: Callable[[], tuple[DrawnPaths, list[Grid]]]


class FittedFactor:
    def __init__(
        self,
        rng_key: PRNGKeyArray,
        space: ParameterSpace,
        site: str | None,
        spread: Sample | GodambeLaplace | None,
        progress_bar: bool = False,
    ) -> None:
        self.next_key, self._spread, self._progress_bar = split_keys(rng_key), spread, progress_bar
        self.space = space.at(spread.centre) if isinstance(spread, Sample) else space
        names = [each.name for each in self.space.evaluations]
        if site is None and len(names) > 1:
            raise ValueError(f"The model has the factors {names}: choose one with site=.")
        if site is not None and site not in names:
            raise unknown_name("factor", site, names)
        self.index = 0 if site is None else names.index(site)
        self.evaluation = self.at(self.space.point, self.next_key())

    def at(self, z: AnyArray, rng_key: PRNGKeyArray) -> Evaluation:
        evaluation = self.space.run(z, rng_key).evaluations[self.index]
        return self.space.weighting.counted(evaluation, self.index)

    def require_possible(self) -> None:
        if (fault := explain(self.evaluation, self.evaluation.run())) is not None:
            raise ValueError(fault)

    def draws(self, count: int) -> Float[np.ndarray, "draws parameters"]:
        """Of the parameters, or copies of a point estimate."""
        count, spread = positive_int("num_draws", count), self._spread
        if isinstance(spread, Sample):
            return spread.z[np.linspace(0, len(spread.z) - 1, count).astype(int)]
        if spread is None:
            return np.tile(self.space.point, (count, 1))
        z = assessment_of(spread).sample(self.next_key(), count)
        # A scenario may fix, reorder or bound the sites of the model that was fitted.
        return self.space.translate(z, assessment_of(spread).space)

    def drawn_paths(self) -> tuple[np.ndarray, Int[np.ndarray, "draws columns times"], Grid]:
        """Drawn parameters, this factor's hidden paths under each, and their layout."""
        assert isinstance(self._spread, Sample)
        (z, paths), grids = self._spread.paths()
        return z, paths[self.index], grids[self.index]

    def over(
        self, task: str, function: Callable[..., PyTree], z: np.ndarray, *more: np.ndarray
    ) -> Iterator[PyTree]:
        """`function(z, key, *more)` for each row of these arrays, with Ctrl-C heard throughout."""
        staged = self.space.stage(function, self.next_key(), *(each[0] for each in more))
        rows = zip(z.astype(jax.dtypes.canonicalize_dtype(float)), *more, strict=True)
        for point, *rest in self.with_progress(task, rows, len(z)):
            yield interruptibly(call_staged, staged, point, self.next_key(), *rest)

    def with_progress(self, task: str, draws: Iterable[Item], count: int) -> Iterable[Item]:
        is_hidden = not self._progress_bar
        return tqdm(draws, task, count, unit=" draws", delay=_QUIET_SECONDS, disable=is_hidden)


def fitted_factor_at(
    rng_key: PRNGKeyArray,
    model: Callable[..., object],
    params: Estimate,
    model_args: tuple[object, ...],
    model_kwargs: Mapping[str, object] | None,
    site: str | None,
) -> FittedFactor:
    space = space_at(model, values_of(params), model_args, model_kwargs)
    spread = params if isinstance(params, GodambeLaplace) else None
    return FittedFactor(rng_key, space, site, spread)
