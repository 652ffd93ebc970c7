"""The result of `infer`, and the questions it answers."""

import contextlib
import functools
import html
import os
import pickle
import textwrap
from collections.abc import Callable, Hashable, Mapping, Sequence
from typing import Any

import jax.numpy as jnp
import numpy as np
import pandas as pd
from jaxtyping import Array, PRNGKeyArray

from numpyro_simba._reporting import warn_of
from numpyro_simba._tracing.records import evolve
from numpyro_simba.analysis import storage
from numpyro_simba.analysis.conclusion import concluded, with_reason
from numpyro_simba.analysis.estimates import Estimates, from_draws, unconstrained_draws
from numpyro_simba.analysis.evidence import GroupTerms, LogEvidence, group_terms, log_evidence
from numpyro_simba.analysis.exact import Budget, ExactRoute
from numpyro_simba.analysis.fitted_model import FittedModel, require_draws
from numpyro_simba.analysis.identity import Identity
from numpyro_simba.analysis.stored_paths import REFIT, StoredPaths, from_format_1, has_stages
from numpyro_simba.answers.fit_check import FitCheck, above_zero, check_fitted_factor
from numpyro_simba.answers.fitted_factor import FittedFactor
from numpyro_simba.answers.forecasts import Forecast, Future, run_on
from numpyro_simba.answers.sources import Sources, trace_sources
from numpyro_simba.answers.states import StateEstimates, states_from_paths
from numpyro_simba.export.arviz_data import as_arviz
from numpyro_simba.hmm.arguments import GroupLabels, ParameterValues
from numpyro_simba.program.keys import generator_of, split_keys
from numpyro_simba.program.sites import BoundModel
from numpyro_simba.program.space import ParameterSpace, Params, require_inside

_MOST_ROWS = 60
_UNCHECKED = "They are quantiles of the draws that were given, which nothing here has checked."


