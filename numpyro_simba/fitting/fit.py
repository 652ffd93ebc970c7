"""The maximum a posteriori fit."""

import warnings
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import optax
import pandas as pd
from jaxtyping import PRNGKeyArray
from tqdm.auto import tqdm

from numpyro_simba.fitting.ascent import Outcome, maximise, rough_spread
from numpyro_simba.fitting.first_order import follow, verify
from numpyro_simba.fitting.root import find_root
from numpyro_simba.fitting.starts import Starts
from numpyro_simba.hmm.checks import positive_int
from numpyro_simba.likelihood.likelihood import Likelihood
from numpyro_simba.program.keys import split_keys
from numpyro_simba.program.objective import Objective, Point, Square
from numpyro_simba.program.sites import BoundModel
from numpyro_simba.program.space import ParameterSpace, Params, Vector
from numpyro_simba.program.warning import InferenceWarning

# A simulated score that has not settled after this many Newton steps is not going to.
_MOST_SIMULATED_STEPS = 100


@dataclass(frozen=True, eq=False)
class MAPResult:
    """What `fit_map` found.

    Attributes:
        params: The constrained value of each `numpyro.sample` and `numpyro.param` site.
        converged: Whether the score is zero there, to a small share of a standard error.
        message: Why the fit stopped.
        log_density: The log joint density there; a Monte Carlo estimate if simulated.
        trace: One row per step: the `start` it belongs to, whether it was `simulated`, and the
            `log_density`.
    """

    params: Params
    converged: bool
    message: str
    log_density: float
    trace: pd.DataFrame = field(repr=False)


def fit_map(
    rng_key: PRNGKeyArray,
    model: Callable[..., Any],
    *,
    model_args: tuple[Any, ...] = (),
    model_kwargs: Mapping[str, Any] | None = None,
    init_params: Mapping[str, Any] | None = None,
    num_starts: int = 1,
    max_steps: int = 1000,
    optimizer: optax.GradientTransformation | None = None,
    progress_bar: bool = True,
) -> MAPResult:
    """Find the posterior mode, without a Jacobian, as `AutoDelta` does.

    The mean-field version of the model is maximised by BFGS. If the model simulates, Newton steps
    then go on from there to the root of its own score.

    Args:
        rng_key: The source of the simulations and of further starts.
        model: A NumPyro model that holds a `SimBaCLFactor`.
        model_args: Its positional arguments.
        model_kwargs: Its keyword arguments.
        init_params: Constrained starting values. Other sites start in the middle of their priors.
        num_starts: Further starts are scattered around the first, and the best is kept. A fit
            that ends at the edge of a support gets up to four more by itself.
        max_steps: The most steps from one start. An `optimizer` takes exactly this many.
        optimizer: An Optax optimiser to use instead, such as the paper's `optax.adam(0.1)`.
        progress_bar: Whether to show progress.

    Raises:
        ValueError: If the likelihood is zero or invalid wherever the fit tries to start.
    """
    positive_int("num_starts", num_starts)
    positive_int("max_steps", max_steps)
    if optimizer is not None and not isinstance(optimizer, optax.GradientTransformation):
        raise TypeError(f"optimizer must come from Optax, like optax.adam(0.1), got {optimizer!r}.")
    next_key = split_keys(rng_key)
    bound = BoundModel.of(model, model_args, model_kwargs)
    space = ParameterSpace(bound, init_params or {}, complete=False)
    if not space.names:
        raise ValueError("The model has no numpyro.sample or numpyro.param site to fit.")
    objective = Objective(space)
    smooth = Objective(space, Likelihood.mean_field) if objective.is_simulated else objective
    starts = Starts(smooth if optimizer is None else objective, space.point, next_key())
    points = [starts.first, *(starts.scattered() for _ in range(num_starts - 1))]

    with tqdm(desc="fit_map", unit=" steps", disable=not progress_bar) as bar:
        log = _Log(bar)
        if optimizer is None:
            best, outcome = _best_maximum(smooth, starts, points, max_steps, log)
            if objective.is_simulated:
                z, spread = _hand_over(objective, smooth, starts, outcome)
                steps, report = min(max_steps, _MOST_SIMULATED_STEPS), log.reporter(best, objective)
                outcome = find_root(objective, z, spread, next_key, steps, report)
        else:
            ends = [
                follow(optimizer, objective, start, next_key, max_steps, log.reporter(i, objective))
                for i, start in enumerate(points)
            ]
            outcome = verify(objective, smooth, max(ends, key=lambda end: end.value), next_key)

    if not outcome.converged:
        warnings.warn(
            f"fit_map did not converge. {outcome.message}", InferenceWarning, stacklevel=2
        )
    trace = pd.DataFrame(log.rows, columns=["start", "simulated", "log_density"])
    params = space.params(outcome.point.z)
    return MAPResult(params, outcome.converged, outcome.message, outcome.point.value, trace)


class _Log:
    """The progress bar, and the rows of the trace."""

    def __init__(self, bar: tqdm) -> None:
        self.bar = bar
        self.rows: list[tuple[int, bool, float]] = []

    def reporter(self, start: int, objective: Objective) -> Callable[[Point], None]:
        def report(point: Point) -> None:
            self.rows.append((start, objective.is_simulated, point.value))
            self.bar.set_postfix_str(f"log density {point.value:.2f}", refresh=False)
            self.bar.update()

        return report


def _best_maximum(
    smooth: Objective, starts: Starts, points: list[Point], max_steps: int, log: _Log
) -> tuple[int, Outcome]:
    """The number of the best start, and where it led."""

    def climb(start: Point, number: int) -> Outcome:
        evaluate, report = smooth.with_key(starts.key), log.reporter(number, smooth)
        return maximise(evaluate, start, smooth.space.names, max_steps, report)

    outcomes, rescues = list(map(climb, points, range(len(points)))), starts.rescues()
    while True:
        best = int(np.argmax([each.point.value for each in outcomes]))
        if not starts.is_stranded(outcomes[best]) or (rescue := next(rescues, None)) is None:
            return best, outcomes[best]
        outcomes.append(climb(rescue, len(outcomes)))


def _hand_over(
    objective: Objective, smooth: Objective, starts: Starts, outcome: Outcome
) -> tuple[Vector, Square]:
    """Where the simulated steps begin. Mean field can mislead, and must not spoil a good start."""
    start, end = objective.with_key(starts.key)([starts.first.z, outcome.point.z])
    if start.is_finite and start.value > end.value:
        spread = rough_spread(smooth.with_key(starts.key), start.z)
        return start.z, outcome.spread if spread is None else spread
    return end.z, outcome.spread
