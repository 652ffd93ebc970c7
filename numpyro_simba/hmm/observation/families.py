"""One state's distribution of observations, made safe to evaluate in every cell."""

import contextlib
import copy
import functools
import inspect
from collections.abc import Iterator, Sequence
from typing import Any, TypeAlias

import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
from jaxtyping import Array, ArrayLike, Bool, Float, PRNGKeyArray, PyTree
from numpyro.distributions.discrete import HurdleProbs, ZeroInflatedProbs
from numpyro.distributions.distribution import COERCIONS

from numpyro_simba._tracing.nan_masking import cell_by_cell
from numpyro_simba._tracing.records import AnyArray, evolve, is_traced, owned, record, static
from numpyro_simba._tracing.staging import Staged, stage
from numpyro_simba.hmm.checks import stage_users

PerCell = Float[Array, "times individuals"]
Where = Bool[AnyArray, "#times #individuals"] | bool

CATEGORICAL = dist.CategoricalProbs, dist.CategoricalLogits
TABULAR = dist.BernoulliProbs, dist.BernoulliLogits, *CATEGORICAL
CENSORED = dist.LeftCensoredDistribution, dist.RightCensoredDistribution
_BINOMIAL = dist.BinomialProbs, dist.BinomialLogits, dist.BetaBinomial
# The argument, and the value of it, at which each spelling of the negative binomial has mean 0.
_ZERO_MEAN = {
    dist.NegativeBinomial2: ("mean", 0.0),
    dist.NegativeBinomialProbs: ("probs", 0.0),
    dist.NegativeBinomialLogits: ("logits", -jnp.inf),
}
_PARTS = dist.Distribution, dist.transforms.Transform, dist.constraints.Constraint


@record
class UserFamily:
    """A user's own distribution, staged on the grid. As a pytree it would lose its attributes.

    Attributes:
        valid: Where its declared parameters meet their constraints.
        feasible: A supported value for each cell.
        sampler: None if it has no `sample`.
    """

    name: str = static()
    description: str = static()
    is_discrete: bool = static()
    valid: AnyArray | bool
    feasible: AnyArray
    support: Staged
    log_prob: Staged
    sampler: Staged | None

    @staticmethod
    def of(
        distribution: dist.Distribution, grid: tuple[int, int], valid: AnyArray | bool
    ) -> "UserFamily":
        name, support = type(distribution).__name__, support_of(distribution)
        cells = jax.ShapeDtypeStruct(grid, jnp.result_type(float))

        # Each trace gets a copy, in which a lazy property may keep its tracer.
        def log_prob(values: Array) -> Array:
            return jnp.broadcast_to(as_counts_if_needed(copy.copy(distribution), values), grid)

        def sample(rng_key: PRNGKeyArray) -> Array:
            draws = copy.copy(distribution).expand(grid).sample(rng_key)
            return jnp.asarray(draws, float).reshape(grid)

        staged = stage_users(f"{name}.log_prob", log_prob, cells)
        try:
            sampler = stage(sample, jax.random.key(0))
        except Exception:  # the likelihood needs none, and `sample` will say what is missing
            sampler = None
        try:
            feasible = support.feasible_like(jnp.zeros(()))
        except (NotImplementedError, ValueError):
            feasible = 1.0
        supports = stage(lambda values: jnp.broadcast_to(support(values), grid), cells)
        description = f"{name}'s {type(support).__name__.lstrip('_')}"
        return UserFamily(
            name, description, support.is_discrete, valid, feasible, supports, staged, sampler
        )

    def sample(self, rng_key: PRNGKeyArray) -> Array:
        if self.sampler is None:
            raise ValueError(
                f"The emission {self.name} cannot be simulated, as intervals and checks require. "
                "Give it a method sample(key, sample_shape=()), written with jax.random, that "
                "returns an array of shape sample_shape + batch_shape."
            )
        is_typed = jnp.issubdtype(rng_key.dtype, jax.dtypes.prng_key)
        return self.sampler(rng_key if is_typed else jax.random.wrap_key_data(rng_key))


Family: TypeAlias = dist.Distribution | UserFamily


def family_of(distribution: dist.Distribution, grid: tuple[int, int]) -> Family:
    distribution = unexpanded(distribution)
    if not all(map(_survives_jit, _parts(distribution))):
        return UserFamily.of(distribution, grid, is_valid(distribution))
    return jax.tree.map(owned, distribution)