class Analysis:
    """A fitted model that remembers its key and its data. Made by `infer`, `from_draws` and `load`.

    Where a model has several factors, `site` names the one that a question is about. A question
    that runs the model is refused if a global or an argument that it reads has changed since.
    Ctrl-C stops a question, and loses nothing.

    A pickle, as from a process pool, holds what `save` writes, with the model and its arguments if
    those can be pickled too.
    """

    # The model of a copy that came from a pickle, until a question needs it.
    _pickled_model: bytes | None = None
    # Answers that are dear, once they have been asked for.
    _evidence: tuple[LogEvidence, Sequence[str]] | None = None
    _group_terms: tuple[GroupTerms | None, Sequence[str]] | None = None

    def __init__(
        self,
        estimates: Estimates,
        fitted_model: FittedModel | None,
        stored: storage.Contents | None = None,
    ) -> None:
        self._estimates, self._fitted_model, self._stored = estimates, fitted_model, stored

    @classmethod
    def from_draws(
        cls,
        rng_key: PRNGKeyArray,
        model: Callable[..., object],
        draws: Mapping[str, Any],
        *,
        model_args: tuple[object, ...] = (),
        model_kwargs: Mapping[str, object] | None = None,
        progress_bar: bool = True,
    ) -> "Analysis":
        """States, forecasts, sources, checks and a file, from draws of your own.

        The hidden paths are drawn when first needed, given the data and each drawn parameter. The
        intervals are the draws' quantiles, and are only as good as the draws.

        Args:
            rng_key: The source of all randomness in the answers.
            model: A NumPyro model that holds one or more `SimBaCLFactor`s.
            draws: Constrained values of every parameter site, after an axis of draws, or axes of
                chains and draws: from `guide.sample_posterior`, `mcmc.get_samples` or
                `GodambeLaplace.sample`. A `numpyro.param`, or the `"name$params"` of a
                `numpyro.module`, can have its one fitted value. Other keys are left aside, and
                deterministic sites are worked out anew.
            model_args: The model's positional arguments.
            model_kwargs: Its keyword arguments.
            progress_bar: Whether the answers show their progress.

        Raises:
            ValueError: Naming a site that is missing, has a wrong shape or leaves its support.
        """
        if not isinstance(draws, Mapping):
            raise TypeError(
                f"draws is a {type(draws).__name__}, but must be a dict from sites to arrays, such "
                "as mcmc.get_samples() or laplace.sample(rng_key)."
            )
        seed = int(generator_of(rng_key).integers(2**31))
        bound = BoundModel.of(model, model_args, model_kwargs).with_modules(draws)
        space = ParameterSpace(bound, {}, complete=False)
        z = unconstrained_draws(space, draws)
        estimates = from_draws(space, z, "draws", _UNCHECKED)
        return cls(concluded(space, estimates), FittedModel(space, seed, progress_bar))

    @property
    def method(self) -> str:
        """`"composite"` or `"exact"`, or `"draws"` after `from_draws`."""
        return self._estimates.method

    @property
    def reason(self) -> str:
        """Why that route was taken."""
        return self._estimates.reason

    @property
    def doubts(self) -> tuple[str, ...]:
        """Why the answer should not be trusted, in sentences. Empty if nothing was found."""
        return self._estimates.doubts + (
            () if self._fitted_model is None else self._fitted_model.path_doubts
        )

    @property
    def params(self) -> Params:
        """The constrained estimate of each parameter site: of a sample, its median."""
        sites = self._estimates.sites
        return {name: jnp.asarray(sites[name].estimate) for name in self._estimates.parameters}

    def confidence_interval(self, level: float = 0.95) -> dict[str, tuple[np.ndarray, np.ndarray]]:
        """Each site's `(low, high)`, `numpyro.deterministic` sites included."""
        return {name: (x.low, x.high) for name, x in self._estimates.at_level(level).items()}

    def contains(self, params: ParameterValues, level: float = 0.95) -> bool:
        """Whether the joint region, an ellipsoid on the unconstrained scale, holds these values."""
        if self._fitted_model is not None or self._pickled_model is not None:
            space = self._unchanged("contains").space
            z, names = space.unconstrain({k: [v] for k, v in params.items()})[0], space.names
        else:
            z, names = self._contents().identity.unconstrain(params, self.params)
        return self._estimates.contains(require_inside(z, names), level)

    def summary(self, level: float = 0.95) -> pd.DataFrame:
        """A row per element of each site: its estimate, standard error and interval.

        The exact route adds ArviZ's bulk `ess`, `ess_tail` and `r_hat`. If there are `doubts`, a
        last column says which.
        """
        return self._estimates.summary(level)

    def states(self, *, site: str | None = None) -> StateEstimates:
        """Who was in which state, given everyone's data, over drawn parameters and paths."""
        return states_from_paths(self._factor("states", site))

    def forecast(
        self,
        num_steps: int,
        future: Future | None = None,
        *,
        start: Hashable | None = None,
        site: str | None = None,
    ) -> Forecast:
        """Run each drawn history on, under its own parameters.

        All forecasts of one analysis share their draws and their random numbers. So two scenarios
        can be compared draw by draw, and equal ones give equal states.

        Args:
            num_steps: How far to go.
            future: Maps the sites' values to the model that rules from `start`, as in `forecast`.
            start: The row from which to go on, by default the last: a position, or a label where
                the times are dates. The histories up to it are drawn given all the data. With
                `future`, an earlier row gives a counterfactual.
            site: The factor's name, if the model has several.
        """
        return run_on(self._factor("forecast", site), num_steps, future, start)

    def check(
        self,
        *,
        positive: Callable[[Array], Array] = above_zero,
        level: float = 0.95,
        num_draws: int = 200,
        site: str | None = None,
        by: GroupLabels | None = None,
    ) -> FitCheck:
        """The data beside data sets simulated under drawn parameters, as in `check_fit`."""
        factor = functools.partial(self._factor, "check", site)
        return check_fitted_factor(factor, positive, level, num_draws, by)

    def sources(self, *, site: str | None = None) -> Sources:
        """How much infection came through each pressure, and who probably infected whom."""
        return trace_sources(self._factor("sources", site), self._with_model("sources").target)

    def log_evidence(self, *, max_seconds: float = 600) -> LogEvidence:
        """The log probability of the data under the model and its priors, as `(value, error)`.

        The paths and the parameters are summed out by Monte Carlo, and `error` is the standard
        error of that. On either route it is the true model's, not the composite likelihood's.

        Warns:
            InferenceWarning: If the sum failed its check, or the exact route's chains did.

        Raises:
            ValueError: If a prior is improper, or the exact sampler cannot take the model.
            TimeoutError: After `max_seconds`.
        """
        deadline = Budget.from_now(400, max_seconds).after(1)
        fitted_model = self._unchanged("log_evidence")
        self._evidence = self._evidence or log_evidence(fitted_model, self._estimates, deadline)
        warn_of(*self._evidence[1])
        return self._evidence[0]

    def to_arviz(
        self,
        *,
        log_likelihood: bool = False,
        posterior_predictive: bool = False,
        prior: bool = False,
        coords: Mapping[str, Sequence[Hashable]] | None = None,
        dims: Mapping[str, Sequence[str]] | None = None,
    ) -> Any:
        """The chains or draws. The composite route has no chains, and files its draws under four.

        The options are those of `GodambeLaplace.to_arviz`, and need the model. On the exact route,
        if the population falls into groups that never act on each other, `log_likelihood` has a
        term for each group with its paths summed out. That takes about as long as the fit.
        """
        require_draws(self._estimates)
        runs_model = log_likelihood or posterior_predictive or prior
        if self._fitted_model is None and not (runs_model or coords or dims):
            return as_arviz(self._contents().groups)
        source_for = self._unchanged if runs_model else self._with_model
        fitted_model, terms = source_for("to_arviz with options"), None
        if log_likelihood and self.method == "exact":
            self._group_terms = self._group_terms or group_terms(fitted_model, self._estimates)
            terms, doubts = self._group_terms
            warn_of(*doubts)
        groups = fitted_model.arviz_groups(
            self._estimates,
            log_likelihood=log_likelihood,
            posterior_predictive=posterior_predictive,
            prior=prior,
            coords=coords,
            dims=dims,
            group_terms=terms,
        )
        return as_arviz(groups)

    def resume(self, *, min_ess: int = 400, max_seconds: float = 600) -> "Analysis":
        """A new `Analysis`, whose chains go on from where the exact route's stopped.

        Args:
            min_ess: As in `infer`. The earlier draws count towards it.
            max_seconds: The budget of this call.
        """
        budget, earlier = Budget.from_now(min_ess, max_seconds), self._estimates
        if self.method != "exact":
            raise ValueError(
                "resume continues the exact route's chains, and this analysis has none: its method "
                f"is {self.method!r}. Call infer with method='exact', or with a larger budget."
            )
        fitted_model = self._unchanged("resume")
        next_key = split_keys(fitted_model.key("resume"))
        route = ExactRoute(
            next_key(), fitted_model.space, fitted_model.target, budget, fitted_model.progress_bar
        )
        if self._stored is not None and self._stored.version == 1:
            # Those chains all began from blank paths, and perhaps under the old law of stages.
            found = route.start([earlier.centre], None, len(earlier.z))
        else:
            found = route.resume(earlier, fitted_model.paths(earlier))
        seed = int(generator_of(next_key()).integers(2**31))
        fitted_model = evolve(fitted_model, seed=seed, drawn=route.drawn)
        estimates = with_reason(found, earlier.reason)
        return Analysis(concluded(fitted_model.space, estimates), fitted_model)

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write one netCDF file, for `load` and for ArviZ. A failure leaves an old file whole."""
        storage.write(path, self._contents())

    def __reduce__(self) -> tuple[Any, ...]:
        contents, model = self._contents(), self._pickled_model
        columns = contents.estimates.diagnostics() | dict(contents.estimates.columns)
        estimates = contents.estimates._replace(columns=columns, diagnostics=dict)
        if self._fitted_model is not None:
            # Lambdas, local functions and compiled models cannot be.
            with contextlib.suppress(pickle.PicklingError, AttributeError, TypeError):
                model = pickle.dumps(self._fitted_model.space.model)
        arguments = estimates, None, contents._replace(estimates=estimates)
        return Analysis, arguments, {"_pickled_model": model}

    def __deepcopy__(self, memo: object = None) -> "Analysis":
        return self  # nothing in it can be changed

    __copy__ = __deepcopy__

    def __repr__(self) -> str:
        table = self.summary().to_string(max_rows=_MOST_ROWS, float_format="{:.4g}".format)
        first, *rest = (textwrap.fill(each, 100) for each in self._paragraphs())
        return "\n".join([first, table, *rest])

    def _repr_html_(self) -> str:
        table = self.summary().to_html(max_rows=_MOST_ROWS, float_format="{:.4g}".format)
        first, *rest = (f"<p>{html.escape(each)}</p>" for each in self._paragraphs())
        # These classes keep a notebook from reading dollar signs in a label as mathematics.
        return f'<div class="tex2jax_ignore mathjax_ignore">{first}{table}{"".join(rest)}</div>'

    def _paragraphs(self) -> list[str]:
        origin = "from draws" if self.method == "draws" else f"by the {self.method} route"
        heading = f"95% intervals {origin}. {self.reason}"
        return [heading, *(f"Doubt: {each}" for each in self.doubts)]

    def _with_model(self, question: str) -> FittedModel:
        if self._fitted_model is None and self._pickled_model is not None:
            # Not while unpickling: an error there would hang a process pool.
            model = pickle.loads(self._pickled_model)
            self._fitted_model = _restored(self._contents(), model, "The pickle", progress_bar=True)
        if self._fitted_model is None:
            raise ValueError(
                f"{question} needs the model, which was not given to load, or could not be "
                "pickled. Use load(path, model, model_args=...), after .save(path) if need be."
            )
        return self._fitted_model

    def _unchanged(self, question: str) -> FittedModel:
        fitted_model = self._with_model(question)
        fitted_model.snapshot.require_unchanged(question)
        return fitted_model

    def _factor(self, question: str, site: str | None) -> FittedFactor:
        return self._unchanged(question).fitted_factor(question, self._estimates, site)

    def _contents(self) -> storage.Contents:
        if self._stored is None:
            fitted, estimates = self._with_model("This"), self._estimates
            paths_z, paths = fitted.to_store(estimates) if self.method == "exact" else (None, ())
            identity = Identity.of(fitted.snapshot, estimates.centre, paths)
            groups = fitted.arviz_groups(estimates) if estimates.z.size else {}
            groups |= storage.modules_group(fitted.space)
            self._stored = storage.Contents(
                estimates, identity, fitted.seed, paths_z, paths, groups
            )
        return self._stored


def load(
    path: str | os.PathLike[str],
    model: Callable[..., object] | None = None,
    *,
    model_args: tuple[object, ...] = (),
    model_kwargs: Mapping[str, object] | None = None,
    progress_bar: bool = True,
) -> Analysis:
    """Read what `Analysis.save` wrote. Nothing in the file is run.

    Args:
        path: The file.
        model: The model that was fitted. Without it there are the estimates, the intervals and the
            draws, but no states, forecasts, checks or sources.
        model_args: The positional arguments that it was fitted with.
        model_kwargs: Its keyword arguments.
        progress_bar: Whether the answers show their progress.

    Raises:
        ValueError: If the file is damaged or of a newer format, or was fitted to other data or
            with another model.
    """
    if model is None and (model_args or model_kwargs):
        raise ValueError("model_args and model_kwargs were given without a model: pass it too.")
    contents = storage.read(path)
    estimates = contents.estimates
    if model is None:
        return Analysis(estimates, None, contents)
    bound = storage.with_saved_modules(
        BoundModel.of(model, model_args, model_kwargs), contents.groups
    )
    fitted_model = _restored(contents, bound, os.fspath(path), progress_bar)
    if _is_outdated(contents, fitted_model.space):
        estimates = estimates.doubting("refit", REFIT)
        warn_of(REFIT)
    return Analysis(estimates, fitted_model, contents)


def _is_outdated(contents: storage.Contents, space: ParameterSpace) -> bool:
    processes = (each.likelihood.process for each in space.evaluations)
    return contents.version == 1 and any(map(has_stages, processes))


def _restored(
    contents: storage.Contents, model: BoundModel, origin: str, progress_bar: bool
) -> FittedModel:
    """With the stored paths, if this is the model that was fitted."""
    space = ParameterSpace(model, {}, complete=False)
    fitted_model = FittedModel(space, contents.seed, progress_bar)
    centre, is_outdated = contents.estimates.centre, _is_outdated(contents, space)
    contents.identity.require_same(
        fitted_model.snapshot, centre, contents.paths, origin, is_outdated
    )
    if contents.paths_z is not None:
        paths = [
            own if isinstance(own, StoredPaths) else from_format_1(own, each.likelihood.process)
            for own, each in zip(contents.paths, space.evaluations, strict=True)
        ]
        fitted_model.stored = contents.paths_z, paths
    return fitted_model
