"""The result of `godambe_laplace`."""

from collections.abc import Callable, Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd
from jaxtyping import Array, Float, PRNGKeyArray
from scipy import stats

from numpyro_simba.hmm.checks import positive_int
from numpyro_simba.inference import hypotheses, intervals
from numpyro_simba.inference.differences import inverse_root, square_root, standardised_eigh
from numpyro_simba.inference.export import to_arviz
from numpyro_simba.inference.hypotheses import HypothesisTest
from numpyro_simba.inference.keys import generator_of
from numpyro_simba.inference.objective import Objective, Square
from numpyro_simba.inference.sandwich import Sandwich
from numpyro_simba.inference.sensitivity import Draws
from numpyro_simba.inference.space import Params, Vector, element_names


class GodambeLaplace:
    """A normal distribution over the unconstrained parameters. Made by `godambe_laplace`.

    Vectors and matrices are on the unconstrained scale, in the order of `names`.

    Attributes:
        params: The constrained estimate.
        names: One label per unconstrained coordinate, in the order the model declares them.
        mean: The unconstrained estimate.
        covariance: (H + Q)^-1 (V + Q) (H + Q)^-T, plus `widening` on the diagonal and the outer
            product of `bias`. A parameter that is not identified has infinite variance.
        bias: Of the estimate, where the simulated data sets clearly show one; else 0.
        widening: The allowance for a likelihood with a long tail, as near a boundary. It is close
            to 0 for a well-determined parameter.
        standard_error: The square root of its diagonal.
        sensitivity: H, minus the derivative of the factors' mean score. It need not be symmetric.
        variability: V, the covariance of the factors' score.
        curvature: Q, minus the Hessian of the priors and of any other terms.
        estimate_mc_error: How much the root of the score moves from one key to another.
        standard_error_mc_error: The Monte Carlo error of `standard_error`.
        method: How H and V were estimated.
    """

    def __init__(
        self,
        objective: Objective,
        draws: Draws,
        sandwich: Sandwich,
        curvatures: tuple[Square, Square],
        *,
        estimate_mc_error: Vector,
        standard_error_mc_error: Vector,
    ) -> None:
        self._objective, self._space, self._sandwich = objective, objective.space, sandwich
        self._other_curvature = curvatures[1]
        self.names, self.mean = tuple(self._space.names), self._space.point
        self.params = self._space.params(self.mean)
        self.covariance, self.widening = sandwich.covariance, sandwich.widening
        self.bias = sandwich.bias
        self.standard_error = np.sqrt(np.diag(self.covariance))
        self.sensitivity, self.variability = draws.sensitivity, draws.variability
        self.curvature = curvatures[0] + curvatures[1]
        self.estimate_mc_error = estimate_mc_error
        self.standard_error_mc_error = standard_error_mc_error
        self.method, self._num_scores = draws.method, len(draws.scores)

    def confidence_interval(self, level: float = 0.95) -> dict[str, tuple[Any, Any]]:
        """Each site's constrained `(low, high)`, `numpyro.deterministic` sites included."""
        described = intervals.describe_sites(self._space, self._sandwich, level)
        return {name: (each.low, each.high) for name, each in described.items()}

    def derived_interval(
        self, function: Callable[[Params], Any], level: float = 0.95
    ) -> tuple[Any, Any]:
        """The `(low, high)` of a JAX function of the sites' values."""
        return intervals.describe(self._space, self._sandwich, function, level)[2:]

    def summary(self, level: float = 0.95) -> pd.DataFrame:
        """A row per element of each site: its estimate, standard error and interval."""
        tables = [
            pd.DataFrame(
                {column: np.ravel(values) for column, values in each._asdict().items()},
                index=element_names(name, np.shape(each.estimate)),
            )
            for name, each in intervals.describe_sites(self._space, self._sandwich, level).items()
        ]
        return pd.concat(tables)

    def contains(self, params: Mapping[str, Any], level: float = 0.95) -> bool:
        """Whether the joint confidence ellipsoid holds these constrained values.

        Its size is Hotelling's, which allows for V being estimated from simulated data sets.
        """
        offset = self._space.unconstrain({k: [v] for k, v in params.items()})[0] - self.mean
        if not np.isfinite(offset).all():
            names = ", ".join(np.array(self.names)[~np.isfinite(offset)])
            raise ValueError(f"The values given for {names} are not strictly inside the support.")
        # The last columns of Q are the directions at right angles to the flat ones.
        num_flat = self._sandwich.flat.shape[1]
        basis = np.linalg.qr(self._sandwich.flat, mode="complete").Q[:, num_flat:]
        spread = inverse_root(basis.T @ self._sandwich.finite_covariance @ basis, floor=1e-15)
        distance = np.sum((spread.T @ basis.T @ offset) ** 2)
        return bool(distance <= self._threshold(intervals.checked_level(level), basis.shape[1]))

    def sample(self, rng_key: PRNGKeyArray, n: int = 1000) -> Params:
        """Constrained draws of the parameter sites, along a leading axis."""
        return self._space.params(self._draw(rng_key, n))

    def adjust(self, draws: Mapping[str, Any]) -> Params:
        """Stretch NUTS or SVI draws about their mean until they have the Godambe covariance.

        This is the open-faced sandwich, on the unconstrained scale. `draws` maps sites to arrays
        with leading axes (draws,) or (chains, draws). Deterministic sites are computed anew.
        """
        self._require_identified()
        space = self._space
        if missing := [name for name in space.shapes if name not in draws]:
            raise ValueError(f"draws lacks {missing}: pass the draws of every parameter site.")
        first = next(iter(space.shapes))
        batch = np.shape(draws[first])[: np.ndim(draws[first]) - np.ndim(self.params[first])]
        z = space.unconstrain(
            {name: np.reshape(draws[name], (-1, *v.shape)) for name, v in self.params.items()}
        )
        scaled = (z - z.mean(axis=0)) / self.standard_error
        current = np.atleast_2d(np.cov(scaled.T)) if len(z) > len(self.mean) else np.zeros((1, 1))
        if not np.isfinite(current).all() or standardised_eigh(current)[0][0] < 1e-9:
            raise ValueError(
                f"The {len(z)} draws do not spread in all {len(self.mean)} directions inside the "
                "support. Use more draws, from NUTS or a guide other than AutoDelta."
            )
        target = self.covariance / np.outer(self.standard_error, self.standard_error)
        stretch = _power(current, -0.5) @ _power(target, 0.5)
        adjusted = z.mean(axis=0) + scaled @ stretch * self.standard_error
        return space.constrain(adjusted.reshape(*batch, -1))

    def wald_test(self, restriction: Mapping[str, Any] | Callable[[Params], Any]) -> HypothesisTest:
        """Test values, as in `{"beta[1]": 0.0}`, or that a JAX function of the sites is zero."""
        return hypotheses.wald_test(self._space, self._sandwich, restriction)

    def likelihood_ratio_test(self, restriction: Mapping[str, Any]) -> HypothesisTest:
        """Test values by refitting with them fixed. Needs mean field, or independent blocks."""
        return hypotheses.likelihood_ratio_test(self._objective, self._sandwich, restriction)

    def to_arviz(
        self,
        rng_key: PRNGKeyArray,
        *,
        num_draws: int = 100,
        num_chains: int = 4,
        log_likelihood: bool = True,
        posterior_predictive: bool = True,
        coords: Mapping[str, Sequence[Any]] | None = None,
        dims: Mapping[str, Sequence[str]] | None = None,
    ) -> Any:
        """Independent draws as ArviZ data: an `InferenceData`, or a `DataTree` from ArviZ 1.

        Args:
            rng_key: The source of the draws.
            num_draws: Per chain.
            num_chains: The draws are only filed under chains because ArviZ expects some.
            log_likelihood: Whether to add each block's, which costs one evaluation per draw.
            posterior_predictive: Whether to add one simulated data set per draw.
            coords: Labels for the dimensions of the parameter sites.
            dims: Dimension names for those sites, where their plates do not give them.
        """
        shape = positive_int("num_chains", num_chains), positive_int("num_draws", num_draws)
        z = self._draw(rng_key, shape[0] * shape[1]).reshape(*shape, -1)
        return to_arviz(
            self._objective,
            z,
            rng_key,
            log_likelihood,
            posterior_predictive,
            coords or {},
            dims or {},
        )

    def __repr__(self) -> str:
        return f"GodambeLaplace(method={self.method!r}, names={self.names})"

    def _threshold(self, level: float, size: int) -> float:
        count = self._num_scores
        if self.method == "observed" or count <= size:
            return stats.chi2.ppf(level, size)
        return size * (count - 1) / (count - size) * stats.f.ppf(level, size, count - size)

    def _draw(self, rng_key: PRNGKeyArray, count: int) -> Float[np.ndarray, "draws parameters"]:
        self._require_identified()
        noise = generator_of(rng_key).standard_normal((positive_int("n", count), len(self.mean)))
        return self.mean + noise @ square_root(self.covariance).T

    def _require_identified(self) -> None:
        if self._sandwich.unidentified.any():
            names = ", ".join(np.array(self.names)[self._sandwich.unidentified])
            raise ValueError(
                f"{names}: not identified, so no draws exist. Give them proper priors."
            )


def _power(matrix: Square, exponent: float) -> Float[Array | np.ndarray, "size size"]:
    values, vectors = np.linalg.eigh(matrix)
    return vectors * values**exponent @ vectors.T