def describe(family: Family) -> str:
    if isinstance(family, UserFamily):
        return family.description
    return f"{type(family).__name__}'s {family.support}"


def is_valid(family: Family) -> Where:
    """Where the parameters are. NumPyro cannot check traced ones."""
    if isinstance(family, UserFamily):
        return family.valid
    wraps = isinstance(family, ZeroInflatedProbs | HurdleProbs)
    valid = is_valid(family.base_dist) if wraps else True
    for name, constraint in family.arg_constraints.items():
        value = vars(family).get(name)
        if value is not None and not dist.constraints.is_dependent(constraint):
            at_edge = jnp.isinf(value) if name == "logits" else value == 0
            meets = constraint(value) | (at_edge if constraint.event_dim == 0 else False)
            # A user's vector of coefficients is no parameter of any one cell.
            is_by_cell = jnp.ndim(meets) <= len(family.batch_shape)
            valid = valid & (meets if is_by_cell else jnp.all(meets))
    return valid


def spoiled(family: Family, values: PerCell) -> PerCell:
    """1, or NaN where an observation meets an invalid parameter."""
    return jnp.where(is_valid(family) | jnp.isnan(values), 1.0, jnp.nan)


def table(family: dist.Distribution) -> list[Any]:
    """The probability of each category. NumPyro clamps these, and no test would be perfect."""
    if isinstance(family, dist.BernoulliProbs):
        return [1 - family.probs, family.probs]
    if isinstance(family, dist.CategoricalProbs):
        return list(jnp.moveaxis(family.probs, -1, 0))
    logits = jnp.where(jnp.isnan(family.logits), 0.0, family.logits)  # `spoiled` restores them
    if isinstance(family, dist.BernoulliLogits):
        return [jax.nn.sigmoid(-logits), jax.nn.sigmoid(logits)]
    return list(jnp.moveaxis(jax.nn.softmax(logits), -1, 0))


def is_binary(family: Family) -> bool:
    """Whether its only values are 0 and 1. Its parameters must be known."""
    if isinstance(family, dist.Delta):
        return bool(np.isin(family.v, (0, 1)).all())
    shape = family.support.output_shapes[0] if isinstance(family, UserFamily) else ()
    return not any(
        np.any(family.support(jnp.full(shape, value))) for value in (-1.0, 0.5, 2.0, 1e3)
    ) and all(np.any(family.support(jnp.full(shape, value))) for value in (0.0, 1.0))


def has_density(family: Family) -> bool:
    if isinstance(family, dist.MixtureGeneral):
        return any(map(has_density, family.component_distributions))
    if isinstance(family, UserFamily):
        return not family.is_discrete
    inner = getattr(family, "component_distribution", family)
    return not (isinstance(inner, dist.Delta) or family.support.is_discrete)


def atoms(family: Family, values: PerCell) -> Where:
    """Where the value has a probability above 0, and not only a density."""
    if isinstance(family, dist.MixtureGeneral):
        found = (atoms(each, values) for each in family.component_distributions)
        return functools.reduce(jnp.logical_or, found)
    if not has_density(family):
        return log_prob(jax.lax.stop_gradient(family), values, False) > -jnp.inf
    if isinstance(family, HurdleProbs | ZeroInflatedProbs):
        return (values == 0) & (family.gate > 0)
    return False


def log_prob(family: Family, values: PerCell, at_atoms: Where) -> PerCell:
    """The log probability in the cells `at_atoms`, and the log density elsewhere.

    It is -inf where a value is missing or unsupported.
    """
    if (logs := _weighted_parts(family, values, at_atoms)) is not None:
        is_zero = (logs == -jnp.inf).all(axis=0)
        total = jax.nn.logsumexp(jnp.where(is_zero, 0.0, logs), axis=0)
        return jnp.where(is_zero, -jnp.inf, total)
    read = family.support(values) & ~jnp.isnan(values)
    if at_atoms is not False and has_density(family):
        read &= ~at_atoms | _is_mass(family, values)
    logs = _evaluated(family, values, read)
    if (certain := certainty(family)) is not None:
        logs = jnp.where(certain[0], jnp.where(values == certain[1], 0.0, -jnp.inf), logs)
    return jnp.where(read, logs, -jnp.inf)


