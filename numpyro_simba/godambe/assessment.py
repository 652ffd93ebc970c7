"""The sandwich around a point, with all that speaks against it."""

from collections.abc import Iterator, Mapping
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int, PRNGKeyArray

from numpyro_simba._tracing.staging import jacobian
from numpyro_simba.fitting.roots import EDGE_ERROR, LOST, describe_loss, losses_of
from numpyro_simba.godambe.bootstrap import BIAS_LEVEL, ParametricBootstrap, observed_draws
from numpyro_simba.godambe.tails import widened
from numpyro_simba.hmm.checks import positive_int
from numpyro_simba.hmm.mixing.contacts import cells_of
from numpyro_simba.hmm.transitions.dynamics import Pressure
from numpyro_simba.program.keys import generator_of
from numpyro_simba.program.matrices import (
    covariance_of,
    curvature_errors,
    is_clearly_nonzero,
    moves_along,
    sandwich,
    square_root,
)
from numpyro_simba.program.objective import Objective
from numpyro_simba.program.replicates import Replicates, Rows, is_exact
from numpyro_simba.program.space import Mask, ParameterSpace, Vector

NOT_IDENTIFIED, NOISY = "not identified", "noisy score"
# Ratios of the real data's standard errors to those of simulated data: the ordinary difference
# between one data set and another, and the most at which the latter speak for the former.
_ORDINARY, _MOST_SHORTFALL = 1.5, 2.5
# Beyond this, the bias takes back over five sixths of what the score seems to say.
_MOST_FLATNESS = 2.5
PerIndividual = Float[np.ndarray, "datasets individuals"]

UNLIKE = (
    "Data simulated at the estimate are unlike the real data: {}. The interval rests on those "
    "simulations. See `check_fit`, and use the exact route of `infer`."
)
# A real statistic this many standard deviations from the simulated ones is not among them.
_CLEAR = 4.0
# Beyond these, the simulated data sets do not speak for the real one.
_MOST_MISFIT, _MOST_VARIETY, _MOST_CLUSTERING = 0.15, 0.25, 0.15
_NUM_DATASETS, _NUM_ROWS = 24, 8


class Doubt(NamedTuple):
    """A few words for a table, and a sentence for a warning.

    With `directions`, they are only about quantities that change along one of those columns.
    """

    label: str
    sentence: str
    directions: Float[np.ndarray, "parameters directions"] | None = None


