"""The model behind an `Analysis`, and what is worked out from it once."""

import functools
import time
from collections.abc import Sequence
from typing import Any

import jax
import numpy as np
import xarray as xr
from jaxtyping import PRNGKeyArray

from numpyro_simba._reporting import Progress, warn_of
from numpyro_simba.analysis.estimates import Estimates
from numpyro_simba.analysis.identity import FrozenModel
from numpyro_simba.analysis.stored_paths import StoredPaths
from numpyro_simba.answers.drawn_paths import DrawnPaths, conditional_paths
from numpyro_simba.answers.fitted_factor import FittedFactor, Sample
from numpyro_simba.export.arviz_data import arviz_groups
from numpyro_simba.paths.target import Target
from numpyro_simba.program.keys import generator_of
from numpyro_simba.program.objective import Objective
from numpyro_simba.program.space import ParameterSpace

# Each question has a key of its own, so the order in which they are asked changes nothing.
_QUESTIONS = ("paths", "states", "forecast", "check", "sources", "arviz", "resume", "evidence")
# The composite route's paths are drawn when first needed, in at most this time.
_PATH_SECONDS = 600.0
# They follow so many draws of the parameters.
_NUM_FOLLOWED = 250


class FittedModel:
    """`drawn` comes from the exact route's chains, or else is made when it is first needed.

    Attributes:
        stored: Or from these parameters and paths, as a file holds them.
        path_doubts: About paths that were made for the composite route.
    """

    def __init__(self, space: ParameterSpace, seed: int, progress_bar: bool) -> None:
        self.space, self.seed, self.progress_bar = space, seed, progress_bar
        self.snapshot = FrozenModel(space)
        _ = space.values, space.data_sites  # kept from now, so that saving never runs the model
        self.drawn: DrawnPaths | None = None
        self.stored: tuple[np.ndarray, Sequence[StoredPaths]] | None = None
        self.path_doubts: tuple[str, ...] = ()

    @functools.cached_property
    def target(self) -> Target:
        return Target.of(self.space)

    def refusal(self) -> str | None:
        """Why the model has no exact posterior to sample, if it has none."""
        try:
            _ = self.target
        except ValueError as error:
            return str(error)
        return None

    def key(self, question: str) -> PRNGKeyArray:
        return jax.random.fold_in(jax.random.key(self.seed), _QUESTIONS.index(question))

    def fitted_factor(self, question: str, estimates: Estimates, site: str | None) -> FittedFactor:
        require_draws(estimates)
        z = np.concatenate(estimates.z)
        sample = Sample(estimates.centre, z, lambda: (self.paths(estimates), self.target.grids))
        return FittedFactor(self.key(question), self.space, site, sample, self.progress_bar)

    def paths(self, estimates: Estimates) -> DrawnPaths:
        if self.drawn is None and self.stored is not None:
            each = zip(self.stored[1], self.target.grids, self.space.evaluations, strict=True)
            unpacked = (own.on(grid, len(factor.obs)) for own, grid, factor in each)
            self.drawn = DrawnPaths(self.stored[0], tuple(unpacked))
        if self.drawn is None:
            z = estimates.z[0]
            if estimates.method == "draws":
                # The paths are judged by how they follow independent draws, unlike a chain's.
                shuffled = generator_of(self.key("paths")).permutation(np.concatenate(estimates.z))
                z = np.resize(shuffled, (_NUM_FOLLOWED, z.shape[1]))
            with Progress("paths", self.progress_bar, " sweeps") as progress:
                self.drawn, doubt = conditional_paths(
                    *(self.key("paths"), self.space, self.target, estimates.centre, z),
                    deadline=time.monotonic() + _PATH_SECONDS,
                    progress=progress,
                )
            self.path_doubts = () if doubt is None else (doubt,)
        warn_of(*self.path_doubts)
        return self.drawn

    def arviz_groups(self, estimates: Estimates, **options: Any) -> dict[str, xr.Dataset]:
        objective, key = Objective(self.space), self.key("arviz")
        return arviz_groups(objective, estimates.z, key, stats=estimates.stats, **options)

    def to_store(self, estimates: Estimates) -> tuple[np.ndarray, tuple[StoredPaths, ...]]:
        z, paths = self.paths(estimates)
        return z, tuple(map(StoredPaths.of, paths, self.target.grids))


def require_draws(estimates: Estimates) -> None:
    if not estimates.z.size:
        raise ValueError(
            "Some intervals are unbounded, so there are no draws of the parameters to answer with. "
            f"{' '.join(estimates.doubts)}"
        )
