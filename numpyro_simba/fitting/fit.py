"""The maximum a posteriori fit."""

import functools
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pandas as pd
from jaxtyping import Array, PRNGKeyArray, PyTree

from numpyro_simba._reporting import Progress, warn_of
from numpyro_simba._tracing.staging import Staged
from numpyro_simba.fitting import ascent
from numpyro_simba.fitting.applicability import latent_pull, long_steps, lost_cause
from numpyro_simba.fitting.ascent import NEXT_TO_ZERO, Outcome, Report
from numpyro_simba.fitting.roots import UnbiasedScore, cheapest, linearise, plain_root
from numpyro_simba.fitting.search import ROUGH_STEPS, Search, Surface, find_modes
from numpyro_simba.hmm.arguments import ParameterValues
from numpyro_simba.hmm.checks import positive_int
from numpyro_simba.program.objective import Data, Objective, Point
from numpyro_simba.program.parallel import outside_mesh
from numpyro_simba.program.replicates import Replicates, is_exact
from numpyro_simba.program.sites import BoundModel
from numpyro_simba.program.space import ParameterSpace, Params, Vector

# The mean score is then known to 0.07 of its standard deviation.
_NUM_DATASETS = 200
# A constant learning rate never quite settles, so half a standard error is close enough.
_TOLERANCE, _NUM_KEYS = 0.5, 8


