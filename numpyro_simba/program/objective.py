"""A model's log density and its derivatives, compiled once for any data of the same shape."""

from collections.abc import Callable, Iterable, Sequence
from functools import cached_property
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.sharding import Mesh
from jaxtyping import Array, Float, PRNGKeyArray, PyTree

from numpyro_simba._reporting import Progress
from numpyro_simba._tracing.records import is_traced
from numpyro_simba._tracing.staging import Staged, call_staged
from numpyro_simba.factor.distribution import explain
from numpyro_simba.factor.interception import Evaluation
from numpyro_simba.likelihood.likelihood import Likelihood
from numpyro_simba.program.parallel import Item, Result, interruptibly, on_mesh, on_threads
from numpyro_simba.program.space import ParameterSpace, Vector

Square = Float[np.ndarray, "parameters parameters"]
# One observation array for each use of a factor.
Data = Sequence[PyTree]
# A point, the key of the simulations, and the data or None for the real ones.
Job = tuple[Vector, PRNGKeyArray, Data | None]

# Past this many observations, evaluations side by side would cost too much memory.
_MOST_SHARED_CELLS = 5_000_000


class Point(NamedTuple):
    z: Vector
    value: float
    gradient: Vector

    @staticmethod
    def of(z: Vector, value: Array, gradient: Array) -> "Point":
        return Point(z, float(value), np.asarray(gradient, float))

    @property
    def is_finite(self) -> bool:
        return bool(np.isfinite(self.value) and np.isfinite(self.gradient).all())


