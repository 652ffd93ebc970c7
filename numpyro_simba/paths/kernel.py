"""The exact sampler as a NumPyro kernel."""

import hashlib
from collections.abc import Callable, Mapping
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int, PRNGKeyArray
from numpyro import handlers
from numpyro.infer.mcmc import MCMCKernel
from numpyro.util import is_prng_key

from numpyro_simba._tracing.records import is_traced, record, static
from numpyro_simba.hmm.presence import ABSENT
from numpyro_simba.paths.chain import Chain, Info, advance
from numpyro_simba.paths.hmc import TARGET_ACCEPT_PROB, Adaptation
from numpyro_simba.paths.population import Grid
from numpyro_simba.paths.starts import InitStrategy, chain_from, outside_any_trace
from numpyro_simba.paths.target import Position, Target
from numpyro_simba.program.keys import plain
from numpyro_simba.program.sites import BoundModel
from numpyro_simba.program.space import ParameterSpace, Params


@record
class Origin:
    """What a state was made for. JAX compiles anew when it changes, and keeps no stale data.

    Attributes:
        digest: Of the model's program and data.
    """

    digest: str = static()
    num_warmup: int = static()


class PathGibbsState(NamedTuple):
    """The fields that `PathGibbs` documents. Those from `declared` on are its own."""

    i: Int[Array, ""]
    z: Params
    potential_energy: Float[Array, ""]
    adapt_state: Adaptation
    accept_prob: Float[Array, ""]
    num_steps: Int[Array, ""]
    diverging: Bool[Array, ""]
    energy: Float[Array, ""]
    path_accept_prob: Float[Array, ""]
    mean_accept_prob: Float[Array, ""]
    declared: dict[str, Int[Array, "times columns"]]
    shares: dict[str, Float[Array, "times columns states"]]
    grids: dict[str, Grid]
    chain: Chain
    rng_key: PRNGKeyArray
    origin: Origin

    # As properties, these cost nothing unless they are asked for.
    @property
    def paths(self) -> dict[str, Int[Array, "times individuals"]]:
        return {name: self.grids[name].spread(x, ABSENT) for name, x in self.declared.items()}

    @property
    def counts(self) -> dict[str, Int[Array, "times states"]]:
        return {name: x.sum(axis=-2) for name, x in _one_hot(self.grids, self.declared).items()}

    @property
    def probabilities(self) -> dict[str, Float[Array, "times individuals states"]]:
        return {name: self.grids[name].spread(x, jnp.nan) for name, x in self.shares.items()}