class Assessment:
    """Vectors and matrices are on the unconstrained scale.

    Args:
        rng_key: For resampling the draws.
        objective: The model as written, at the estimate.
        bootstrap: The simulations, or None to use the real data alone.
        own: The real data's gradient under a few keys. None says that the point was found as the
            root of the bootstrap's own equation without bias.
        known: The sentence, if any, for each doubt that was looked into earlier.

    Attributes:
        curvatures: Minus the Hessians of the priors, and of the other likelihood terms.
        key_error: How much the root of the score moves from one key to another.
        bias: That of the root of the score, where it is clear; else 0.
        is_corrected: Whether the estimate is nearer the root without that bias.
        roughness: The Monte Carlo error of the standard errors.
    """

    def __init__(
        self,
        rng_key: PRNGKeyArray,
        objective: Objective,
        bootstrap: ParametricBootstrap | None,
        own: Rows | None,
        known: Mapping[str, str | None],
    ) -> None:
        self.objective, self.space, z = objective, objective.space, objective.space.point
        self.curvatures = objective.outside_curvatures(z)
        curvature = self.curvatures.sum(axis=0)
        draws = bootstrap.draws() if bootstrap else observed_draws(objective, curvature, rng_key)
        self.draws, self.sandwich = draws, sandwich(draws.sensitivity, draws.variability, curvature)
        self.roughness = draws.roughness(curvature, generator_of(rng_key))
        alike = bootstrap.real_gradients() if bootstrap else np.empty((0, len(z)))
        self._locate(alike if own is None else own, alike)
        if own is None:
            self._offset, self.is_corrected = np.zeros(len(z)), True
        if bootstrap and draws.method == "total":
            self.sandwich = widened(self.sandwich, bootstrap.smooth, z, curvature)
            if not self.is_corrected and bootstrap.replicates.accept is None:
                self.sandwich = self.sandwich._replace(bias=self.bias)
        # Away from a root the real data are bound to look odd, and that is said anyway.
        unlike = self._compare_with(bootstrap) if bootstrap and not self._is_off.any() else []
        self.doubts = [
            *(Doubt(label, sentence) for label, sentence in known.items() if sentence),
            *self._about_information(),
            *self._about_centre(),
            *unlike,
            *self._about_noise(),
        ]

    def __getstate__(self) -> dict[str, Any]:
        """A traced model cannot be pickled, so it is run again on arrival."""
        z = self.space.point
        space = self.space.model, self.space.params(z), z
        return vars(self) | {"objective": None, "space": space}

    def __setstate__(self, state: dict[str, Any]) -> None:
        model, params, z = state["space"]
        space = ParameterSpace(model, params, complete=True).at(z)
        vars(self).update(state, space=space, objective=Objective(space))

    def labels(self) -> list[str]:
        """For each element of each site, the doubts that touch it."""
        space, rows = self.space, []
        jacobians = jax.device_get(jacobian(space.values, jnp.asarray(space.point, float)))
        for name in [*space.shapes, *space.deterministic]:
            rows.append(slopes := np.array(jacobians[name], float).reshape(-1, len(space.point)))
            if name in space.slices:
                # At an edge the slope rounds to zero.
                slopes[~slopes.any(axis=1), space.slices[name]] = 1
        slopes, labels = np.concatenate(rows), np.array([each.label for each in self.doubts])
        touched = [
            slopes.any(axis=1) if each.directions is None else moves_along(slopes, each.directions)
            for each in self.doubts
        ]
        return ["; ".join(dict.fromkeys(labels[row])) for row in np.transpose(touched)]

    def sample(self, rng_key: PRNGKeyArray, count: int) -> Rows:
        self.require_identified()
        shape = positive_int("n", count), len(self.space.point)
        noise = generator_of(rng_key).standard_normal(shape)
        return self.space.point + noise @ square_root(self.sandwich.covariance).T

    def require_identified(self) -> None:
        if (flat := self.sandwich.unidentified).any():
            raise ValueError(
                f"{self.space.named(flat)}: not identified, so no draws exist. Give them proper "
                "priors."
            )

    def _locate(self, own: Rows, alike: Rows) -> None:
        """Find the Newton step to the nearer root, of the score or of the score less its mean.

        `own` is by the factors as written, and `alike` by the variant that scored the simulations.
        """
        draws, bread, zeros = self.draws, self.sandwich.bread, np.zeros(own.shape[1])
        self.key_error = (own @ bread.T).std(axis=0, ddof=1) if len(own) > 1 else zeros
        self._offset = bread @ own.mean(axis=0)
        self._offset_error = self.key_error / len(own) ** 0.5
        self.bias, self.is_corrected = zeros, False
        if not len(alike):
            return
        count, residual = len(draws.scores), alike.mean(axis=0) - draws.scores.mean(axis=0)
        # The factors as written have the variant's bias, and whatever they add on the real data.
        bias, noise = own.mean(axis=0) - residual, covariance_of(draws.scores) / count
        if own is not alike:
            noise += sum(covariance_of(each) / len(each) for each in (own, alike) if len(each) > 1)
        if draws.method == "total" and not draws.num_zero:
            self.bias = bread @ bias * is_clearly_nonzero(bias, noise * count, count, BIAS_LEVEL)
        offset, errors = bread @ residual, self.sandwich.plain_errors
        if np.linalg.norm(offset / errors) < np.linalg.norm(self._offset / errors):
            self._offset, self.is_corrected = offset, True
            variances = self._offset_error**2 + abs(np.diag(bread @ noise @ bread.T))
            self._offset_error = np.sqrt(variances)

    @property
    def _is_off(self) -> Mask:
        return abs(self._offset) > 0.5 * self.sandwich.errors + 3 * self._offset_error

    def _compare_with(self, bootstrap: ParametricBootstrap) -> list[Doubt]:
        """Whether simulation speaks for the real data. Where those say less, widen the sandwich."""
        draws, result, curvature = self.draws, self.sandwich, bootstrap.curvature
        losses, shortfalls, flatness = ratios = np.ones((3, len(bootstrap.z)))
        expected = curvature_errors(draws.mean_curvature, curvature)
        if (real := bootstrap.real_sensitivity()) is not None:
            losses[:] = losses_of(result.plain_errors, real, curvature)
            shortfalls[:] = curvature_errors(real, curvature) / expected
        if len(draws.responses):
            flatness[:] = np.sqrt(abs(np.diag(result.bread))) / expected
        ratios[:, result.unidentified] = 1
        if draws.method == "total":
            plain, widest = np.diag(result.plain), 1 / np.maximum(np.diag(curvature), 1e-300)
            extra = (np.minimum(plain * shortfalls**2, widest) - plain) * (shortfalls > _ORDINARY)
            self.sandwich = result._replace(widening=np.maximum(result.widening, extra))

        found = []
        if (lost := losses > LOST).any():
            found.append(Doubt("signal lost", describe_loss(self.space.named(lost), losses)))
        elif (flat := flatness > _MOST_FLATNESS).any():
            sentence = (
                f"The composite likelihood has lost the signal in {self.space.named(flat)}: on "
                "simulated data its estimates barely follow the truth. Use the exact route of "
                "`infer`."
            )
            found.append(Doubt("signal lost", sentence))
        if (shortfall := np.median(shortfalls)) > _MOST_SHORTFALL:
            how = f"they determine the parameters {shortfall:.2g} times as well"
            found.append(Doubt("unlike simulations", UNLIKE.format(how)))
        if looks := unlike_real_data(bootstrap.replicates, bootstrap.z, bootstrap.num_scores):
            found.append(Doubt("unlike simulations", looks))
        return found

    def _about_information(self) -> Iterator[Doubt]:
        """What the data cannot determine."""
        space, draws, (priors, others) = self.space, self.draws, self.curvatures
        if draws.method == "observed" and (count := len(draws.scores)) <= len(space.point):
            sentence = f"method='observed' needs more blocks than parameters, but has {count}."
            yield Doubt("too few blocks", sentence)
        by_data = sandwich(draws.sensitivity, draws.variability, others)
        # A parameter that enters no data's density, as the mean of some effects, learns from those.
        absent = (np.diag(draws.variability) == 0) & (np.diag(others) == 0)
        learns = absent & (priors[:, ~absent] != 0).any(axis=1)
        if (flat := by_data.unidentified & ~learns).any():
            yield Doubt(
                NOT_IDENTIFIED,
                f"The data cannot tell apart some values of {space.named(flat)}: not identified. "
                "Along that direction only the priors bound their intervals, which are unbounded "
                "if those are flat. Fix one of them, or reparameterise.",
                by_data.flat * flat[:, None],
            )
        if (edge := space.is_constrained & ~flat & (self.sandwich.errors > EDGE_ERROR)).any():
            yield Doubt(
                "at an edge",
                f"{space.named(edge)}: at the edge of the support or barely identified, so the "
                "interval spans almost all of it. Use a prior that keeps away from the edge, or "
                "fix the value.",
                np.diag(edge),
            )

    def _about_centre(self) -> Iterator[Doubt]:
        """Whether the estimate is where it should be."""
        named, result = self.space.named, self.sandwich
        if (off := self._is_off).any():
            most = (abs(self._offset) / result.errors).max()
            yield Doubt(
                "not a root",
                f"params is not a root of the score: {named(off)} would move by up to {most:.2g} "
                "standard errors. Pass the result of a converged fit of this model.",
                np.diag(off),
            )
        unbiased = result._replace(bias=0 * result.bias).errors
        is_ignored = not (self.is_corrected or result.bias.any())
        if (biased := abs(result.bias) > 2 * unbiased).any():
            yield Doubt(
                "biased",
                f"The estimate of {named(biased)} is biased by over two standard errors, and the "
                "interval allows for that only roughly. Fit with remove_bias=True, or put those "
                "who act strongly on each other in one block.",
                np.diag(biased),
            )
        elif is_ignored and (selected := abs(self.bias) > unbiased).any():
            yield Doubt(
                "biased",
                f"Among the accepted data sets the estimate of {named(selected)} is off by over a "
                "standard error, which the interval does not allow for. Drop accept to measure "
                "the bias, or use `infer`.",
                np.diag(selected),
            )

    def _about_noise(self) -> Iterator[Doubt]:
        """Monte Carlo error."""
        named, draws, errors = self.space.named, self.draws, self.sandwich.errors
        if draws.num_zero:
            yield Doubt(
                "zero likelihoods",
                f"Too few simulations: {draws.num_zero} simulated data sets had zero likelihood "
                "and were left out. Raise num_simulations, or use simulation='mean_field'.",
            )
        if (noisy := self.key_error > 0.5 * errors).any():
            yield Doubt(
                NOISY,
                f"Too few simulations: the Monte Carlo error of {named(noisy)} is over half a "
                "standard error. Raise the factor's num_simulations.",
                np.diag(noisy),
            )
        rough = (self.roughness > errors / 4) | (len(draws.scores) < 10)
        if draws.method != "observed" and rough.any():
            yield Doubt(
                "too few data sets",
                f"Too few simulated data sets: the standard error of {named(rough)} is itself "
                f"uncertain by over 25% after {len(draws.scores)}. Raise num_datasets, or "
                "max_datasets in `infer`.",
                np.diag(rough),
            )


