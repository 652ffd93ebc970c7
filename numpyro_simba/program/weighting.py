"""How the factors' values enter a model's log density."""

from collections.abc import Callable, Sequence
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
from jaxtyping import Array, Float, PRNGKeyArray, PyTree

from numpyro_simba._tracing.records import AnyArray
from numpyro_simba._tracing.staging import Staged, call_staged, inputs_read, stage
from numpyro_simba.factor.distribution import REPEATED
from numpyro_simba.factor.interception import Evaluation, Interceptor
from numpyro_simba.likelihood.likelihood import Observations
from numpyro_simba.program.sites import Run, holds_terms, is_repeated

# One array for each use of a factor.
Weights = list[Float[np.ndarray, " blocks"]]


class Wiring:
    """The model traced once, as a function of z and of the factors' terms.

    Attributes:
        holders: The sites that are a `numpyro.factor`, or have a `SimBaCLFactor` as distribution.
    """

    def __init__(
        self,
        run_with: Callable[[Array, Interceptor], Run],
        z: Float[np.ndarray, " parameters"],
        evaluations: Sequence[Evaluation],
    ) -> None:
        def outputs(z: Array, terms: list[Array]) -> tuple[Array, dict[str, Array]]:
            supplied = iter(terms)
            run = run_with(z, lambda evaluation: next(supplied))
            logs = {name: run.log_prob(name) for name in run.sample_sites}
            self.holders = [name for name in logs if holds_terms(run.sites[name])]
            self._repeated = [name for name in self.holders if is_repeated(run, name)]
            unscaled = sum((each.sum() for each in logs.values()), jnp.zeros(()))
            values = {name: jnp.asarray(run.sites[name]["value"]) for name in run.deterministic}
            return jnp.stack([run.log_prior + run.log_likelihood, unscaled]), logs | values

        # NumPy's, as this may first be needed inside a trace, which must not differ from the next.
        kind = jnp.result_type(float)
        zeros = [np.zeros(each.likelihood.layout.num_blocks, kind) for each in evaluations]
        self._staged = stage(outputs, np.asarray(z, kind), zeros)
        self._reads = inputs_read(self._staged)[1]
        for name in filter(self.reads_terms, self._repeated):
            raise ValueError(f"The site {name!r} repeats a factor's value. {REPEATED}")

    def reads_parameters(self, name: str) -> bool:
        """Whether a site's log density, or a deterministic site's value, depends on them."""
        return bool(self._reads[name])

    def reads_terms(self, name: str) -> bool:
        return bool(self._reads[name] - {0})

    def site_of(self, index: int) -> str | None:
        """The first site into which the use of a factor at `index` goes."""
        return next((name for name in self.holders if index + 1 in self._reads[name]), None)

    def at(self, z: np.ndarray, terms: Sequence[AnyArray]) -> dict[str, Array]:
        """Each sample site's pointwise log density, unscaled, and each deterministic's value."""
        return call_staged(self._staged, *_floats((z, terms)))[1]

    def slopes(self, z: np.ndarray, terms: Sequence[AnyArray]) -> tuple[Weights, Weights]:
        """The derivatives of the log density in the terms, with `handlers.scale` and without."""
        both = [np.asarray(each, float) for each in _slopes(self._staged, *_floats((z, terms)))]
        return [each[0] for each in both], [each[1] for each in both]


def _floats(tree: PyTree) -> PyTree:
    return jax.tree.map(lambda leaf: np.asarray(leaf, jnp.result_type(float)), tree)


@jax.jit
def _slopes(staged: Staged, z: Array, terms: Sequence[AnyArray]) -> list[Float[Array, "2 blocks"]]:
    return jax.jacrev(lambda terms: staged(z, terms)[0])(terms)


class Choice(NamedTuple):
    """Uses of factors that explain the same data, with the choice among them summed out.

    Attributes:
        shares: The probability of each, with one column if a single choice holds for all blocks.
    """

    members: list[int]
    shares: Float[np.ndarray, "members columns"]


class DataSet(NamedTuple):
    """A data set that the model explains.

    Attributes:
        position: Of the first use of a factor on it.
        evaluation: That use, with NaN for the data that do not count.
        weights: Of each individual's data, and 0 for someone with none.
    """

    position: int
    evaluation: Evaluation
    weights: Float[np.ndarray, " individuals"]


