"""The likelihood as a NumPyro distribution, and what the handlers around it ask of it.

A handler would broadcast its terms against a mask or a scale, and so count a term many times over.
"""

import math
import zlib
from collections.abc import Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
from jax.sharding import Mesh
from jaxtyping import Array, ArrayLike, Bool, Float, PRNGKeyArray
from numpyro import handlers
from numpyro.primitives import _PYRO_STACK

from numpyro_simba._reporting import warn
from numpyro_simba._tracing.records import AnyArray, evolve, known, numpy_for
from numpyro_simba.factor.interception import INTERCEPTOR, Evaluation, is_batched
from numpyro_simba.hmm.arguments import GroupLabels, Numbers
from numpyro_simba.hmm.labelled import Axis, axes_of, check_order, remember
from numpyro_simba.hmm.model import IndividualHMM, process_of
from numpyro_simba.likelihood import observations
from numpyro_simba.likelihood.diagnosis import explain_nan, explain_zero
from numpyro_simba.likelihood.likelihood import Likelihood, Observations
from numpyro_simba.likelihood.observations import NO_OBSERVATIONS
from numpyro_simba.likelihood.options import (
    FeedbackName,
    GradientName,
    Options,
    SimulationName,
    make_partition,
    relaxation,
)

IN_A_PLATE = (
    "A SimBaCLFactor covers the whole population, and a plate would count it once for each of its "
    "elements. Move it outside the plate."
)
REPEATED = (
    "A plate, mask or scale with more elements than the factor has terms would count each term "
    "several times. Use SimBaCLFactor(...).factor(name, obs) outside any plate, with one scale for "
    "each block at most. It takes a mask of blocks or of tests, and NaN for a test not taken."
)


class ActiveHandlers(NamedTuple):
    """The active handlers' effect on a site that is about to be declared.

    Attributes:
        name: With the prefixes of `scope`.
        data: The value that `condition` or `substitute` gives the site, if any.
        plates: How many elements each has now, which is fewer if it subsamples.
    """

    name: str | None
    data: Any
    masks: tuple[ArrayLike, ...]
    scale: Any
    plates: tuple[int, ...]

    @staticmethod
    def of(name: str | None) -> "ActiveHandlers":
        site: dict[str, Any] = {"type": "sample", "name": name, "value": None, "scale": None}
        for handler in reversed(_PYRO_STACK):
            sets_values = isinstance(handler, handlers.condition | handlers.substitute)
            if isinstance(handler, handlers.scope | handlers.scale) or (
                sets_values and handler.data is not None
            ):
                handler.process_message(site)
        # A replayed trace holds the empty value of a `numpyro.factor`.
        data = site["value"] if 0 not in np.shape(site["value"]) else None
        masks = tuple(each.mask for each in _PYRO_STACK if isinstance(each, handlers.mask))
        plates = tuple(
            each.subsample_size for each in _PYRO_STACK if isinstance(each, numpyro.plate)
        )
        return ActiveHandlers(site["name"], data, masks, site["scale"], plates)

    @property
    def is_ignored(self) -> bool:
        """Whether nothing will read the site's density, as under `Predictive`."""
        return any(mask is False for mask in self.masks)

    def check_bare(self, terms: Array, grid: tuple[int, int]) -> None:
        """Raise if a mask or scale is meant for parts of the data that `terms` has summed over."""
        shape = terms.shape
        for each in map(np.shape, (*self.masks, self.scale)):
            if each[-2:] in (grid, grid[1:], (grid[0], 1)) and not fits(each, shape):
                raise ValueError(f"The handler around the factor has shape {each}. {REPEATED}")
        # Under `vmap` there may be a total for each of the plate's elements.
        if not shape and math.prod(self.plates) > 1 and not is_batched(terms):
            warn(IN_A_PLATE, RuntimeWarning)


def conditioned_names() -> set[str]:
    """The sites that the active `condition` handlers list, under their full names."""
    names: set[str] = set()
    for handler in reversed(_PYRO_STACK):
        if isinstance(handler, handlers.condition):
            names |= set(handler.data or ())
        elif isinstance(handler, handlers.scope) and "sample" not in handler.hide_types:
            names = {f"{handler.prefix}{handler.divider}{name}" for name in names}
    return names


