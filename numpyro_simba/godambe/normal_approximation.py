"""A normal approximation with the Godambe covariance, and the questions it answers."""

import itertools
from collections.abc import Callable, Hashable, Mapping, Sequence
from typing import Any, get_args

import numpy as np
import pandas as pd
from jaxtyping import ArrayLike, PRNGKeyArray

from numpyro_simba._reporting import Progress, warn_of
from numpyro_simba._tracing.records import AnyArray
from numpyro_simba.export.arviz_data import arviz_groups, as_arviz
from numpyro_simba.fitting.applicability import find_hierarchy, latent_pull, lost_cause
from numpyro_simba.godambe import hypotheses, intervals
from numpyro_simba.godambe.assessment import Assessment
from numpyro_simba.godambe.bootstrap import Method, ParametricBootstrap
from numpyro_simba.godambe.hypotheses import HypothesisTest
from numpyro_simba.hmm.arguments import Numbers, ParameterValues
from numpyro_simba.hmm.checks import checked_level, positive_int, unknown_name
from numpyro_simba.likelihood.likelihood import Likelihood
from numpyro_simba.program.keys import split_keys
from numpyro_simba.program.matrices import matrix_power, standardised_eigh
from numpyro_simba.program.objective import Objective
from numpyro_simba.program.parallel import outside_mesh
from numpyro_simba.program.replicates import Replicates, cheap_variants, finite_scores
from numpyro_simba.program.space import Params, require_inside, space_at

_NUM_KEYS = 6
_NO_INTERVAL = "No interval can be built at params."