class Weighting(NamedTuple):
    """The weight of each block's term, where the log density is a fixed weighted sum of them.

    Attributes:
        weights: From masks, scales and the model's own multipliers.
        unscaled: The same without `handlers.scale`, which pointwise log likelihoods leave out.
        fault: Why the density is neither such a sum nor one with `mixtures` in it.
    """

    weights: Weights
    unscaled: Weights
    mixtures: tuple[Choice, ...] = ()
    fault: str | None = None

    @property
    def is_sum(self) -> bool:
        return self.fault is None and not self.mixtures

    def require_sum(self, what: str) -> None:
        if not self.is_sum:
            reason = self.fault or "the model sums out a choice between factors"
            raise ValueError(
                f"{what} needs each factor to add its terms to the log density with fixed weights, "
                f"but {reason}. Use SimBaCLFactor(...).factor(name, obs), with a constant mask or "
                "scale if any, and fit each alternative as a model of its own."
            )

    def require_replicable(self) -> None:
        """Raise unless it is clear which data sets the model would produce."""
        if self.fault is not None:
            self.require_sum("Simulating data like the real ones, for intervals or predictions,")

    def counted(self, evaluation: Evaluation, index: int) -> Evaluation:
        """The use of a factor at `index`, with NaN for the data of blocks that have no weight."""
        mixed = any(index in each.members for each in self.mixtures)
        if self.fault is not None or mixed or self.weights[index].all():
            return evaluation
        kept = jnp.asarray(self.weights[index] != 0)[evaluation.likelihood.layout.block_of]
        return evaluation._replace(obs=jnp.where(kept[:, None], evaluation.obs, jnp.nan))

    def targets(self, evaluations: Sequence[Evaluation]) -> list[DataSet]:
        found = []
        for i, evaluation in enumerate(evaluations):
            members = next((each.members for each in self.mixtures if i in each.members), [i])
            if i == members[0]:
                counted = self.counted(evaluation, i)
                weights = np.sum([self.weights[k] for k in members], axis=0)
                seen = ~np.isnan(counted.obs).all(axis=(0, 2))
                found.append(
                    DataSet(i, counted, weights[counted.likelihood.layout.block_of] * seen)
                )
        return found

    def replicate(
        self, evaluations: Sequence[Evaluation], keys: Sequence[PRNGKeyArray]
    ) -> list[Observations]:
        """A simulated data set for each use of a factor. The members of a mixture share one."""
        self.require_replicable()
        data = [each.replicate(key) for each, key in zip(evaluations, keys, strict=True)]
        for members, shares in self.mixtures:
            key = jax.random.fold_in(keys[members[0]], 0x313C)
            choice = jax.random.categorical(key, jnp.log(shares), axis=0)
            layout = evaluations[members[0]].likelihood.layout
            choice = jnp.broadcast_to(choice, (layout.num_blocks,))[layout.block_of, None]
            mixed = jnp.select(
                [choice == k for k in range(len(members))], [data[i] for i in members]
            )
            data = [mixed if i in members else each for i, each in enumerate(data)]
        return data


def find_weighting(
    wiring: Wiring,
    z: Float[np.ndarray, " parameters"],
    evaluations: Sequence[Evaluation],
) -> Weighting:
    """By probing the derivatives of the density in the terms."""
    slopes, generator = wiring.slopes, np.random.default_rng(0)
    zeros = [np.zeros(each.likelihood.layout.num_blocks) for each in evaluations]
    terms = [generator.uniform(-3, 0, len(each)) for each in zeros]
    elsewhere = z + generator.uniform(0.05, 0.1, len(z))
    weights, unscaled = slopes(z, zeros)
    probed, moved = slopes(z, terms)[0], slopes(elsewhere, zeros)[0]

    def faulty(index: int, reason: str) -> Weighting:
        return Weighting(weights, unscaled, fault=f"{evaluations[index].name!r} {reason}")

    curved = [i for i in range(len(weights)) if not _close(weights[i], probed[i])]
    for i in range(len(weights)):
        if i not in curved and not _close(weights[i], moved[i]):
            return faulty(i, "has a weight that depends on the parameters")
        if (weights[i] < 0).any():
            return faulty(i, "is subtracted from it")
    mixtures = []
    while curved:
        first = curved[0]
        members = [i for i in curved if same_data(evaluations[i], evaluations[first])]
        curved = [i for i in curved if i not in members]
        prior, shares, other = (np.array([w[i] for i in members]) for w in (weights, probed, moved))
        if len(members) == 1 or not all(_close(prior.sum(0), w.sum(0)) for w in (shares, other)):
            return faulty(first, "goes through a function that is not linear")
        if _close(shares, shares[:, :1]):
            if not _close(prior, other):
                return faulty(first, "is chosen once, with a probability that is itself estimated")
            # A choice made once is like a parameter, so replicates follow what the data say of it.
            fitted = slopes(z, [each.run() for each in evaluations])[0]
            prior = np.array([fitted[i][:1] for i in members])
        elif not all(evaluations[i].likelihood.layout.independent for i in members):
            return faulty(first, "is chosen block by block, although the blocks interact")
        mixtures.append(Choice(members, prior))
    return Weighting(weights, unscaled, tuple(mixtures))


def same_data(one: Evaluation, other: Evaluation) -> bool:
    """Whether two uses of factors have the same data, and group the individuals alike."""
    blocks = (pd.factorize(np.asarray(each.likelihood.layout.block_of))[0] for each in (one, other))
    return np.array_equal(one.obs, other.obs, equal_nan=True) and np.array_equal(*blocks)


def _close(one: np.ndarray, other: np.ndarray) -> bool:
    return np.allclose(one, other, rtol=1e-4, atol=1e-6)