class Objective:
    """The log joint density, with each likelihood changed by `vary`.

    It has a Jacobian only if the space does. `mesh` shares out the jobs of `factor_scores`.
    """

    def __init__(
        self,
        space: ParameterSpace,
        vary: Callable[[Likelihood], Likelihood] = lambda same: same,
        mesh: Mesh | None = None,
    ) -> None:
        self.space, self.vary, self.mesh = space, vary, mesh
        self.likelihoods = [vary(each.likelihood) for each in space.evaluations]
        self.data: Data = [jnp.asarray(each.obs) for each in space.evaluations]
        self.is_simulated = any(each.is_simulated for each in self.likelihoods)

    def __call__(self, z: Vector, rng_key: PRNGKeyArray, data: Data | None = None) -> Point:
        arguments = self._arguments(z, rng_key, data)
        return Point.of(z, *interruptibly(_value_and_grad, self.density, *arguments))

    def with_key(self, rng_key: PRNGKeyArray) -> Callable[[Sequence[Vector]], list[Point]]:
        """Evaluates several points with common random numbers."""
        return lambda points: self.map(lambda z: self(z, rng_key), points)

    def factor_scores(self, jobs: Sequence[Job]) -> list[Point]:
        """As calls, with the gradient of the factors alone. It is NaN at zero likelihood."""
        if self.mesh is None:
            points = self.map(lambda job: self(*job), jobs)
        else:
            arguments = [self._arguments(*job) for job in jobs]
            results = on_mesh(_value_and_grad, self.density, arguments, self.mesh)
            points = [Point.of(job[0], *each) for job, each in zip(jobs, results, strict=True)]
        others = (self.outside(each.z).gradient if each.is_finite else np.nan for each in points)
        return [x._replace(gradient=x.gradient - y) for x, y in zip(points, others, strict=True)]

    def terms(self, z: Vector, rng_key: PRNGKeyArray) -> tuple[float, list[np.ndarray]]:
        """The log density, and each factor's block terms."""
        value, terms = interruptibly(call_staged, self.density, *self._arguments(z, rng_key, None))
        return float(value), [np.asarray(each, float) for each in terms]

    def values(self, rng_key: PRNGKeyArray, progress: Progress, points: np.ndarray) -> np.ndarray:
        """The log density at each point."""
        progress.advance(len(points))
        return np.array(self.map(lambda z: self.terms(z, rng_key)[0], points))

    def hessian(self, z: Vector, rng_key: PRNGKeyArray, data: Data | None = None) -> Square:
        """By autodiff, so with the simulated states held fixed unless they are relaxed."""
        return np.asarray(_hessian(self.density, *self._arguments(z, rng_key, data)), float)

    def block_scores(
        self, z: Vector, rng_key: PRNGKeyArray, data: Data | None = None
    ) -> Float[np.ndarray, "blocks parameters"]:
        self.space.weighting.require_sum("A score for each block")
        scores = _block_scores(self.density, *self._arguments(z, rng_key, data))
        weights = np.concatenate(self.space.weighting.weights)
        return np.concatenate(scores, dtype=float) * weights[:, None]

    def outside(self, z: Vector) -> Point:
        """Everything but the factors."""
        return Point.of(z, *_value_and_grad(self._outside, jnp.asarray(z, float)))

    def outside_curvatures(self, z: Vector) -> Float[np.ndarray, "2 parameters parameters"]:
        """Minus the Hessians of the priors, and of the other likelihood terms."""
        hessians = interruptibly(_outside_hessians, self._outside, jnp.asarray(z, float))
        return -np.asarray(hessians, float)

    def map(self, function: Callable[[Item], Result], items: Iterable[Item]) -> list[Result]:
        """Evaluate side by side, where that is safe and faster."""
        items = list(items)
        sharded = any(
            each.is_simulated and each.options.mesh is not None for each in self.likelihoods
        )
        large = sum(each.size for each in self.data) > _MOST_SHARED_CELLS
        if len(items) <= 1 or sharded or large or jax.default_backend() != "cpu":
            return list(map(function, items))
        _ = self.density, self._outside  # running the model is not thread-safe
        return on_threads(function, items)

    def diagnose(self, z: Vector, rng_key: PRNGKeyArray) -> str:
        """Why the log density or its gradient is not finite at z."""
        try:
            run = self.space.run(z, rng_key)
        except ValueError as error:
            return str(error)

        def likelihoods(z: Array) -> list[Likelihood]:
            return [each.likelihood for each in self.space.run(z, rng_key).evaluations]

        # They are taken as `density` builds them: a traced stay keeps fewer ages than a known one.
        fitted = call_staged(self.space.stage(likelihoods), jnp.asarray(z, float))
        for evaluation, likelihood in zip(run.evaluations, fitted, strict=True):
            varied = evaluation._replace(likelihood=self.vary(likelihood))
            if (fault := explain(varied, varied.run())) is not None:
                return fault
        if not np.isfinite(run.log_prior + run.log_likelihood):
            return "A prior or another term of the model is not finite: check its parameters."
        bad = ~np.isfinite(self(z, rng_key).gradient)
        return (
            f"The gradient in {self.space.named(bad)} overflowed or is NaN. "
            "Centre and scale the covariates, and guard expressions such as 0 ** power or sqrt(0)."
        )

    @cached_property
    def density(self) -> Staged:
        def density(z: Array, rng_key: PRNGKeyArray, data: Data) -> tuple[Array, list[Array]]:
            terms: list[Array] = []

            def evaluate(evaluation: Evaluation) -> Array:
                likelihood = self.vary(evaluation.likelihood)
                terms.append(likelihood.block_log_prob(data[len(terms)], evaluation.rng_key))
                return terms[-1]

            run = self.space.run(z, rng_key, evaluate)
            computed.append(is_traced([each.obs for each in run.evaluations]))
            return self.space.log_prior(z, run) + run.log_likelihood, terms

        computed: list[bool] = []
        staged = self.space.stage(density, jax.random.key(0), self.data)
        if any(computed):
            self._require_fixed_data()
        return staged

    def _require_fixed_data(self) -> None:
        moved = self.space.run(self.space.visited + 1e-3, jax.random.key(1)).evaluations
        for evaluation, data in zip(moved, self.data, strict=True):
            if not np.array_equal(evaluation.obs, data, equal_nan=True):
                raise ValueError(
                    f"The observations of {evaluation.name!r} change with the parameters. "
                    "Pass the raw data, and move the transformation into the emission."
                )

    @cached_property
    def _outside(self) -> Staged:
        def outside(z: Array) -> tuple[Array, Array]:
            run = self.space.run(z, jax.random.key(0))
            parts = jnp.stack([self.space.log_prior(z, run), run.log_likelihood])
            return parts.sum(), parts

        return self.space.stage(outside)

    def _arguments(self, z: Vector, rng_key: PRNGKeyArray, data: Data | None) -> tuple[PyTree, ...]:
        return jnp.asarray(z, float), rng_key, self.data if data is None else data


@jax.jit
def _value_and_grad(density: Staged, z: Array, *rest: PyTree) -> tuple[Array, Array]:
    return jax.value_and_grad(lambda z: density(z, *rest)[0])(z)


def _by_column(function: Callable[[Array], PyTree], z: Array) -> PyTree:
    """The transposed Jacobian, one direction at a time to bound the memory."""
    return jax.lax.map(lambda v: jax.jvp(function, (z,), (v,))[1], jnp.eye(len(z), dtype=z.dtype))


@jax.jit
def _hessian(density: Staged, z: Array, *rest: PyTree) -> Array:
    return _by_column(jax.grad(lambda z: density(z, *rest)[0]), z)


@jax.jit
def _block_scores(density: Staged, z: Array, *rest: PyTree) -> list[Array]:
    return [each.T for each in _by_column(lambda z: density(z, *rest)[1], z)]


@jax.jit
def _outside_hessians(outside: Staged, z: Array) -> Array:
    return jax.hessian(lambda z: outside(z)[1])(z)