class MaskedTerms(dist.Unit):
    """A factor's terms, to which it has already applied the masks around it."""

    def mask(self, mask: Any) -> Any:
        return self


def fits(shape: tuple[int, ...], into: tuple[int, ...]) -> bool:
    """Whether broadcasting against `shape` leaves each element of `into` a single element."""
    try:
        return math.prod(np.broadcast_shapes(shape, into)) == math.prod(into)
    except ValueError:
        return False


def apply_masks(
    masks: Sequence[ArrayLike], likelihood: Likelihood, obs: Observations
) -> tuple[Observations, Bool[AnyArray, "*batch blocks"]]:
    """The observations with NaN in the masked cells, and which blocks' terms count."""
    arrays = numpy_for(masks, obs, likelihood.layout.block_of)
    terms = (*obs.shape[:-3], likelihood.layout.num_blocks)
    counted = np.ones(terms, bool)
    # A block that does not count still informs the others, if they are simulated from its filter.
    informs = not likelihood.layout.independent and likelihood.options.simulation != "unconditional"
    for mask in map(arrays.asarray, masks):
        if fits(mask.shape, terms):
            counted = (counted & mask).reshape(terms)
            if informs:
                continue
            kept = arrays.take(counted, likelihood.layout.block_of, axis=-1)[..., None, :, None]
        elif fits(mask.shape, obs.shape[:-1]) and mask.ndim < obs.ndim:
            kept = mask[..., None]
        elif fits(mask.shape, obs.shape) and mask.ndim <= obs.ndim:
            kept = mask
        else:
            raise ValueError(
                f"The mask around the factor has shape {mask.shape}, but must have one entry for "
                f"each block, {terms}, or for each test, {obs.shape[:-1]}. NaN in the observations "
                "also marks a test that was not taken."
            )
        obs = arrays.where(kept, obs, np.nan)
    return obs, counted


class _Observations(dist.constraints.ParameterFreeConstraint):
    """Any array, NaN included. The factor checks the values against its emissions itself."""

    def __call__(self, value: Array) -> Array:
        return jnp.ones(jnp.shape(value), bool)

    def feasible_like(self, prototype: Array) -> Array:
        return jnp.full_like(prototype, jnp.nan)


@dist.biject_to.register(_Observations)
def _refuse_as_latent(constraint: _Observations) -> None:
    raise ValueError(NO_OBSERVATIONS)


_UNDER_A_MESH = (
    "Under jax.set_mesh the simulations are not shared out by mesh=. The answer is the same, but "
    "slower. Build the model and the factor outside jax.set_mesh to use every device."
)


