"""Check observations against a model, and keep the labels they came with."""

from typing import Any, NamedTuple

import jax
import numpy as np
import pandas as pd

from numpyro_simba._tracing.records import is_traced, known
from numpyro_simba.hmm.checks import as_floats, check_shape
from numpyro_simba.hmm.model import IndividualHMM, process_of
from numpyro_simba.likelihood.likelihood import Observations

NO_OBSERVATIONS = (
    "obs is None, so there are no data to fit. Pass the observations. To simulate data, call "
    "hmm.simulate or run the model under numpyro.infer.Predictive."
)


class Labels(NamedTuple):
    times: pd.Index
    individuals: pd.Index
    channels: pd.Index

    def place(self, row: Any, individual: Any) -> str:
        time = self.times.astype(str)[int(row)]
        return f"individual {self.individuals[int(individual)]} at time {time}"


def labels_of(hmm: IndividualHMM, obs: Any) -> Labels:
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


def checked_observations(hmm: IndividualHMM, obs: Any) -> Observations:
    values = shaped_observations(hmm, obs)
    check_support(hmm, values, labels_of(hmm, obs))
    return values


def shaped_observations(hmm: IndividualHMM, obs: Any) -> Observations:
    """The observations with an axis of channels, after any leading axes of data sets."""
    if obs is None:
        raise ValueError(NO_OBSERVATIONS)
    if isinstance(obs, np.ma.MaskedArray):
        obs = np.ma.filled(obs.astype(float), np.nan)
    values = as_floats("obs", obs)
    shape, full = event_shape(hmm), full_shape(hmm)
    if values.shape != full:
        if values.shape[-len(shape) :] != shape:
            axes = "(times, individuals)" if len(shape) == 2 else "(times, individuals, channels)"
            check_shape("obs", values.shape, {axes: shape})
        values = values.reshape(*values.shape[: -len(shape)], *full)
    return values


def check_support(hmm: IndividualHMM, values: np.ndarray, labels: Labels) -> None:
    if is_traced(values):
        return
    for c, channel in enumerate(process_of(hmm).channels):
        column = values[..., c]
        with jax.ensure_compile_time_eval(), np.errstate(invalid="ignore"):
            supported = known(channel.supports(column))
        # A support that moves with the parameters is not known yet.
        bad = np.isinf(column) if supported is None else ~(supported | np.isnan(column))
        if bad.any():
            place = tuple(np.argwhere(bad)[0])
            where = f" in channel {labels.channels[c]}" if len(labels.channels) > 1 else ""
            raise ValueError(
                f"The observation {column[place]:g} of {labels.place(*place[-2:])}{where} is "
                f"outside the emission's support: {channel.describe()}. {bad.sum()} values are. "
                "Code a missing test as NaN."
            )
