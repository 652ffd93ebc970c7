"""The composite route: an estimate, its intervals, and whether they can be trusted."""

import warnings
from typing import Any, NamedTuple

from jaxtyping import PRNGKeyArray

from numpyro_simba.analysis.laplace import godambe_laplace
from numpyro_simba.export.laplace import GodambeLaplace
from numpyro_simba.fitting.fit import MAPResult, fit_map
from numpyro_simba.program.keys import split_keys
from numpyro_simba.program.sites import BoundModel
from numpyro_simba.program.space import Params
from numpyro_simba.program.warning import InferenceWarning


class Composite(NamedTuple):
    """What the composite route found.

    Attributes:
        fit: The estimate, with its bias removed if that could be done.
        laplace: Its intervals, or None if none could be built.
        doubts: Sentences that say why the answer cannot be trusted. Empty if it can.
        notes: Remarks that another route would not change.
        start: Finite constrained values from which a sampler can start.
    """

    fit: MAPResult
    laplace: GodambeLaplace | None
    doubts: tuple[str, ...]
    notes: tuple[str, ...]
    start: Params


def composite_route(
    rng_key: PRNGKeyArray,
    model: BoundModel,
    *,
    progress_bar: bool = True,
    max_datasets: int = 1600,
    give_up_early: bool = True,
) -> Composite:
    """Fit the factor as written, and check the answer by simulation. It gives no warning.

    Args:
        rng_key: The source of all simulations.
        model: The model with its arguments.
        progress_bar: Whether to show progress.
        max_datasets: The most simulated data sets behind the standard errors.
        give_up_early: Whether to stop, with no intervals, once the answer is clearly lost.

    Raises:
        ValueError: If the model is invalid, or cannot have produced the data.
    """
    next_key = split_keys(rng_key)
    call: dict[str, Any] = {
        "model_args": model.args,
        "model_kwargs": model.kwargs,
        "progress_bar": progress_bar,
    }
    laplace, failures = None, []
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", InferenceWarning)
        fit = fit_map(next_key(), model.model, **call)
        try:
            if fit.converged or not give_up_early:
                call["num_datasets"] = min(200, max_datasets)
                laplace = godambe_laplace(next_key(), model.model, fit.params, **call)
        except ValueError as error:
            failures.append(str(error))
    said = [str(each.message) for each in caught if each.category is InferenceWarning]
    notes = tuple(each for each in said if "not identified" in each)
    doubts = tuple(each for each in said + failures if each not in notes)
    return Composite(fit, laplace, doubts, notes, fit.params)
