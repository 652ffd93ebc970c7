"""The forms of model whose composite mode is no answer.

A product of marginals loses an outbreak that grows from few cases. And the joint mode of latent
values, such as random effects or imputed covariates, is no estimate. If their scale is a parameter,
the density of centred effects grows without bound as it shrinks, and the mode of standardised ones
inflates it. With a fixed scale, each value pulls the shared parameters a little, and that adds up.
"""

import functools
from collections.abc import Sequence
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, PRNGKeyArray
from scipy.sparse.csgraph import shortest_path

from numpyro_simba._tracing.records import evolve
from numpyro_simba._tracing.staging import inputs_read, jacobian
from numpyro_simba.factor.interception import Evaluation
from numpyro_simba.fitting.ascent import rough_spread
from numpyro_simba.hmm.mixing.contacts import edges_of
from numpyro_simba.hmm.mixing.spatial import Spatial
from numpyro_simba.hmm.observation.emissions import Channel
from numpyro_simba.hmm.process import Process
from numpyro_simba.hmm.transitions.dynamics import Pressure, RateDynamics
from numpyro_simba.hmm.transitions.step_length import long_step_warning
from numpyro_simba.likelihood.observations import Observations, evidence
from numpyro_simba.program.matrices import Evaluate, axis_steps, bounded
from numpyro_simba.program.objective import Objective, Square
from numpyro_simba.program.sites import centre_and_spread
from numpyro_simba.program.space import Mask, ParameterSpace, Vector

# Between declared states.
Graph = Bool[np.ndarray, "states states"]

# With fewer seeds, chance decides when an epidemic takes off, and whether it does.
_FEW_SEEDS = 3.0
# With a smaller share of seeds, a local epidemic is a few fronts that mean field smears out.
_SPARSE_SEEDS = 0.02
# A move that so small a share would make in the whole study does not let those fronts pass again.
_FAINT = 0.1
_NUM_ROWS = 8
# A coordinate is a scale if the log of a prior's spread follows it with this slope.
_FOLLOWS = 0.3
_FEWEST_EFFECTS, _MOST_SCALES = 3, 40
# Of a score in single precision.
_ROUNDING = 1e-4
# So many of the largest pulls are put down to skewed parameters, and not to latent values.
_NUM_SKEWED, _FEWEST_LATENT = 5, 12
# In standard errors. It would leave 7% of the posterior beyond one end of a 95% interval.
_MOST_PULL = 0.5


def has_exact_mean_field(evaluation: Evaluation) -> bool:
    """Whether the blocks are independent, or each one's own data tell what pressure it exerts."""
    likelihood = evaluation.likelihood
    process, dynamics = likelihood.process, likelihood.process.dynamics
    if likelihood.layout.independent:
        return True
    if not isinstance(dynamics, RateDynamics) or dynamics.introduction is not None:
        return False
    count, present = dynamics.num_declared, process.present
    moves = _graph(dynamics)
    moves = _reachable(moves) if dynamics.continuous else moves
    allowed = np.asarray(_allowed(process.channels, count, evaluation.obs))
    there = np.ones(process.grid, bool) if present is None else np.asarray(present)
    sources = [np.isin(range(count), each.sources) for each in _read(dynamics)]
    # Someone's age in a source is known as well, unless it is that in a stay under way at row 0.
    if any((state,) in process.watched for state in {*dynamics.stay_states} & {*dynamics.starts}):
        return False
    allowed, entering = allowed[:, :count], allowed[:, -count:]
    possible = (_initial(process) > 0) & allowed[0]
    for t in range(process.grid[0] - 1):
        for source in sources:
            if (possible[source].any(axis=0) & possible[~source].any(axis=0) & there[t]).any():
                return False
        possible = (possible | ~there[t]) & allowed[t + 1] | moves.T @ possible & entering[t + 1]
    return True


def lost_cause(evaluations: Sequence[Evaluation]) -> str | None:
    """Why the model, at these values, is of a kind that defeats a product of marginals."""
    for reason in filter(None, map(_why_lost, evaluations)):
        return (
            f"{reason} The composite likelihood can then be far off, however well the fit "
            "converges. Use `infer`, which samples the exact posterior."
        )
    return None


def long_steps(evaluations: Sequence[Evaluation]) -> list[str]:
    """A sentence for each factor whose steps are long beside the time spent in some state."""
    return [*filter(None, (long_step_warning(each.likelihood.hmm) for each in evaluations))]


