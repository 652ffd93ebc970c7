"""The factor that a question is about, at the estimate or under draws around it."""

from collections.abc import Callable, Mapping
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, PRNGKeyArray

from numpyro_simba.export.laplace import GodambeLaplace
from numpyro_simba.factor.distribution import explain
from numpyro_simba.factor.interception import Evaluation
from numpyro_simba.godambe.laplace import draw_unconstrained, objective_of
from numpyro_simba.hmm.checks import positive_int, unknown_name
from numpyro_simba.program.keys import split_keys
from numpyro_simba.program.space import map_staged, space_at

Estimate = Mapping[str, Any] | GodambeLaplace


def values_of(estimate: Estimate) -> Mapping[str, Any]:
    return estimate.params if isinstance(estimate, GodambeLaplace) else estimate


class Subject:
    def __init__(
        self,
        rng_key: PRNGKeyArray,
        model: Callable[..., Any],
        params: Estimate,
        model_args: tuple[Any, ...],
        model_kwargs: Mapping[str, Any] | None,
        site: str | None,
    ) -> None:
        self.next_key = split_keys(rng_key)
        self._laplace = params if isinstance(params, GodambeLaplace) else None
        self.space = space_at(model, values_of(params), model_args, model_kwargs)
        names = [each.name for each in self.space.evaluations]
        if site is None and len(names) > 1:
            raise ValueError(f"The model has the factors {names}: choose one with site=.")
        if site is not None and site not in names:
            raise unknown_name("factor", site, names)
        self.index = 0 if site is None else names.index(site)
        self.evaluation = self.at(self.space.point, self.next_key())

    def at(self, z: Any, rng_key: PRNGKeyArray) -> Evaluation:
        evaluation = self.space.run(z, rng_key).evaluations[self.index]
        return self.space.weighting.counted(evaluation, self.index)

    def require_possible(self) -> None:
        if (fault := explain(self.evaluation, self.evaluation.run())) is not None:
            raise ValueError(fault)

    def over_draws(self, function: Callable[[Array, PRNGKeyArray], Any], count: int) -> Any:
        """Stack `function(z, key)` over parameter draws, or over copies of a point estimate."""
        z = np.tile(self.space.point, (positive_int("num_draws", count), 1))
        if self._laplace is not None:
            z = draw_unconstrained(self._laplace, self.next_key(), count)
            # A scenario may fix, reorder or bound the sites of the model that was fitted.
            z = self.space.translate(z, objective_of(self._laplace).space)
        keys = jax.random.split(self.next_key(), count)
        staged = self.space.stage(function, keys[0])
        return jax.device_get(map_staged(staged, jnp.asarray(z, float), keys))
