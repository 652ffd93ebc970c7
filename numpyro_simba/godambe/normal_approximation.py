"""A normal approximation with the Godambe covariance, and the questions it answers."""

from collections.abc import Callable, Hashable, Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd
from jaxtyping import Float, PRNGKeyArray

from numpyro_simba._tracing.records import AnyArray
from numpyro_simba.export.arviz_data import arviz_groups, as_arviz
from numpyro_simba.godambe import hypotheses, intervals
from numpyro_simba.godambe.bias_correction import BiasCorrection
from numpyro_simba.godambe.doubts import Doubt
from numpyro_simba.godambe.hypotheses import HypothesisTest
from numpyro_simba.godambe.region import Region
from numpyro_simba.godambe.sensitivity import Draws
from numpyro_simba.hmm.arguments import Numbers, ParameterValues
from numpyro_simba.hmm.checks import checked_level, positive_int
from numpyro_simba.program.keys import generator_of
from numpyro_simba.program.matrices import Sandwich, matrix_power, square_root, standardised_eigh
from numpyro_simba.program.objective import Objective, Square
from numpyro_simba.program.space import Params, Vector, require_inside


class GodambeLaplace:
    """A normal distribution over the unconstrained parameters. Made by `godambe_laplace`.

    Vectors and matrices are on the unconstrained scale, in the order of `names`.

    Attributes:
        params: The constrained estimate.
        names: One label per unconstrained coordinate, in the order the model declares them.
        mean: The unconstrained estimate.
        covariance: (H + Q)^-1 (V + Q) (H + Q)^-T, plus `widening` on the diagonal and the outer
            product of `bias`. A parameter that is not identified has infinite variance.
        bias: Of the estimate, where the simulated data sets clearly show one; else 0, as it is
            once the bias has been removed.
        widening: The allowance for a likelihood with a long tail, as near a boundary, and for
            real data that say less than the simulated ones. It is close to 0 for a
            well-determined parameter.
        standard_error: The square root of its diagonal.
        sensitivity: H, minus the derivative of the factors' mean score, plus the slope of its
            bias where it has one. It need not be symmetric.
        variability: V, the covariance of the factors' score.
        curvature: Q, minus the Hessian of the priors and of any other terms.
        estimate_mc_error: How much the root of the score moves from one key to another.
        standard_error_mc_error: The Monte Carlo error of `standard_error`.
        method: How H and V were estimated.
        doubts: Why the intervals should not be trusted, in sentences. Empty if nothing was found.
    """

    def __init__(
        self,
        objective: Objective,
        draws: Draws,
        sandwich: Sandwich,
        curvatures: tuple[Square, Square],
        *,
        centre: BiasCorrection,
        doubts: Sequence[Doubt],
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
        self.estimate_mc_error, self._centre = centre.key_error, centre
        self.doubts, self._doubts = tuple(each.sentence for each in doubts), tuple(doubts)
        self.standard_error_mc_error = standard_error_mc_error
        self.method, self._num_scores = draws.method, len(draws.scores)

    def confidence_interval(self, level: float = 0.95) -> dict[str, tuple[np.ndarray, np.ndarray]]:
        """Each site's constrained `(low, high)`, `numpyro.deterministic` sites included."""
        described = describe_at(self, checked_level(level))
        return {name: (each.low, each.high) for name, each in described.items()}

    def derived_interval(
        self, function: Callable[[Params], Numbers], level: float = 0.95
    ) -> tuple[np.ndarray, np.ndarray]:
        """The `(low, high)` of a JAX function of the sites' values."""
        return intervals.describe(self._space, self._sandwich, function, checked_level(level))[2:]

    def summary(self, level: float = 0.95) -> pd.DataFrame:
        """A row per element of each site: its estimate, standard error and interval.

        If there are `doubts`, a last column of that name says which of them touch each row.
        """
        table = intervals.table_of(describe_at(self, checked_level(level)))
        if self._doubts:
            table["doubts"] = labels_of(self)
        table.attrs["doubts"] = list(self.doubts)
        return table

    def contains(self, params: ParameterValues, level: float = 0.95) -> bool:
        """Whether the joint confidence ellipsoid holds these constrained values.

        Its size is Hotelling's, which allows for V being estimated from simulated data sets.
        """
        z = self._space.unconstrain({k: [v] for k, v in params.items()})[0]
        return region_of(self).contains(require_inside(z, self._space.names), level)

    def sample(self, rng_key: PRNGKeyArray, n: int = 1000) -> Params:
        """Constrained draws of the parameter sites, along a leading axis."""
        return self._space.params(draw_unconstrained(self, rng_key, n))

    def adjust(self, draws: Mapping[str, AnyArray]) -> Params:
        """Stretch NUTS or SVI draws about their mean until they have the Godambe covariance.

        This is the open-faced sandwich, on the unconstrained scale. `draws` maps sites to arrays
        with leading axes (draws,) or (chains, draws). Deterministic sites are computed anew.
        """
        require_identified(self)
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
        stretch = matrix_power(current, -0.5) @ matrix_power(target, 0.5)
        adjusted = z.mean(axis=0) + scaled @ stretch * self.standard_error
        return space.constrain(adjusted.reshape(*batch, -1))

    def wald_test(
        self, restriction: ParameterValues | Callable[[Params], Numbers]
    ) -> HypothesisTest:
        """Test values, as in `{"beta[1]": 0.0}`, or that a JAX function of the sites is zero."""
        return hypotheses.wald_test(self._space, self._sandwich, restriction)

    def likelihood_ratio_test(self, restriction: ParameterValues) -> HypothesisTest:
        """Test values by refitting with them fixed. Needs mean field, or independent blocks."""
        if self._centre.is_corrected and self._centre.bias.any():
            raise ValueError(
                "The likelihood-ratio test reads the likelihood's maximum, which is biased here, "
                "and params has had that bias removed. Use wald_test, or put those who act on each "
                "other in one block."
            )
        return hypotheses.likelihood_ratio_test(self._objective, self._sandwich, restriction)

    def to_arviz(
        self,
        rng_key: PRNGKeyArray,
        *,
        num_draws: int = 100,
        num_chains: int = 4,
        log_likelihood: bool = True,
        posterior_predictive: bool = True,
        prior: bool = False,
        coords: Mapping[str, Sequence[Hashable]] | None = None,
        dims: Mapping[str, Sequence[str]] | None = None,
    ) -> Any:
        """Independent draws as ArviZ data: an `InferenceData`, or a `DataTree` from ArviZ 1.

        Args:
            rng_key: The source of the draws.
            num_draws: Per chain.
            num_chains: The draws are only filed under chains because ArviZ expects some.
            log_likelihood: Whether to add each block's, which costs one evaluation per draw.
            posterior_predictive: Whether to add one simulated data set per draw.
            prior: Whether to add the groups `prior`, `prior_predictive` and `log_prior`.
            coords: Labels for the dimensions of the parameter sites.
            dims: Dimension names for those sites, where their plates do not give them.
        """
        shape = positive_int("num_chains", num_chains), positive_int("num_draws", num_draws)
        z = draw_unconstrained(self, rng_key, shape[0] * shape[1]).reshape(*shape, -1)
        groups = arviz_groups(
            self._objective,
            z,
            rng_key,
            log_likelihood=log_likelihood,
            posterior_predictive=posterior_predictive,
            prior=prior,
            coords=coords,
            dims=dims,
        )
        return as_arviz(groups)

    def __repr__(self) -> str:
        return f"GodambeLaplace(method={self.method!r}, names={self.names})"


def describe_at(
    laplace: GodambeLaplace, levels: float | np.ndarray
) -> dict[str, intervals.Description]:
    return intervals.describe_sites(laplace._space, laplace._sandwich, levels)


def labels_of(laplace: GodambeLaplace) -> list[str]:
    """For each row of the summary, the doubts that touch it."""
    labels = np.array([each.label for each in laplace._doubts])
    slopes = intervals.slopes_of(laplace._space)
    touched = np.transpose([each.touches(slopes) for each in laplace._doubts])
    return ["; ".join(dict.fromkeys(labels[row])) for row in touched]


def region_of(laplace: GodambeLaplace) -> Region:
    count, sandwich = 0 if laplace.method == "observed" else laplace._num_scores, laplace._sandwich
    return Region.of(laplace.mean, sandwich.finite_covariance, sandwich.flat, count)


def objective_of(laplace: GodambeLaplace) -> Objective:
    return laplace._objective


def doubts_of(laplace: GodambeLaplace) -> tuple[Doubt, ...]:
    return laplace._doubts


def draw_unconstrained(
    laplace: GodambeLaplace, rng_key: PRNGKeyArray, count: int
) -> Float[np.ndarray, "draws parameters"]:
    require_identified(laplace)
    noise = generator_of(rng_key).standard_normal((positive_int("n", count), len(laplace.mean)))
    return laplace.mean + noise @ square_root(laplace.covariance).T


def require_identified(laplace: GodambeLaplace) -> None:
    if laplace._sandwich.unidentified.any():
        names = ", ".join(np.array(laplace.names)[laplace._sandwich.unidentified])
        raise ValueError(f"{names}: not identified, so no draws exist. Give them proper priors.")