class GodambeLaplace:
    """A normal distribution over the unconstrained parameters. Made by `godambe_laplace`.

    Vectors and matrices are on the unconstrained scale, in the order of `names`. It can be pickled
    if the model and its arguments can.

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

    def __init__(self, found: Assessment) -> None:
        self._found, space, sandwich, draws = found, found.space, found.sandwich, found.draws
        self.names, self.mean = tuple(space.names), space.point
        self.params = space.params(self.mean)
        self.covariance, self.standard_error = sandwich.covariance, sandwich.errors
        self.widening, self.bias = sandwich.widening, sandwich.bias
        self.sensitivity, self.variability = draws.sensitivity, draws.variability
        self.curvature, self.method = found.curvatures.sum(axis=0), draws.method
        self.estimate_mc_error, self.standard_error_mc_error = found.key_error, found.roughness
        self.doubts = tuple(each.sentence for each in found.doubts)

    def confidence_interval(self, level: float = 0.95) -> dict[str, tuple[np.ndarray, np.ndarray]]:
        """Each site's constrained `(low, high)`, `numpyro.deterministic` sites included."""
        described = intervals.describe_sites(self._found, checked_level(level))
        return {name: (each.low, each.high) for name, each in described.items()}

    def derived_interval(
        self, function: Callable[[Params], Numbers], level: float = 0.95
    ) -> tuple[np.ndarray, np.ndarray]:
        """The `(low, high)` of a JAX function of the sites' values."""
        return intervals.describe(self._found, function, checked_level(level))[2:]

    def summary(self, level: float = 0.95) -> pd.DataFrame:
        """A row per element of each site: its estimate, standard error and interval.

        If there are `doubts`, a last column of that name says which of them touch each row.
        """
        table = intervals.table_of(intervals.describe_sites(self._found, checked_level(level)))
        if self.doubts:
            table["doubts"] = self._found.labels()
        table.attrs["doubts"] = list(self.doubts)
        return table

    def contains(self, params: ParameterValues, level: float = 0.95) -> bool:
        """Whether the joint confidence ellipsoid holds these constrained values.

        Its size is Hotelling's, which allows for V being estimated from simulated data sets.
        """
        z = self._found.space.unconstrain({k: [v] for k, v in params.items()})[0]
        return intervals.Region.of(self._found).contains(
            require_inside(z, self._found.space.names), level
        )

    def sample(self, rng_key: PRNGKeyArray, n: int = 1000) -> Params:
        """Constrained draws of the parameter sites, along a leading axis."""
        return self._found.space.params(self._found.sample(rng_key, n))

    def adjust(self, draws: Mapping[str, AnyArray]) -> Params:
        """Stretch NUTS or SVI draws about their mean until they have the Godambe covariance.

        This is the open-faced sandwich, on the unconstrained scale. `draws` maps sites to arrays
        with leading axes (draws,) or (chains, draws). Deterministic sites are computed anew.
        """
        self._found.require_identified()
        space = self._found.space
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
        return hypotheses.wald_test(self._found, restriction)

    def likelihood_ratio_test(self, restriction: ParameterValues) -> HypothesisTest:
        """Test values by refitting with them fixed. Needs mean field, or independent blocks."""
        if self._found.is_corrected and self._found.bias.any():
            raise ValueError(
                "The likelihood-ratio test reads the likelihood's maximum, which is biased here, "
                "and params has had that bias removed. Use wald_test, or put those who act on each "
                "other in one block."
            )
        return hypotheses.likelihood_ratio_test(self._found, restriction)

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
        z = self._found.sample(rng_key, shape[0] * shape[1]).reshape(*shape, -1)
        groups = arviz_groups(
            self._found.objective,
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


def assessment_of(laplace: GodambeLaplace) -> Assessment:
    return laplace._found


@outside_mesh()
def godambe_laplace(
    rng_key: PRNGKeyArray,
    model: Callable[..., object],
    params: ParameterValues,
    *,
    model_args: tuple[object, ...] = (),
    model_kwargs: Mapping[str, object] | None = None,
    num_datasets: int = 200,
    method: Method = "total",
    num_simulations: int | None = None,
    accept: Callable[..., ArrayLike] | None = None,
    progress_bar: bool = True,
) -> GodambeLaplace:
    """A normal approximation on the unconstrained scale, with the sandwich covariance.

    Args:
        rng_key: The source of the simulated data sets.
        model: A NumPyro model that holds one or more `SimBaCLFactor`s, on independent populations.
        params: The constrained estimate, from `fit_map`, `guide.median` or anywhere else. Its
            bias may have been removed.
        model_args: The model's positional arguments.
        model_kwargs: Its keyword arguments.
        num_datasets: Simulated data sets for the variability. A tenth also give the sensitivity.
        method: `"total"` lets the simulations move with the parameters. `"hessian"`, `"bartlett"`
            and `"observed"` are the paper's estimates, for comparison.
        num_simulations: Per simulated data set. By default the factor's, but at most 16 unless
            that leaves some data set with zero likelihood.
        accept: Given a simulated observation array for each factor, says whether to keep them.
        progress_bar: Whether to show progress.

    Warns:
        InferenceWarning: If the point is not a root of the score, a direction is not identified,
            the estimate is badly biased, the composite likelihood has lost the signal, the
            simulated data are unlike the real ones, or there were too few simulations or data
            sets. Also if the model has random effects or many latent values, or a form that
            defeats the composite likelihood. The result's `doubts` and `summary()` say the same.
    """
    if method not in get_args(Method):
        raise unknown_name("method", method, get_args(Method))
    if method == "observed" and (accept is not None or num_simulations is not None):
        raise ValueError(
            "method='observed' simulates no data sets: drop accept and num_simulations."
        )
    next_key = split_keys(rng_key)
    space = space_at(model, params, model_args, model_kwargs)
    space.weighting.require_replicable()
    z, objective = space.point, Objective(space)
    variants = cheap_variants(objective, num_simulations)
    first = objective if method == "observed" else next(variants)
    keys = [next_key() for _ in range(_NUM_KEYS if objective.is_simulated else 1)]

    def assess(known: dict[str, str | None]) -> Assessment:
        if method != "observed":
            positive_int(
                f"With {len(z)} parameters, num_datasets", num_datasets, minimum=len(z) + 2
            )
        points = objective.map(lambda key: objective(z, key), keys)
        bad = [key for key, point in zip(keys, points, strict=True) if not point.is_finite]
        if len(bad) > len(keys) / 2:
            raise ValueError(f"{_NO_INTERVAL} {objective.diagnose(z, bad[0])}")
        if not np.isfinite(objective.outside_curvatures(z)).all():
            raise ValueError(
                f"{_NO_INTERVAL} The curvature of a prior or of another term is not finite there."
            )
        if method == "observed":
            return Assessment(keys[0], objective, None, finite_scores(points), known)
        with Progress("godambe_laplace", progress_bar) as progress:
            replicates = Replicates(objective, next_key, progress, accept)
            for variant in map(replicates.scored_by, itertools.chain([first], variants)):
                bootstrap = ParametricBootstrap(method, variant, z, num_datasets)
                if not bootstrap.num_zero:
                    break
            return Assessment(next_key(), objective, bootstrap, finite_scores(points), known)

    # Simulation would add noise to what is asked of the scores here.
    smooth = Objective(space, Likelihood.mean_field) if objective.is_simulated else first
    hierarchy = find_hierarchy(smooth, z, keys[0])
    if hierarchy is None:
        faults = {"latent values": latent_pull(space, smooth.with_key(keys[0]), z)}
    else:
        faults = {"hierarchical": hierarchy.describe(space)}
    faults["needs the exact route"] = lost_cause(space.evaluations)
    try:
        laplace = GodambeLaplace(assess(faults))
    except ValueError as error:
        if hierarchy is None:
            raise
        raise ValueError(f"{_NO_INTERVAL} {faults['hierarchical']}") from error
    warn_of(*laplace.doubts)
    return laplace