class PathGibbs(MCMCKernel):
    """An MCMC kernel for the exact posterior of a model that holds `SimBaCLFactor`s.

    Each iteration redraws hidden paths, one individual's given the others', and then moves every
    latent site by HMC, a second time with any random effects standardised. The factors'
    `simulation`, `blocks`, `feedback` and `num_simulations` play no part. As under NUTS, a
    `numpyro.param` site keeps its initial value.

    `extra_fields` may name `"potential_energy"`, `"energy"`, `"accept_prob"`, `"mean_accept_prob"`,
    `"num_steps"` and `"adapt_state.step_size"`, as for NUTS, and `"path_accept_prob"`. Two more
    give a dict with an entry for each factor's site: `"counts"`, the (T, K) numbers in each state,
    and `"paths"`, the (T, N) states themselves. `mcmc.last_state.probabilities` is such a dict of
    (T, N, K) state probabilities, over all the iterations since the warm-up. Someone absent
    has the state -1 and the probabilities NaN.

    Of several chains, some start with as few cases as the data allow, and the others from a large
    epidemic. A state can be resumed only with the model and the data that it came from.

    Args:
        model: A NumPyro model whose latent sites are continuous.
        init_strategy: One of NumPyro's, such as `init_to_value(values=fit.params)`. By default
            every site starts in the middle of its prior.
        target_accept_prob: For the HMC step, whose size is tuned during the warm-up.
    """

    def __init__(
        self,
        model: Callable[..., object],
        *,
        init_strategy: InitStrategy | None = None,
        target_accept_prob: float = TARGET_ACCEPT_PROB,
    ) -> None:
        if not callable(model):
            raise TypeError(f"model must be a function, got {model!r}.")
        if init_strategy is not None and not callable(init_strategy):
            raise TypeError(
                f"init_strategy is {init_strategy!r}, but must be a function such as "
                "numpyro.infer.init_to_value(values=...)."
            )
        if not 0 < target_accept_prob < 1:
            raise ValueError(f"target_accept_prob is {target_accept_prob}: keep it inside (0, 1).")
        self._model, self._init_strategy = model, init_strategy
        self._target_accept_prob = target_accept_prob
        self._prepared: Any = None
        self._last_call: tuple[object, int] = (None, 0)

    @property
    def model(self) -> Callable[..., object]:
        """The model."""
        return self._model

    @property
    def sample_field(self) -> str:
        return "z"

    @property
    def default_fields(self) -> tuple[str, ...]:
        return "z", "diverging"

    def init(
        self,
        rng_key: PRNGKeyArray,
        num_warmup: int,
        init_params: Params | None,
        model_args: tuple[object, ...],
        model_kwargs: Mapping[str, object] | None,
    ) -> PathGibbsState:
        """Find first paths. Raises ValueError, naming an individual and a time, if none exist."""
        _require_known(model_args, model_kwargs)
        fixed = handlers.block(self._model, hide_fn=lambda site: site["type"] == "param")

        def prepare() -> tuple[ParameterSpace, Target]:
            space = ParameterSpace(
                BoundModel.of(fixed, model_args, model_kwargs), {}, complete=False
            )
            _ = space.values  # staged now, since `postprocess_fn` runs while MCMC is tracing
            return space, Target.of(space)

        space, target = outside_any_trace(prepare)
        self._prepared = _Prepared(space, target, Origin(_digest(target), num_warmup))
        if is_prng_key(rng_key):
            # MCMC starts sequential chains one by one, with the same dict of keyword arguments.
            kwargs, number = self._last_call
            number = number + 1 if model_kwargs is kwargs is not None else 0
            self._last_call = model_kwargs, number
            return self._start(rng_key, init_params, number)
        states = [
            self._start(key, jax.tree.map(lambda leaf, c=c: leaf[c], init_params), c)
            for c, key in enumerate(rng_key)
        ]
        return jax.tree.map(lambda *leaves: jnp.stack(leaves), *states)

    def sample(
        self,
        state: PathGibbsState,
        model_args: tuple[object, ...],
        model_kwargs: Mapping[str, object],
    ) -> PathGibbsState:
        """One iteration."""
        _require_known(model_args, model_kwargs)
        if state.origin.digest != self._prepared.origin.digest:
            raise ValueError(
                "This state comes from a run on other data or with another model, so its hidden "
                "paths and state probabilities do not apply. Set mcmc.post_warmup_state = None, "
                "and to start where it ended pass init_params=mcmc.last_state.z."
            )
        # Under vmap every loop would run as long as the slowest chain's, and copy all it carries.
        return self._step(state) if state.i.ndim == 0 else jax.lax.map(self._step, state)

    def postprocess_fn(
        self, model_args: tuple[object, ...], model_kwargs: Mapping[str, object]
    ) -> Callable[[Params], Params]:
        return lambda z: self._prepared.space.constrain(self._prepared.flatten(z))

    def get_diagnostics_str(self, state: PathGibbsState) -> str:
        return (
            f"{state.num_steps} steps of size {state.adapt_state.step_size:.2e}. "
            f"acc. prob={state.mean_accept_prob:.2f}, of paths={state.path_accept_prob:.2f}"
        )

    def __getstate__(self) -> dict[str, object]:
        return vars(self) | {"_prepared": None, "_last_call": (None, 0)}

    def _start(
        self, rng_key: PRNGKeyArray, init_params: Params | None, number: int
    ) -> PathGibbsState:
        space, target, origin = prepared = self._prepared
        rng_key, start_key = jax.random.split(rng_key)
        given = None if init_params is None else prepared.flatten(init_params)
        chain = chain_from(start_key, space, target, self._init_strategy, given, number)
        grids = dict(zip(prepared.names, jax.device_put(target.grids), strict=True))
        zero, declared = jnp.zeros(()), prepared.declare(grids, chain)
        shares = {name: x.astype(float) for name, x in _one_hot(grids, declared).items()}
        info = Info(zero, jnp.zeros((), int), jnp.zeros((), bool), zero, zero)
        shown = *prepared.shown(chain, chain.potential_energy), *info, zero
        return PathGibbsState._make((*shown, declared, shares, grids, chain, rng_key, origin))

    def _step(self, state: PathGibbsState) -> PathGibbsState:
        prepared, num_warmup = self._prepared, state.origin.num_warmup
        rng_key, step_key = jax.random.split(state.rng_key)
        chain = state.chain._replace(position=prepared.flatten(state.z))
        # The data reach XLA as constants, which it would spend minutes folding.
        target = jax.lax.optimization_barrier(prepared.target)
        chain, info = advance(step_key, target, chain, num_warmup, self._target_accept_prob)
        declared = prepared.declare(state.grids, chain)
        fixed = target.fixed_terms(chain.position, chain.paths)
        count = jnp.where(state.i < num_warmup, state.i, state.i - num_warmup) + 1
        mean_accept_prob, shares = jax.tree.map(
            lambda mean, new: mean + (new - mean) / count,
            (state.mean_accept_prob, state.shares),
            (info.accept_prob, _one_hot(state.grids, declared)),
        )
        shown: tuple[Any, Any, Any, Any] = prepared.shown(chain, chain.potential_energy - fixed)
        return PathGibbsState(
            *shown,
            **info._replace(energy=info.energy - fixed)._asdict(),
            mean_accept_prob=mean_accept_prob,
            declared=declared,
            shares=shares,
            grids=state.grids,
            chain=chain,
            rng_key=rng_key,
            origin=state.origin,
        )