def unlike_real_data(replicates: Replicates, z: Vector, count: int) -> str | None:
    """A sentence if the first `count` data sets are, whatever their scores."""
    objective = replicates.objective
    real, simulated = (
        np.array([point.value for point in points if point.is_finite])
        for points in (replicates.real(z, 2), replicates.simulated(z, count))
    )
    # An exact likelihood needs no simulation to be right, and `check_fit` judges the model.
    if is_exact(objective) or not len(real) or not len(simulated):
        return None
    seen, expected = _clustering(replicates, z)
    if abs(seen - expected) > _MOST_CLUSTERING:
        return UNLIKE.format(
            f"the results of contacts have a correlation of {expected:.2f} in them, and really "
            f"{seen:.2f}"
        )
    blank = [np.full(each.shape, np.nan, each.dtype) for each in objective.data]
    (outside,) = objective.factor_scores([(z, replicates.score_keys[0], blank)])
    size = max(abs(simulated.mean() - outside.value), 1.0)
    gap, spread = abs(real.mean() - simulated.mean()), simulated.std()
    if gap > max(_CLEAR * spread, _MOST_MISFIT * size):
        return UNLIKE.format(f"the real log likelihood is {gap / size:.0%} away from theirs")
    # The log of a density has no natural zero from which to measure its size.
    channels = (channel for each in objective.likelihoods for channel in each.process.channels)
    if spread > _MOST_VARIETY * size and all(channel.is_tabular for channel in channels):
        return (
            "Epidemics simulated at the estimate range from tiny to large: their log likelihoods "
            f"vary by {spread / size:.0%}. No one normal distribution describes the estimates from "
            "them all. Use the exact route of `infer`, or `accept` only those like the real one."
        )
    return None


