"""Which of a model's sites depend on its parameters, and which on each use of a factor."""

from collections.abc import Callable, Sequence

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, PyTree

from numpyro_simba._tracing.records import AnyArray
from numpyro_simba._tracing.staging import Staged, inputs_read, stage
from numpyro_simba.factor.handlers import REPEATED
from numpyro_simba.factor.interception import Evaluation, Interceptor
from numpyro_simba.program.sites import Run, holds_terms, is_repeated
from numpyro_simba.program.weighting import Weights


class Wiring:
    """The model traced once, as a function of z and of the factors' terms.

    Attributes:
        holders: The sites that are a `numpyro.factor`, or have a `SimBaCLFactor` as distribution.
    """

    def __init__(
        self,
        run_with: Callable[[Array, Interceptor], Run],
        z: Float[np.ndarray, " parameters"],
        evaluations: Sequence[Evaluation],
    ) -> None:
        def outputs(z: Array, terms: list[Array]) -> tuple[Array, dict[str, Array]]:
            supplied = iter(terms)
            run = run_with(z, lambda evaluation: next(supplied))
            logs = {name: run.log_prob(name) for name in run.sample_sites}
            self.holders = [name for name in logs if holds_terms(run.sites[name])]
            self._repeated = [name for name in self.holders if is_repeated(run, name)]
            unscaled = sum((each.sum() for each in logs.values()), jnp.zeros(()))
            values = {name: jnp.asarray(run.sites[name]["value"]) for name in run.deterministic}
            return jnp.stack([run.log_prior + run.log_likelihood, unscaled]), logs | values

        zeros = [jnp.zeros(each.likelihood.layout.num_blocks) for each in evaluations]
        self._staged = stage(outputs, jnp.asarray(z, float), zeros)
        self._reads = inputs_read(self._staged)[1]
        for name in filter(self.reads_terms, self._repeated):
            raise ValueError(f"The site {name!r} repeats a factor's value. {REPEATED}")

    def reads_parameters(self, name: str) -> bool:
        """Whether a site's log density, or a deterministic site's value, depends on them."""
        return bool(self._reads[name])

    def reads_terms(self, name: str) -> bool:
        return bool(self._reads[name] - {0})

    def site_of(self, index: int) -> str | None:
        """The first site into which the use of a factor at `index` goes."""
        return next((name for name in self.holders if index + 1 in self._reads[name]), None)

    def at(self, z: np.ndarray, terms: Sequence[AnyArray]) -> dict[str, Array]:
        """Each sample site's pointwise log density, unscaled, and each deterministic's value."""
        return _sites(self._staged, *_floats((z, terms)))

    def slopes(self, z: np.ndarray, terms: Sequence[AnyArray]) -> tuple[Weights, Weights]:
        """The derivatives of the log density in the terms, with `handlers.scale` and without."""
        both = [np.asarray(each, float) for each in _slopes(self._staged, *_floats((z, terms)))]
        return [each[0] for each in both], [each[1] for each in both]


def _floats(tree: PyTree) -> PyTree:
    return jax.tree.map(lambda leaf: np.asarray(leaf, jnp.result_type(float)), tree)


@jax.jit
def _sites(staged: Staged, z: Array, terms: Sequence[AnyArray]) -> dict[str, Array]:
    return staged(z, terms)[1]


@jax.jit
def _slopes(staged: Staged, z: Array, terms: Sequence[AnyArray]) -> list[Float[Array, "2 blocks"]]:
    return jax.jacrev(lambda terms: staged(z, terms)[0])(terms)