def _why_lost(evaluation: Evaluation) -> str | None:
    process = evaluation.likelihood.process
    dynamics, size = process.dynamics, process.grid[1]
    if evaluation.likelihood.slot_schedule.refusal:
        return "The model has more ages than a filter can hold."
    if not isinstance(dynamics, RateDynamics) or evaluation.likelihood.layout.independent:
        return None
    if dynamics.introduction is not None:
        return "Each group has one index case, which ties its members together."
    susceptible = sorted({move.source for move in dynamics.transitions if move.reads})
    # A pressure that the susceptible exert too only counts heads.
    infecting = [each for each in _read(dynamics) if not set(each.sources) & set(susceptible)]
    if not infecting:
        return None
    infectious = sorted({state for each in infecting for state in each.sources})
    reached = _reachable(_graph(dynamics, without=susceptible))
    infected = np.asarray(reached[:, infectious].any(axis=1))
    names = tuple(each.name for each in infecting)
    background = np.asarray(_background(dynamics, names, process.grid))
    targets = [move.target for move in dynamics.transitions]
    is_infection = infected[targets] & ~infected[[move.source for move in dynamics.transitions]]
    seeds = _initial(process)[infected].sum() + background[is_infection].sum()
    counted = zip(dynamics.transitions, background, strict=True)
    usual = [move for move, count in counted if move.reads or count > _FAINT * size]
    leads_to = _reachable(_graph(evolve(dynamics, transitions=usual)))
    is_recurrent = leads_to[np.ix_(infectious, susceptible)].any()
    if dynamics.presence is not None and dynamics.presence.arrive is not None:
        arrivals = (
            p for k, p in dynamics.presence.arrive.items() if infected[process.declared_of[k]]
        )
        seeds += sum(np.broadcast_to(each, size).sum() for each in arrivals)
    if seeds < _FEW_SEEDS:
        reason = "The epidemic grows from so few cases that chance decides its course"
    elif seeds < _SPARSE_SEEDS * size and not is_recurrent and any(map(_is_local, infecting)):
        reason = "The outbreak spreads locally from few cases, and who was near whom would be lost"
    else:
        return None
    return None if has_exact_mean_field(evaluation) else f"{reason}."


def _read(dynamics: RateDynamics) -> list[Pressure]:
    """The pressures that matter, with declared states as their sources."""
    names = {name for move in dynamics.transitions for name in move.reads}
    return [each for each in dynamics.declared if each.name in names]


def _is_local(pressure: Pressure) -> bool:
    mixing = pressure.mixing
    return isinstance(mixing, Spatial) or edges_of(mixing) is not None


def _graph(dynamics: RateDynamics, without: list[int] | None = None) -> Graph:
    """The possible moves, less those out of the states `without`."""
    graph = np.zeros((dynamics.num_declared,) * 2, bool)
    moves = [(move.source, move.target) for move in dynamics.transitions]
    for source, target in moves + [(move.source, move.target) for move in dynamics.stays]:
        graph[source, target] = source not in (without or ())
    return graph


def _reachable(graph: Graph) -> Graph:
    return np.isfinite(shortest_path(graph.astype(float)))


def _initial(process: Process) -> Float[np.ndarray, "states individuals"]:
    shares = np.zeros((max(process.declared_of) + 1, process.grid[1]))
    for state, share in zip(process.declared_of, process.initial, strict=True):
        shares[state] += np.asarray(share)
    return shares


@functools.partial(jax.jit, static_argnums=1)
def _allowed(
    channels: tuple[Channel, ...], num_states: int, obs: Observations
) -> Bool[Array, "times states individuals"]:
    return (
        jnp.stack(evidence(channels, range(num_states), obs, log_space=True)[0], axis=1) != -jnp.inf
    )


@functools.partial(jax.jit, static_argnums=(1, 2))
def _background(
    dynamics: RateDynamics, silenced: tuple[str, ...], grid: tuple[int, int]
) -> Float[Array, " transitions"]:
    """How often each move would happen in all if anyone could make it and nobody were infected."""
    pressures = [jnp.full(grid[1], float(each.name not in silenced)) for each in dynamics.pressures]
    step = jnp.mean(jnp.asarray(dynamics.dt))
    scales = jnp.stack([step if move.is_rate else 1.0 for move in dynamics.transitions])

    def means(t: Array) -> Array:
        return jnp.stack([jnp.mean(each) for each in dynamics.declared_values(t, pressures)])

    rows = np.linspace(0, max(grid[0] - 2, 0), _NUM_ROWS).astype(np.int32)
    return jax.lax.map(means, rows).mean(axis=0) * scales * float(grid[0] * grid[1])