class SimBaCLFactor(dist.Distribution):
    """The simulation-based composite likelihood, as a distribution over the observation array.

    The defaults are Algorithm 2 of Rimella, Jewell and Fearnhead (2025).

    Args:
        hmm: The model.
        num_simulations: P. Under mean field, and when blocks do not interact, all P would be
            identical, so one is run.
        simulation: Where the others' states come from: the model (`"unconditional"`), each one's
            filter (`"conditional"`), or the filter's probabilities (`"mean_field"`).
        feedback: True gives the true marginals (Algorithm 1). `"local"` keeps feedback among the
            parts of a split block only.
        blocks: One label per individual. Each block is filtered jointly.
        max_block_size: Larger blocks are split evenly, in the order of the individuals.
        gradient: `"fixed"` holds the simulated states constant. `"gumbel"` relaxes them.
        temperature: Of the Gumbel relaxation; 0.5 by default.
        rng_key: Freezes the simulations. By default the key comes from NumPyro's handlers.
        log_space: Filter in logarithms. By default this is done where underflow is a risk.
        memory_budget: In bytes; half of the device's memory by default.
        chunk_size: Simulations run at once. By default it is chosen for speed.
        mesh: Devices to share the simulations between, and the data sets of `godambe_laplace`.
        validate_args: Passed to `numpyro.distributions.Distribution`.
    """

    pytree_data_fields = ("_likelihood", "_own_key", "_handler_key", "_masks")
    # These do not survive `jit`, and nothing computed depends on them.
    _block_labels = None
    _unobserved_draw = None

    def __init__(
        self,
        hmm: IndividualHMM,
        *,
        num_simulations: int = 256,
        simulation: SimulationName = "unconditional",
        feedback: FeedbackName = False,
        blocks: GroupLabels | None = None,
        max_block_size: int | None = None,
        gradient: GradientName = "fixed",
        temperature: float | None = None,
        rng_key: PRNGKeyArray | None = None,
        log_space: bool | None = None,
        memory_budget: float | None = None,
        chunk_size: int | None = None,
        mesh: Mesh | None = None,
        validate_args: bool | None = None,
    ) -> None:
        if not isinstance(hmm, IndividualHMM):
            raise TypeError(f"hmm must be an IndividualHMM, got {hmm!r}.")
        if not process_of(hmm).channels:
            raise ValueError("The model has no emission: call .observe(...) on it first.")
        if isinstance(mesh, Mesh) and not jax.sharding.get_abstract_mesh().empty:
            # What JAX traces under a current mesh cannot be replayed on one of its devices.
            warn(_UNDER_A_MESH, RuntimeWarning)
            mesh = None
        options = Options(
            num_simulations=num_simulations,
            simulation=simulation,
            feedback=feedback,
            temperature=relaxation(gradient, temperature),
            log_space=log_space,
            memory_budget=memory_budget,
            chunk_size=chunk_size,
            mesh=mesh,
        )
        if feedback == "local" and max_block_size is None:
            raise ValueError(
                "feedback='local' acts among the parts of a split block: pass blocks and "
                "max_block_size, or use feedback=True."
            )
        partition = make_partition(blocks, max_block_size, hmm.num_individuals)
        self._likelihood = Likelihood.of(hmm, partition, options)
        if log_space is False and self._likelihood.log_space:
            raise ValueError(
                "log_space=False needs Reported, Bernoulli or Categorical emissions, because other "
                "densities can underflow. Drop the argument."
            )
        self._block_labels = partition.labels
        self._own_key = rng_key
        remember(self, *axes_of("hmm", hmm), *axes_of("blocks", blocks))
        self._masks: tuple[ArrayLike, ...] = ()
        # NumPyro calls a sample site's log_prob after its handlers have gone, so ask them now.
        self._handler_key = _key_from_handlers() if rng_key is None else None
        super().__init__(event_shape=observations.event_shape(hmm), validate_args=validate_args)

    @property
    def hmm(self) -> IndividualHMM:
        """The model."""
        return self._likelihood.hmm

    @dist.constraints.dependent_property(is_discrete=False)
    def support(self) -> dist.constraints.Constraint:
        """Any array of the event's shape."""
        return dist.constraints.independent(_Observations(), len(self.event_shape))

    def factor(self, name: str, obs: Numbers) -> None:
        """Add one term per block to the model, at the site `name`.

        Under `Predictive` nothing is computed, and `obs=None` gives simulated data at that site.
        A `handlers.mask` around it may have an entry for each block, or for each test.
        """
        around = ActiveHandlers.of(name)
        if around.plates:
            raise ValueError(IN_A_PLATE)
        if around.data is not None or (around.is_ignored and obs is None):
            numpyro.sample(name, self, obs=around.data)
            return
        if around.is_ignored:
            terms = jnp.zeros(self._likelihood.layout.num_blocks)
        else:
            terms = self._terms(obs, around.name, (*self._masks, *around.masks))
            if not fits(np.shape(around.scale), terms.shape):
                raise ValueError(f"The scale has shape {np.shape(around.scale)}. {REPEATED}")
        unit = MaskedTerms(terms) if around.masks or self._masks else dist.Unit(terms)
        numpyro.sample(name, unit, obs=np.empty(unit.shape()), infer={"is_auxiliary": True})

    def block_log_prob(self, obs: Numbers) -> Float[Array, "*batch blocks"]:
        """Each block's log likelihood, in the order of the sorted labels."""
        terms = self._terms(obs, None, self._masks)
        ActiveHandlers.of(None).check_bare(terms, self.event_shape[:2])
        return terms

    def log_prob(self, value: Numbers) -> Float[Array, "*batch"]:
        """The composite log likelihood: the sum of `block_log_prob`."""
        total = self._terms(value, None, self._masks).sum(axis=-1)
        ActiveHandlers.of(None).check_bare(total, self.event_shape[:2])
        return total

    def mask(self, mask: ArrayLike) -> dist.Distribution:
        """The factor with some blocks, or some tests, left out."""
        if isinstance(mask, bool):
            return super().mask(mask)
        return evolve(self, _masks=(*self._masks, mask))

    def sample(
        self, key: PRNGKeyArray, sample_shape: tuple[int, ...] = ()
    ) -> Float[Array, "*batch times individuals"]:
        """Simulated data sets, with every row observed."""
        if not sample_shape:
            return self.hmm.simulate(key).observations
        keys = jax.random.split(key, int(np.prod(sample_shape)))
        return jax.lax.map(self.sample, keys).reshape(*sample_shape, *self.event_shape)

    def __call__(self, *args: Any, **kwargs: Any) -> Any:
        result = super().__call__(*args, **kwargs)
        self._unobserved_draw = result[0] if isinstance(result, tuple) else result
        return result

    def expand(self, batch_shape: Sequence[int]) -> dist.Distribution:
        if tuple(batch_shape):
            raise ValueError(IN_A_PLATE)
        return self

    def _terms(
        self, obs: Numbers, name: str | None, masks: tuple[ArrayLike, ...]
    ) -> Float[Array, "*batch blocks"]:
        # Given a site with obs=None, SVI would draw a data set and then fit it.
        values = observations.shaped_observations(
            self.hmm, None if obs is self._unobserved_draw else obs
        )
        labels, key = observations.labels_of(self.hmm, obs), self._key(name)
        own = Axis("obs", "times", labels.times), Axis("obs", "individuals", labels.individuals)
        masking = (axis for mask in masks if np.ndim(mask) == 2 for axis in axes_of("mask", mask))
        check_order(*own, *axes_of("factor", self), *masking)
        values, counted = apply_masks(masks, self._likelihood, values)
        values = observations.supported(self.hmm, values, labels)

        def evaluate(values: Array) -> Array:
            evaluation = Evaluation(name, self._likelihood, values, key, labels, self._block_labels)
            if (interceptor := INTERCEPTOR.get()) is not None:
                return interceptor(evaluation)
            terms = evaluation.run()
            if (fault := explain(evaluation, terms)) is not None:
                if np.isnan(terms).any():
                    raise ValueError(fault)
                warn(f"The likelihood is zero. {fault}", RuntimeWarning)
            return terms

        if values.ndim == 3:
            terms = evaluate(values)
        else:
            datasets = values.reshape(-1, *values.shape[-3:])
            if INTERCEPTOR.get() is None:
                terms = jax.lax.map(evaluate, datasets)
            else:
                terms = jnp.stack([evaluate(dataset) for dataset in datasets])
            terms = terms.reshape(*values.shape[:-3], -1)
        return jnp.where(counted, terms, 0.0) if masks else terms

    def _key(self, name: str | None) -> PRNGKeyArray:
        if self._own_key is not None:
            return self._own_key
        key = self._handler_key if self._handler_key is not None else _key_from_handlers()
        # NUTS hands every factor key(0), and log_likelihood hands out none: make them agree.
        key = jax.random.key(0) if key is None else key
        return key if name is None else jax.random.fold_in(key, zlib.crc32(name.encode()) >> 1)


def explain(evaluation: Evaluation, terms: ArrayLike) -> str | None:
    """Why some terms are not finite. None if all are, or if they are being traced."""
    values = known(terms)
    if values is None or np.isfinite(values).all():
        return None
    reason = explain_nan if np.isnan(values).any() or (values == np.inf).any() else explain_zero
    _, likelihood, obs, rng_key, labels, _ = evaluation
    return reason(likelihood, np.asarray(obs), rng_key, labels)


def _key_from_handlers() -> PRNGKeyArray | None:
    return numpyro.prng_key() if _PYRO_STACK else None


def likelihood_of(factor: SimBaCLFactor) -> Likelihood:
    return factor._likelihood