def _clustering(replicates: Replicates, z: Vector) -> tuple[float, float]:
    """The real and the mean simulated correlation with contacts, where they clearly differ most.

    Both are 0 if they differ clearly for no pressure. A product of marginals can fit everyone's own
    results and still be blind to who was near whom.
    """
    objective = replicates.objective
    found, summaries = [(0.0, 0.0)], None
    for index, likelihood in enumerate(objective.likelihoods):
        dynamics, hmm = likelihood.process.dynamics, likelihood.hmm
        if likelihood.layout.independent:
            continue
        rows = np.linspace(0, max(hmm.num_times - 2, 0), _NUM_ROWS).astype(np.int32)
        for pressure in dynamics.pressures:
            cells = cells_of(pressure.mixing, hmm.num_individuals)
            if cells is not None and cells.ndim == 1 and not cells.any():
                continue
            if summaries is None:
                summaries = [list(map(_mean_result, objective.data))] + [
                    list(map(_mean_result, replicates.data(i, z))) for i in range(_NUM_DATASETS)
                ]
            own = np.array([each[index] for each in summaries])
            # What covariates and positions explain in every data set is no clustering.
            own = own - own[1:].mean(axis=0)
            own = own - own.mean(axis=1, keepdims=True)
            around = np.asarray(_around(pressure, own.astype(jnp.result_type(float)), rows), float)
            real, *simulated = _correlations(own, around)
            if abs(real - np.mean(simulated)) > _CLEAR * np.std(simulated):
                found.append((float(real), float(np.mean(simulated))))
    return max(found, key=lambda pair: abs(pair[0] - pair[1]))


def _mean_result(obs: Float[Array, "times individuals channels"]) -> Float[np.ndarray, " size"]:
    seen = np.isfinite(values := np.asarray(obs))
    return np.where(seen, values, 0).sum(axis=(0, 2)) / np.maximum(seen.sum(axis=(0, 2)), 1)


@jax.jit
def _around(pressure: Pressure, values: Array, rows: Int[Array, " rows"]) -> Array:
    return jax.lax.map(lambda t: jax.vmap(pressure.mixing_at(t).total)(values), rows).sum(axis=0)


def _correlations(one: PerIndividual, other: PerIndividual) -> Float[np.ndarray, " datasets"]:
    sizes = np.linalg.norm(one, axis=1) * np.linalg.norm(other, axis=1)
    return (one * other).sum(axis=1) / np.maximum(sizes, 1e-300)
