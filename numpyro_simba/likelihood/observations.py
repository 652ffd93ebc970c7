"""Check observations against a model, and keep the labels they came with."""

import warnings
from collections.abc import Callable
from typing import NamedTuple, SupportsIndex, cast

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
from jaxtyping import PyTree

from numpyro_simba._tracing.records import is_traced, known
from numpyro_simba.hmm.arguments import Numbers
from numpyro_simba.hmm.checks import as_floats, check_shape
from numpyro_simba.hmm.model import IndividualHMM, process_of
from numpyro_simba.hmm.observation.emissions import DistributionChannel
from numpyro_simba.hmm.observation.families import has_density
from numpyro_simba.hmm.presence import check_attendance
from numpyro_simba.likelihood.likelihood import Observations

NO_OBSERVATIONS = (
    "obs is None, so there are no data to fit. Pass the observations. To simulate data, call "
    "hmm.simulate or run the model under numpyro.infer.Predictive."
)


class Labels(NamedTuple):
    times: pd.Index
    individuals: pd.Index
    channels: pd.Index

    def place(self, row: SupportsIndex, individual: SupportsIndex) -> str:
        time = self.times.astype(str)[int(row)]
        return f"individual {self.individuals[int(individual)]} at time {time}"


def labels_of(hmm: IndividualHMM, obs: Numbers) -> Labels:
    """The labels of a `Panel` or a data frame, and positions otherwise."""
    frame = obs if isinstance(obs, pd.DataFrame) else None
    times = getattr(obs, "times", None) if frame is None else frame.index
    individuals = getattr(obs, "individuals", None) if frame is None else frame.columns
    channels = getattr(obs, "channels", None) if frame is None else None
    sizes = full_shape(hmm)
    return Labels(
        *(
            pd.RangeIndex(size) if given is None else pd.Index(given)
            for given, size in zip((times, individuals, channels), sizes, strict=True)
        )
    )


def full_shape(hmm: IndividualHMM) -> tuple[int, int, int]:
    """The numbers of times, individuals and channels."""
    return hmm.num_times, hmm.num_individuals, len(process_of(hmm).channels)


def event_shape(hmm: IndividualHMM) -> tuple[int, ...]:
    shape = full_shape(hmm)
    return shape[:2] if shape[2] == 1 else shape


def checked_observations(hmm: IndividualHMM, obs: Numbers) -> Observations:
    return supported(hmm, shaped_observations(hmm, obs), labels_of(hmm, obs))


def shaped_observations(hmm: IndividualHMM, obs: Numbers | None) -> Observations:
    """The observations with an axis of channels, after any leading axes of data sets."""
    if obs is None:
        raise ValueError(NO_OBSERVATIONS)
    values = as_floats("obs", obs)
    shape, full = event_shape(hmm), full_shape(hmm)
    if values.shape != full:
        if values.shape[-len(shape) :] != shape:
            axes = "(times, individuals)" if len(shape) == 2 else "(times, individuals, channels)"
            check_shape("obs", values.shape, {axes: shape})
        values = values.reshape(*values.shape[: -len(shape)], *full)
    return values


def supported(hmm: IndividualHMM, values: Observations, labels: Labels) -> Observations:
    """The values, once checked. Traced ones that are wrong will give a NaN likelihood."""
    values = check_attendance(process_of(hmm).present, values, labels.place)
    if not is_traced(values):
        _check_support(hmm, np.asarray(values), labels)
    return values


def _check_support(hmm: IndividualHMM, values: np.ndarray, labels: Labels) -> None:
    for c, channel in enumerate(process_of(hmm).channels):
        column = values[..., c]
        with jax.ensure_compile_time_eval(), np.errstate(invalid="ignore"):
            allowed = known(_on_each(channel.supports, column))
        # A support that moves with the parameters is not known yet.
        bad = np.isinf(column) if allowed is None else ~(allowed | np.isnan(column))
        if bad.any():
            place = tuple(np.argwhere(bad)[0])
            where = f" in channel {labels.channels[c]}" if len(labels.channels) > 1 else ""
            raise ValueError(
                f"The observation {column[place]:g} of {labels.place(*place[-2:])}{where} is "
                f"outside the emission's support: {channel.describe()}. {bad.sum()} values are. "
                "Code a missing test as NaN."
            )
        if isinstance(channel, DistributionChannel) and column.ndim == 2:
            _warn_if_densities_are_unused(channel, column)


def _on_each(function: Callable[[PyTree], PyTree], grids: np.ndarray) -> PyTree:
    """Apply a function of one (T, N) array across any leading axes."""
    if grids.ndim == 2:
        return function(grids)
    return jnp.stack([_on_each(function, each) for each in grids])


def _warn_if_densities_are_unused(channel: DistributionChannel, values: np.ndarray) -> None:
    if not any(map(has_density, channel.distributions)):
        return
    with jax.ensure_compile_time_eval():
        exact = known(channel.at_atoms(cast(jax.Array, values)))
    missing = np.isnan(values)
    if exact is not None and (exact | missing).all() and len(np.unique(values[~missing])) > 2:
        warnings.warn(
            f"The emission mixes counts and densities ({channel.describe()}), and every "
            "observation is a count, which a density gives with probability 0. If the values are "
            "rounded, use a discrete family in every state.",
            RuntimeWarning,
            stacklevel=2,
        )
