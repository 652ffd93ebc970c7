"""One call from a model to an answer, by the route that its data need."""

import math
import sys
import threading
from collections.abc import Callable, Mapping
from contextlib import suppress
from typing import Literal, get_args

from jaxtyping import PRNGKeyArray
from tqdm.auto import tqdm

from numpyro_simba.analysis.composite import Composite, Starts, composite_route, composite_start
from numpyro_simba.analysis.conclusion import ASKED_FOR, NEITHER, concluded, with_reason
from numpyro_simba.analysis.cost import AFFORDABLE, is_small, is_worth_a_pilot
from numpyro_simba.analysis.estimates import Estimates
from numpyro_simba.analysis.exact import Budget, ExactRoute, TooDearError
from numpyro_simba.analysis.fitted_model import FittedModel
from numpyro_simba.analysis.result import Analysis
from numpyro_simba.export.arviz_data import estimators
from numpyro_simba.fitting.applicability import lost_cause
from numpyro_simba.hmm.checks import positive_int, unknown_name
from numpyro_simba.paths.starts import NoStartError
from numpyro_simba.program.keys import generator_of, split_keys
from numpyro_simba.program.parallel import outside_mesh
from numpyro_simba.program.sites import BoundModel
from numpyro_simba.program.space import ParameterSpace

Route = Literal["auto", "composite", "exact"]

# The shares of `max_seconds` that the composite fit gets when chains may follow it, and when it
# only seeks their start.
_ATTEMPT_SHARE, _START_SHARE = 2 / 3, 1 / 3
_CHEAP = "Sampling was cheap, so no approximation was needed."


@outside_mesh()
def infer(
    rng_key: PRNGKeyArray,
    model: Callable[..., object],
    *,
    model_args: tuple[object, ...] = (),
    model_kwargs: Mapping[str, object] | None = None,
    method: Route = "auto",
    max_datasets: int = 1600,
    min_ess: int = 400,
    max_seconds: float = 600.0,
    num_chains: int = 2,
    progress_bar: bool = True,
) -> Analysis:
    """Estimate a model's parameters, with intervals that have been checked.

    Ctrl-C returns what there is with a doubt, or is raised if there is nothing yet.

    Args:
        rng_key: The source of all randomness, that of the later answers included.
        model: A NumPyro model that holds one or more `SimBaCLFactor`s.
        model_args: Its positional arguments.
        model_kwargs: Its keyword arguments.
        method: `"composite"` fits the factors as written, removes the estimate's bias, and gives
            intervals with the Godambe spread and the likelihood's own shape. `"exact"` samples the
            posterior as `PathGibbs` does, with a flat prior on any `numpyro.param`. `"auto"`
            samples where that is cheap, or where the model's form defeats the first route.
            Otherwise it takes the first, by mean field, and samples if that cannot be trusted.
        max_datasets: The composite route's budget. It simulates data sets until each standard
            error is known to 15%, or until it has so many.
        min_ess: The exact route runs until every parameter has this effective sample size, in the
            bulk and in the tails, and the chains agree about the parameters and the paths. The
            composite route's weighted draws must be worth as many.
        max_seconds: The budget of the whole call, which only compilation can overrun. A run that
            it cuts short depends on the machine, and `Analysis.resume` continues it.
        num_chains: The exact route's chains, at least two. Each runs on a thread of its own. If
            more modes than this are found, each of the best four gets one.
        progress_bar: Whether to show progress, here and in the later answers.

    Warns:
        InferenceWarning: For each of the result's `doubts`.

    Raises:
        ValueError: If the model is invalid, or cannot have produced the data.
    """
    if method not in get_args(Route):
        raise unknown_name("method", method, get_args(Route))
    positive_int("max_datasets", max_datasets, minimum=128)
    positive_int("num_chains", num_chains, minimum=2)
    budget = Budget.from_now(min_ess, max_seconds)
    threading.Thread(target=estimators).start()  # ArviZ is imported while JAX compiles
    next_key, bound = split_keys(rng_key), BoundModel.of(model, model_args, model_kwargs)
    space = ParameterSpace(bound, {}, complete=False)
    fitted_model = FittedModel(space, int(generator_of(next_key()).integers(2**31)), progress_bar)
    composite_key, exact_key = next_key(), next_key()

    def composite(can_sample: bool) -> Composite:
        return composite_route(
            composite_key,
            space,
            progress_bar=progress_bar,
            max_datasets=max_datasets,
            min_ess=min_ess,
            can_sample=can_sample,
            deadline=budget.after(_ATTEMPT_SHARE if can_sample else 1),
        )

    def sample(reason: str, starts: Starts | None = None, most_work: float = math.inf) -> Estimates:
        if progress_bar and reason not in (ASKED_FOR, _CHEAP):
            tqdm.write(f"{reason} Sampling the exact posterior.", file=sys.stderr)
        # It compiles while its start is sought.
        route = ExactRoute(exact_key, space, fitted_model.target, budget, progress_bar)
        if starts is None:
            starts = composite_start(composite_key, space, progress_bar, budget.after(_START_SHARE))
        found = route.start(starts.modes, starts.errors, num_chains, most_work)
        fitted_model.drawn = route.drawn
        return with_reason(found, reason)

    def sample_if_cheap() -> Estimates | None:
        if not is_small(space.evaluations) or fitted_model.refusal() is not None:
            return None
        # The composite route finds its own start, or says why there is none.
        with suppress(TooDearError, NoStartError):
            if is_worth_a_pilot(fitted_model.target):
                return sample(_CHEAP, most_work=AFFORDABLE)
        return None

    if method == "exact":
        estimates = sample(ASKED_FOR)
    elif method == "composite":
        estimates = _as_it_stands(composite(False), "It was asked for, although it has doubts.")
    elif (lost := lost_cause(space.evaluations)) and fitted_model.refusal() is None:
        estimates = sample(_because(lost))
    elif (cheap := sample_if_cheap()) is not None:
        estimates = cheap
    elif (first := composite(True)).failure is None or first.estimates.is_interrupted:
        estimates = _as_it_stands(first, "It was interrupted.")
    elif (refusal := fitted_model.refusal()) is None:
        estimates = sample(_because(first.failure), first.starts)
    else:
        last = first if first.estimates.z.size or budget.is_spent else composite(False)
        reason = f"{NEITHER} The composite one fails its checks, and the exact one does not apply."
        estimates = _as_it_stands(last, reason)
        estimates = estimates.doubting("no exact route", refusal) if last.failure else estimates
    return Analysis(concluded(space, estimates), fitted_model)


def _as_it_stands(found: Composite, reason_if_failed: str) -> Estimates:
    return found.estimates._replace(reason=reason_if_failed) if found.failure else found.estimates


def _because(failure: str) -> str:
    # What follows a doubt's first sentence is advice, which is now being taken.
    return f"The composite route failed its checks. {failure.split('. ')[0].rstrip('.')}."