def sample(family: Family, rng_key: PRNGKeyArray, shape: tuple[int, ...]) -> PerCell:
    """Infinite where a parameter is invalid, since NaN would pass for a missing test."""
    if isinstance(family, UserFamily):
        draws = family.sample(rng_key)
    elif isinstance(family, dist.DiscreteUniform):  # its sampler takes integer bounds only
        low, high = (jnp.asarray(each).astype(int) for each in (family.low, family.high))
        draws = jax.random.randint(rng_key, shape, low, high + 1)
    else:
        draws = _with_integer_counts(family).expand(shape).sample(rng_key)
    if (certain := certainty(family)) is not None:
        draws = jnp.where(certain[0], certain[1], draws)
    return jnp.where(is_valid(family) & ~jnp.isnan(draws), draws, jnp.inf)


def safe_log(value: Float[Array, "..."] | float) -> Float[Array, "..."]:
    """The logarithm, with a zero derivative at 0 in place of NaN."""
    return jnp.where(value == 0, -jnp.inf, jnp.log(jnp.where(value == 0, 1.0, value)))


def unexpanded(distribution: Any) -> Any:
    while isinstance(distribution, dist.ExpandedDistribution):
        distribution = distribution.base_dist
    return distribution


def _survives_jit(part: object) -> bool:
    """Whether it is NumPyro's own, and keeps its support when it is rebuilt from its leaves."""
    if not type(part).__module__.startswith("numpyro."):
        return False
    if not isinstance(part, dist.Distribution):
        return True
    try:
        rebuilt = jax.tree.map(lambda leaf: leaf, part)
    except AttributeError:  # NumPyro cannot rebuild a hurdle negative binomial at all
        return False
    return type(getattr(rebuilt, "support", None)) is type(part.support)


def _with_integer_counts(family: dist.Distribution) -> dist.Distribution:
    """NumPyro's binomial sampler fails on a number of trials that is held as a float."""

    def cast(node: PyTree) -> PyTree:
        if not isinstance(node, _BINOMIAL):
            return node
        return evolve(node, total_count=jnp.asarray(node.total_count).astype(int))

    return jax.tree.map(cast, family, is_leaf=lambda node: isinstance(node, _BINOMIAL))


def _evaluated(family: Family, values: PerCell, read: Where) -> PerCell:
    """The family's own `log_prob`, which is given a harmless value wherever it is not `read`."""
    leaves, structure = jax.tree.flatten(family)

    def function(inputs: Sequence[Array]) -> PerCell:
        rebuilt = jax.tree.unflatten(structure, inputs[1:])
        if isinstance(rebuilt, UserFamily):
            return rebuilt.log_prob(inputs[0]).astype(values.dtype)
        return as_counts_if_needed(rebuilt, inputs[0]).astype(values.dtype)

    if isinstance(family, UserFamily):
        feasible = family.feasible
    else:
        feasible = family.support.feasible_like(values)
    safe = jnp.where(read, values, jax.lax.stop_gradient(feasible)).astype(values.dtype)
    return cell_by_cell(function, [safe, *leaves], [True, *_broadcast_leaves(family)])


def _broadcast_leaves(node: PyTree) -> list[bool]:
    """For each leaf, whether it is known to have no axis besides those of the cells."""
    has_own_axis = UserFamily, dist.MixtureSameFamily, *CATEGORICAL
    if isinstance(node, has_own_axis) or len(getattr(node, "event_shape", ())) > 0:
        return [False] * len(jax.tree.leaves(node))
    if not isinstance(node, dist.Distribution):
        return [True]
    parts = jax.tree.leaves(node, lambda x: x is not node and isinstance(x, dist.Distribution))
    return [flag for part in parts for flag in _broadcast_leaves(part)]


def _weighted_parts(
    family: Family, values: PerCell, at_atoms: Where
) -> Float[Array, "parts times individuals"] | None:
    """The terms of a mixture, each by `log_prob`, so that any may be at an edge. Else None."""

    def part(each: Family, values: PerCell = values, at_atoms: Where = at_atoms) -> PerCell:
        each = unexpanded(each)
        return log_prob(each, values, at_atoms) * spoiled(each, values)

    if isinstance(family, ZeroInflatedProbs):
        gate = jnp.where(jnp.isnan(family.gate), 0.5, family.gate)  # `spoiled` restores it
        at_zero = jnp.where(values == 0, safe_log(gate), -jnp.inf)
        rest = safe_log(1 - gate) + part(family.base_dist)
        return jnp.stack(jnp.broadcast_arrays(at_zero, rest))
    if isinstance(family, dist.MixtureGeneral):
        logs = [part(each) for each in family.component_distributions]
    elif isinstance(family, dist.MixtureSameFamily) and not has_density(family):
        each = jnp.repeat(values[..., None], family.mixture_size, axis=-1)
        logs = list(jnp.moveaxis(part(family.component_distribution, each, False), -1, 0))
    else:
        return None
    shares = family.mixing_distribution
    terms = [safe_log(share) + each for share, each in zip(table(shares), logs, strict=True)]
    return jnp.stack(terms) * spoiled(shares, values)