class Hierarchy(NamedTuple):
    """Which coordinates are random effects, and which set their scale."""

    effects: Mask
    scales: Mask

    def describe(self, space: ParameterSpace) -> str:
        effects, scales = (
            ", ".join([name for name, place in space.slices.items() if mask[place].any()][:6])
            for mask in self
        )
        return (
            f"The model is hierarchical: {scales} sets the scale of {effects}. The joint mode "
            "drives such a scale to 0 or inflates it, so neither the mode nor an interval around "
            "it is an answer. Use `infer`, which samples, or fix the scale."
        )


def find_hierarchy(objective: Objective, z: Vector, rng_key: PRNGKeyArray) -> Hierarchy | None:
    is_scaled_by = _centred(objective.space, z) | _standardised(objective, z, rng_key)
    found = Hierarchy(is_scaled_by.max(axis=1), is_scaled_by.max(axis=0))
    return found if is_scaled_by.any() else None


def latent_pull(
    space: ParameterSpace, evaluate: Evaluate, z: Vector, spread: Square | None = None
) -> str | None:
    """A sentence if many latent values keep the mode z away from the posterior's mean.

    To first order, the mean lies a Newton step along the mean score over the normal approximation.
    Each direction adds its own part to that step.
    """
    if len(z) < _FEWEST_LATENT:
        return None
    if (spread := rough_spread(evaluate, z) if spread is None else spread) is None:
        return None
    covariance = spread @ spread.T
    steps = bounded(axis_steps(covariance), z).T
    here, *around = (each.gradient for each in evaluate([z, *(z + steps), *(z - steps)]))
    bends = np.reshape(around, (2, *steps.shape)).mean(axis=0) - here
    pulls = np.nan_to_num(bends @ covariance / np.sqrt(np.diag(covariance)))
    by_size = np.take_along_axis(pulls, abs(pulls).argsort(axis=0), axis=0)
    totals = abs(by_size[:-_NUM_SKEWED].sum(axis=0))
    if not totals.max() > _MOST_PULL:
        return None
    return (
        f"The model has many latent values, and their joint mode puts "
        f"{space.names[totals.argmax()]} about {totals.max():.2g} standard errors from where "
        "averaging over them would. Use `infer`, which samples."
    )


def _centred(space: ParameterSpace, z: Vector) -> np.ndarray:
    """Whether the spread of each coordinate's prior follows each other coordinate."""

    def log_spreads(z: Array) -> Array:
        sites = space.run(z, jax.random.key(0)).sites
        return jnp.log(space.joined({k: centre_and_spread(sites[k])[1] for k in space.shapes}))

    if not inputs_read(staged := space.stage(log_spreads)):
        return np.zeros((len(z), len(z)), bool)
    return abs(np.asarray(jacobian(staged, jnp.asarray(z, float)))) > _FOLLOWS


def _standardised(objective: Objective, z: Vector, rng_key: PRNGKeyArray) -> np.ndarray:
    """With its effects at 0 a scale has no score, and multiplies theirs by one common factor."""
    found = np.zeros((len(z), len(z)), bool)
    may_be_effect = abs(objective.outside(0 * z).gradient) < _ROUNDING
    if may_be_effect.sum() < _FEWEST_EFFECTS or len(z) == _FEWEST_EFFECTS:
        return found

    def scores(points: list[Vector]) -> list[Vector]:
        jobs = [(point, rng_key, None) for point in points]
        return [each.gradient for each in objective.factor_scores(jobs)]

    (before,) = scores([origin := np.where(may_be_effect, 0, z)])
    idle = np.flatnonzero(abs(before) < _ROUNDING)
    # Of many idle coordinates, those of the smallest sites are the likeliest scales.
    sizes = [place.stop - place.start for place in objective.space.slices.values()]
    idle = idle[np.argsort(np.repeat(sizes, sizes)[idle], kind="stable")][:_MOST_SCALES]
    for scale, after in zip(idle, scores(list(origin + np.eye(len(z))[idle] / 2)), strict=True):
        moved = may_be_effect & (abs(after - before) > 100 * _ROUNDING * (1 + abs(before)))
        if moved.sum() >= _FEWEST_EFFECTS and after[moved].all():
            found[moved, scale] = np.ptp(before[moved] / after[moved]) < 0.02
    return found