@dataclass(frozen=True, eq=False)
class MAPResult:
    """What `fit_map` found.

    Attributes:
        params: The constrained value of each `numpyro.sample` and `numpyro.param` site.
        converged: Whether the score is zero there, to a small share of a standard error. With
            `remove_bias`, whether it equals its mean over simulated data sets.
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


@outside_mesh()
def fit_map(
    rng_key: PRNGKeyArray,
    model: Callable[..., object],
    *,
    model_args: tuple[object, ...] = (),
    model_kwargs: Mapping[str, object] | None = None,
    init_params: ParameterValues | None = None,
    num_starts: int = 1,
    max_steps: int = 1000,
    optimizer: optax.GradientTransformation | None = None,
    remove_bias: bool = False,
    progress_bar: bool = True,
) -> MAPResult:
    """Find the posterior mode, without a Jacobian, as `AutoDelta` does.

    The mean-field version of the model is maximised by BFGS, from the start and from rates that
    the data could measure. If the model simulates, Newton steps then go on from the best mode to
    the root of its own score. Where a prior's density is unbounded at an edge, as that of
    `Gamma(0.001, 0.001)` is at 0, the mode is the highest one away from that edge.

    Args:
        rng_key: The source of the simulations and of further starts.
        model: A NumPyro model that holds a `SimBaCLFactor`.
        model_args: Its positional arguments.
        model_kwargs: Its keyword arguments.
        init_params: Constrained starting values. Other sites start in the middle of their priors.
        num_starts: Further starts are scattered around the first, and the best is kept.
        max_steps: The most steps from one start. An `optimizer` takes exactly this many.
        optimizer: An Optax optimiser to use instead, such as the paper's `optax.adam(0.1)`.
        remove_bias: Whether to go on to where the score equals its mean over data simulated
            there. That removes the bias of splitting close contacts into separate blocks.
        progress_bar: Whether to show progress.

    Warns:
        InferenceWarning: If the fit did not converge, or the bias could not be removed. Also if
            the model has random effects or many latent values, so that its joint mode is no
            estimate, if its form defeats the composite likelihood, or if its steps are too long.

    Raises:
        ValueError: If the likelihood is zero or invalid wherever the fit tries to start.
    """
    positive_int("num_starts", num_starts)
    positive_int("max_steps", max_steps)
    if optimizer is not None and not isinstance(optimizer, optax.GradientTransformation):
        raise TypeError(f"optimizer must come from Optax, like optax.adam(0.1), got {optimizer!r}.")
    bound = BoundModel.of(model, model_args, model_kwargs)
    space = ParameterSpace(bound, init_params or {}, complete=False)
    with Progress("fit_map", progress_bar) as progress:
        search = Search(rng_key, space, progress, max_steps)
        if optimizer is None:
            outcome = search.modes(num_starts)[0]
        else:
            outcome = search.explained(_descend(search, optimizer, num_starts))
        pull = None
        if outcome.converged:
            pull = latent_pull(space, search.surface.evaluate, outcome.point.z, outcome.spread)
        if search.hierarchy is None:
            outcome = _root(search, outcome, remove_bias, optimizer is not None)
    if not outcome.converged:
        warn_of(f"fit_map did not converge. {outcome.message}")
    elif (unbounded := search.surface.is_unbounded).any():
        note = (
            f"The prior density of {space.named(unbounded)} is unbounded "
            "towards an edge of its support, and this is the highest mode away from that edge."
        )
        outcome = outcome._replace(message=f"{outcome.message} {note}")
    evaluations = space.run(outcome.point.z, jax.random.key(0)).evaluations
    warn_of(lost_cause(evaluations))
    if outcome.converged:
        warn_of(pull, *long_steps(evaluations))
    trace = pd.DataFrame(search.steps, columns=["start", "simulated", "log_density"])
    params = space.params(outcome.point.z)
    return MAPResult(params, outcome.converged, outcome.message, outcome.point.value, trace)


def _root(search: Search, start: Outcome, remove_bias: bool, is_root: bool) -> Outcome:
    """The estimate without bias if that is wanted and can be had, or else the plain one."""
    objective, start_for = search.objective, functools.partial(search.hand_over, mode=start)
    if remove_bias and not is_exact(objective):
        cheap = cheapest(Replicates(objective, search.next_key, search.progress), start.point.z)
        found = UnbiasedScore(cheap, start_for(cheap.objective)).root(_NUM_DATASETS)
        if not found.converged:
            plain = _root(search, start, False, is_root)
            message = f"{found.message} The estimate keeps its bias."
            return plain._replace(converged=False, message=message)
        z, key = found.point.z, search.next_key()
        # Where the gradient has not been compiled, the value alone costs less.
        value = (
            objective(z, key).value if cheap.objective is objective else objective.terms(z, key)[0]
        )
        return found._replace(point=found.point._replace(value=value))
    if is_root or not objective.is_simulated:
        return start
    search.progress.expect(12)
    report = search.reporter(start.start, True)
    return plain_root(objective, start_for, search.next_key, search.max_steps, report)


def _descend(search: Search, optimizer: optax.GradientTransformation, num_starts: int) -> Outcome:
    """Follow an optimiser on the model as written, and check where it ended."""
    objective, ends = search.objective, []
    search.progress.expect(num_starts * search.max_steps)
    for number, start in enumerate(Surface(objective, search.next_key()).starts(num_starts)):
        report = search.reporter(number, objective.is_simulated)
        ends.append(_follow(optimizer, objective, start, search.next_key, search.max_steps, report))
    end = max(ends, key=lambda each: each.value)
    if search.hierarchy is not None:
        return Outcome(end, np.eye(len(end.z)), False, search.hierarchy.describe(search.space))
    keys = [search.next_key() for _ in range(_NUM_KEYS if objective.is_simulated else 1)]
    spread = ascent.rough_spread(search.smooth.with_key(keys[0]), end.z)
    points = objective.map(functools.partial(objective, end.z), keys)
    if spread is None or not all(each.is_finite for each in points):
        return Outcome(end, np.eye(len(end.z)), False, NEXT_TO_ZERO)
    slope = linearise(objective, end.z, spread, keys[0] if objective.is_simulated else None)
    drift = slope.shifts(points).mean(axis=0)
    message = f"The optimiser ended with {ascent.describe_shifts(search.space.names, drift)}."
    if not abs(drift).max() < _TOLERANCE:
        return Outcome(end, spread, False, f"{message} Take more steps or decay the learning rate.")
    if _is_surpassed(search.surface, end.z):
        message = (
            "The optimiser ended on a plateau or at a lesser mode, and the density is higher "
            "elsewhere. Give init_params, or drop the optimizer."
        )
        return Outcome(end, spread, False, message)
    return Outcome(end, spread, True, message)


def _follow(
    optimizer: optax.GradientTransformation,
    objective: Objective,
    start: Point,
    next_key: Callable[[], PRNGKeyArray],
    num_steps: int,
    report: Report,
) -> Point:
    optimizer = optax.with_extra_args_support(optimizer)

    @jax.jit
    def update(
        at: Point, state: PyTree, density: Staged, key: PRNGKeyArray, data: Data
    ) -> tuple[Array, PyTree]:
        def loss(z: Array) -> Array:
            return -density(z, key, data)[0]

        slope = -at.gradient
        try:
            return optimizer.update(slope, state, at.z, value=-at.value, grad=slope, value_fn=loss)
        except TypeError as error:
            raise TypeError(
                "optimizer needs an argument other than value, grad and value_fn, which are all "
                f"that fit_map gives it: {error}. Use another, such as optax.adam(0.1)."
            ) from error

    # A line search must see the simulations that gave the value.
    point = objective(start.z, key := next_key())
    point, state = point if point.is_finite else start, optimizer.init(jnp.asarray(start.z, float))
    for _ in range(num_steps):
        step, state = update(point, state, objective.density, key, objective.data)
        for halvings in range(12):
            trial = objective(point.z + np.asarray(step) / 2**halvings, key := next_key())
            if trial.is_finite:
                point = trial
                break
        report(point)
    return point


def _is_surpassed(surface: Surface, z: Vector) -> bool:
    """Whether mean field has a mode well above the one to which it leads from z."""
    if not (start := surface.evaluate([z])[0]).is_finite:
        return False
    near, _, _ = ascent.climb(surface.evaluate, start, ROUGH_STEPS)
    best = find_modes(surface, [near], ROUGH_STEPS, lambda _: ascent.unreported)[0]
    return surface.height(best.point) > surface.height(near) + 1
