"""The model as it was when it was fitted. Its function may read globals that change later."""

from typing import NamedTuple

import jax
import numpy as np
from jaxtyping import Array, Float

from numpyro_simba.likelihood.likelihood import Likelihood
from numpyro_simba.likelihood.observations import Labels, Observations
from numpyro_simba.program.keys import plain
from numpyro_simba.program.parallel import outside_mesh
from numpyro_simba.program.space import ParameterSpace, Params, Vector, call_staged


class Parts(NamedTuple):
    """All that a model computes from its parameters. `log_likelihood` leaves out the factors."""

    log_prior: Float[Array, ""]
    log_likelihood: Float[Array, ""]
    factors: list[tuple[Likelihood, Observations]]
    values: Params


class FrozenModel:
    """The traced program with copies of its data. Taking one compiles nothing."""

    @outside_mesh()
    def __init__(self, space: ParameterSpace) -> None:
        self._space = space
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
            now = FrozenModel(self._space)
        except Exception as error:  # what it reads may have any other shape or type by now
            raise ValueError(f"{problem} {remedy}") from error
        program = now._staged.program
        # A program that holds a callback equals no other, not even the next trace of itself.
        is_other = (
            program != self._staged.program and program == FrozenModel(self._space)._staged.program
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
