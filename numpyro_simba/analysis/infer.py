"""One call from a model to an answer, by the route that its data need."""

import sys
import warnings
from collections.abc import Callable, Mapping
from typing import Any, Literal, get_args

from jaxtyping import PRNGKeyArray
from tqdm.auto import tqdm

from numpyro_simba.analysis.composite import Composite, composite_route, composite_start
from numpyro_simba.analysis.exact import exact_route
from numpyro_simba.analysis.findings import Findings, from_composite, from_exact
from numpyro_simba.analysis.result import Analysis
from numpyro_simba.analysis.source import Source
from numpyro_simba.fitting.fit import long_steps
from numpyro_simba.hmm.checks import positive_int, unknown_name
from numpyro_simba.program.keys import generator_of, split_keys
from numpyro_simba.program.sites import BoundModel
from numpyro_simba.program.space import ParameterSpace, Vector
from numpyro_simba.program.warning import InferenceWarning

Route = Literal["auto", "composite", "exact"]

_NEITHER = "Neither route can be trusted here."


def infer(
    rng_key: PRNGKeyArray,
    model: Callable[..., Any],
    *,
    model_args: tuple[Any, ...] = (),
    model_kwargs: Mapping[str, Any] | None = None,
    method: Route = "auto",
    max_datasets: int = 1600,
    min_ess: int = 400,
    max_seconds: float = 600.0,
    progress_bar: bool = True,
) -> Analysis:
    """Estimate a model's parameters, with intervals that have been checked.

    Args:
        rng_key: The source of all randomness, that of the later answers included.
        model: A NumPyro model that holds one or more `SimBaCLFactor`s.
        model_args: Its positional arguments.
        model_kwargs: Its keyword arguments.
        method: `"composite"` fits the factors as written, removes the estimate's bias and gives
            Godambe intervals. `"exact"` samples the posterior as `PathGibbs` does, with a flat
            prior on any `numpyro.param`. `"auto"` takes the first route, and then the second if
            simulation shows that the first cannot be trusted.
        max_datasets: The composite route's budget. It simulates data sets until each standard
            error is known to 15%, or until it has so many.
        min_ess: The exact route runs two chains until every parameter has this effective sample
            size and an R-hat under 1 + 6 / `min_ess`.
        max_seconds: The exact route's budget. A run that it cuts short depends on the machine.
        progress_bar: Whether to show progress, here and in the later answers.

    Warns:
        InferenceWarning: For each of the result's `doubts`.

    Raises:
        ValueError: If the model is invalid, or cannot have produced the data.
    """
    if method not in get_args(Route):
        raise unknown_name("method", method, get_args(Route))
    positive_int("max_datasets", max_datasets, minimum=128)
    positive_int("min_ess", min_ess, minimum=20)
    if (
        isinstance(max_seconds, bool)
        or not isinstance(max_seconds, int | float)
        or not max_seconds > 0
    ):
        raise ValueError(f"max_seconds is {max_seconds!r}, but must be a number above 0.")
    next_key, bound = split_keys(rng_key), BoundModel.of(model, model_args, model_kwargs)
    space = ParameterSpace(bound, {}, complete=False)
    source = Source(space, int(generator_of(next_key()).integers(2**31)), progress_bar)
    composite_key, exact_key = next_key(), next_key()

    def composite(give_up_early: bool) -> Composite:
        return composite_route(
            composite_key,
            space,
            progress_bar=progress_bar,
            max_datasets=max_datasets,
            give_up_early=give_up_early,
        )

    def exact(start: Vector, reason: str) -> Findings:
        route = exact_route(
            exact_key,
            space,
            source.target,
            start,
            min_ess=min_ess,
            max_seconds=max_seconds,
            progress_bar=progress_bar,
        )
        source.drawn = route.paths
        return from_exact(
            space, route, f"{reason} {_NEITHER}" if route.doubts and method == "auto" else reason
        )

    if method == "exact":
        _ = source.target  # a refusal should not wait for the fit
        first = composite_start(composite_key, space, progress_bar)
        findings = exact(first.start, "It was asked for.")
    elif not (first := composite(method == "auto")).doubts:
        findings = from_composite(next_key(), space, first, first.reason)
    elif method == "composite":
        reason = "It was asked for, although it fails its own checks."
        findings = from_composite(next_key(), space, first, reason)
    elif (refusal := source.refusal()) is not None:
        reason = f"{_NEITHER} The composite one fails its checks, and the exact one does not apply."
        findings = from_composite(
            next_key(), space, first if first.laplace else composite(False), reason
        )
        findings = findings.doubting("no exact route", refusal)
    else:
        # What follows a doubt's first sentence is advice, which is now being taken.
        reason = (
            f"The composite route failed its checks. {first.doubts[0].split('. ')[0].rstrip('.')}."
        )
        if progress_bar:
            tqdm.write(f"{reason} Sampling the exact posterior.", file=sys.stderr)
        findings = exact(first.start, reason)

    for caveat in first.caveats:
        findings = findings.doubting(caveat.label, caveat.sentence)
    for sentence in long_steps(space, findings.centre):
        findings = findings.doubting("long steps", sentence)
    for doubt in findings.doubts:
        warnings.warn(doubt, InferenceWarning, stacklevel=2)
    return Analysis(findings, source)