class _Prepared(NamedTuple):
    space: ParameterSpace
    target: Target
    origin: Origin

    def flatten(self, z: Params) -> Position:
        shapes = {name: jnp.shape(value) for name, value in z.items()}
        if shapes != self.space.shapes:
            raise ValueError(
                f"init_params has the shapes {shapes}, but must hold the unconstrained values of "
                f"all the latent sites: {self.space.shapes}."
            )
        return self.space.joined(z)

    def shown(self, chain: Chain, energy: Array) -> tuple[Array, Params, Array, Adaptation]:
        """The fields with which a `PathGibbsState` begins. Those of an `Info` follow."""
        adaptation = jax.tree.map(lambda leaf: leaf[0], chain.adaptations)
        return chain.iteration, self.space.by_site(chain.position), energy, adaptation

    @property
    def names(self) -> list[str]:
        return [str(each.name) for each in self.space.evaluations]

    def declare(self, grids: dict[str, Grid], chain: Chain) -> dict[str, Array]:
        pairs = zip(self.names, chain.paths, strict=True)
        return {name: grids[name].declare(hidden) for name, hidden in pairs}


def _digest(target: Target) -> str:
    """The same in another process, so that a pickled state can be resumed."""
    steps = [equation.primitive.name for equation in target.terms.program.jaxpr.eqns]
    digest = hashlib.blake2b(" ".join(steps).encode())
    for values in jax.tree.leaves(target.terms):
        digest.update(plain(values).tobytes())
    return digest.hexdigest()


def _one_hot(grids: dict[str, Grid], declared: dict[str, Array]) -> dict[str, Array]:
    return {k: x[..., None] == jnp.arange(grids[k].num_declared) for k, x in declared.items()}


def _require_known(
    model_args: tuple[object, ...], model_kwargs: Mapping[str, object] | None
) -> None:
    if is_traced((model_args, model_kwargs)):
        raise ValueError(
            "PathGibbs plans its sweeps from the contacts in the data, so the model's arguments "
            "cannot be traced. Drop jit_model_args=True, and any jit or vmap over the data."
        )