def _is_mass(family: Family, values: PerCell) -> Where:
    """Where the `log_prob` of a family that has a density is a probability instead."""
    if isinstance(family, CENSORED):
        return jnp.asarray(family.censored, bool)
    if not isinstance(family, UserFamily):
        return atoms(family, values)
    # A user's point mass shows as a jump in the function.
    family, nudge = jax.lax.stop_gradient(family), jnp.maximum(1e-6 * abs(values), 1e-20)
    here, *sides = (log_prob(family, values + k * nudge, False) for k in (0, -1, 1))
    left, right = (jnp.isfinite(side) for side in sides)
    jumps = [jnp.isfinite(side) & (abs(side - here) > 1e-2) for side in sides]
    return jnp.isfinite(here) & (jumps[0] | jumps[1] | ~(left | right))


def certainty(family: dist.Distribution) -> tuple[Bool[Array, "..."], ArrayLike] | None:
    """Where only one value is possible, and that value. NumPyro gives NaN there, or clamps."""
    if isinstance(family, dist.BinomialProbs):
        return (family.probs == 0) | (family.probs == 1), family.total_count * (family.probs == 1)
    if isinstance(family, dist.BinomialLogits):
        return jnp.isinf(family.logits), family.total_count * (family.logits > 0)
    if isinstance(family, dist.BetaBinomial):
        never, always = family.concentration1 == 0, family.concentration0 == 0
        return never != always, family.total_count * always
    if isinstance(family, dist.GammaPoisson):
        return (family.rate == jnp.inf) | (family.concentration == 0), 0
    if isinstance(family, dist.BetaNegativeBinomial):
        return (family.concentration1 == 0) | (family.n == 0), 0
    if isinstance(family, dist.GeometricLogits):
        return family.logits == jnp.inf, 0
    return None


@contextlib.contextmanager
def finite_slopes() -> Iterator[None]:
    """Within this, a negative binomial with mean 0 leaves the gradient of its dispersion finite.

    NumPyro divides by the mean as it builds one and keeps only the quotient. Any later use of that
    sends 0 / 0 back to the dispersion, so the remedy cannot wait until the emission is read.
    """
    COERCIONS.append(_build_negative_binomial)
    try:
        yield
    finally:
        COERCIONS.remove(_build_negative_binomial)


def _build_negative_binomial(
    cls: type, args: tuple[object, ...], kwargs: dict[str, object]
) -> dist.Distribution | None:
    if cls not in _ZERO_MEAN or not is_traced((args, kwargs)):
        return None
    (name, edge), given = _ZERO_MEAN[cls], inspect.signature(cls).bind(*args, **kwargs).arguments
    at_edge = given[name] == edge
    built = type.__call__(cls, **given | {name: jnp.where(at_edge, 0.5, given[name])})
    built.rate = jnp.where(at_edge, jnp.inf, built.rate)
    built._gamma = dist.Gamma(built.concentration, built.rate, validate_args=False)
    if name in vars(built):
        setattr(built, name, jnp.where(at_edge, edge, getattr(built, name)))
    return built


def support_of(distribution: dist.Distribution) -> dist.constraints.Constraint:
    """The real line, if it declares none."""
    support = distribution.support
    is_declared = support is not None and not dist.constraints.is_dependent(support)
    return support if is_declared else dist.constraints.real


def as_counts_if_needed(distribution: dist.Distribution, values: Array) -> Array:
    """The log density. Observations are floats, which a table of probabilities will not take."""
    try:
        return distribution.log_prob(values)
    except (TypeError, ValueError, IndexError):
        return distribution.log_prob(values.astype(int))


def _parts(value: object) -> Iterator[object]:
    """A distribution, and its bases, transforms and constraints."""
    if isinstance(value, _PARTS):
        yield value
        value = [each for name, each in vars(value).items() if name != "_inv"]
    if isinstance(value, list | tuple):
        for each in value:
            yield from _parts(each)
