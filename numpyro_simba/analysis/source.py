"""The model behind an `Analysis`, and what is worked out from it once."""

import functools

import jax
import jax.numpy as jnp
from jaxtyping import PRNGKeyArray

from numpyro_simba.analysis.findings import Findings
from numpyro_simba.answers.drawn_paths import DrawnPaths, paths_at
from numpyro_simba.answers.forecasts import Ends
from numpyro_simba.answers.subject import Sample, Subject
from numpyro_simba.paths.target import Target, grids_of
from numpyro_simba.program.space import ParameterSpace

_NUM_PATHS = 200
# Each question has a key of its own, so the order in which they are asked changes nothing.
_QUESTIONS = ("paths", "states", "forecast", "check", "sources", "arviz")


class Source:
    """`drawn` comes from the exact route's chains, or else is made when it is first needed."""

    def __init__(self, space: ParameterSpace, seed: int, progress_bar: bool) -> None:
        self.space, self.seed, self._progress_bar = space, seed, progress_bar
        self.drawn: DrawnPaths | None = None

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

    def subject(self, question: str, findings: Findings, site: str | None) -> Subject:
        require_draws(findings)
        sample = Sample(findings.centre, findings.z.reshape(-1, len(findings.centre)))
        return Subject(self.key(question), self.space, site, sample)

    def paths(self, findings: Findings) -> DrawnPaths:
        if self.drawn is None:
            z, key = findings.z[0, :_NUM_PATHS], self.key("paths")
            self.drawn = paths_at(
                key, self.space, self.target, findings.centre, z, self._progress_bar
            )
        return self.drawn

    def ends(self, findings: Findings, index: int) -> Ends:
        """The drawn parameters, with everyone's hidden state at the last row."""
        drawn = self.paths(findings)
        grid = jax.device_get(grids_of(self.target, jnp.asarray(findings.centre, float))[index])
        return Ends(drawn.z, grid.last_row(drawn.paths[index]))


def require_draws(findings: Findings) -> None:
    if not findings.z.size:
        raise ValueError(
            "Some intervals are unbounded, so there are no draws of the parameters to answer with. "
            f"{' '.join(findings.doubts)}"
        )
