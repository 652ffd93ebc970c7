"""Checks on what users pass in.

A bad value that is known raises. A traced one becomes NaN, which reaches the likelihood.
"""

import datetime
import difflib
import re
from collections.abc import Callable, Iterable, Mapping
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
from jaxtyping import Array, ArrayLike, Float, Int, PyTree

from numpyro_simba._tracing.records import AnyArray, is_traced, known
from numpyro_simba._tracing.staging import Staged, stage
from numpyro_simba.hmm.arguments import GroupLabels, Numbers

# How far probabilities that should sum to 1 may overshoot by float32 rounding.
ROUNDING = 1e-6
_TIMES = np.timedelta64, np.datetime64, datetime.timedelta, datetime.date


def unknown_name(kind: str, name: object, choices: Iterable[object]) -> ValueError:
    options = list(choices)
    close = difflib.get_close_matches(str(name), map(str, options), n=1)
    hint = f" Did you mean {close[0]!r}?" if close else ""
    return ValueError(f"Unknown {kind} {name!r}: use one of {options}.{hint}")


def state_index(states: tuple[str, ...], name: str) -> int:
    if name not in states:
        raise unknown_name("state", name, states)
    return states.index(name)


def positive_int(name: str, value: int, minimum: int = 1) -> int:
    is_time = isinstance(value, _TIMES)
    is_integer = isinstance(value, int | np.integer) and not (is_time or isinstance(value, bool))
    if not is_integer or value < minimum:
        hint = " Count the steps, as in duration // pd.Timedelta(days=1)." if is_time else ""
        raise ValueError(f"{name} must be an integer of at least {minimum}, got {value!r}.{hint}")
    return int(value)


def checked_level(level: float) -> float:
    if not 0 < level < 1:
        raise ValueError(f"level is {level}, but must be between 0 and 1, such as 0.95.")
    return level


def as_floats(name: str, value: Numbers) -> AnyArray:
    """An array of JAX's default float type. Known values are copied, and stay known under `jit`."""
    if is_traced(value):
        return jnp.asarray(value, float)
    refuse_times(name, value)
    try:
        if isinstance(value, pd.DataFrame | pd.Series) and _has_na(value):
            value = value.astype("Float64").to_numpy(float, na_value=np.nan)
        elif isinstance(value, np.ma.MaskedArray):
            value = np.ma.filled(value.astype(float), np.nan)
        return np.array(value, jnp.result_type(float))
    except (TypeError, ValueError) as error:
        raise TypeError(f"{name} must be a number or an array of numbers: {error}.") from None


def refuse_times(name: str, value: object) -> None:
    """NumPy would read a duration or a date as a count of some tiny unit."""
    if isinstance(value, pd.DataFrame):
        value = value.loc[:, [each.kind not in "iufb" for each in value.dtypes]]
    try:
        array = np.asarray(value) if not is_traced(value) else np.zeros(())
    except ValueError:  # rows of unequal length, which the caller reports
        return
    cells = array.flat if array.dtype == object else array.flat[:1]
    if any(isinstance(cell, _TIMES) for cell in cells):
        raise TypeError(
            f"{name} holds durations or dates, but must hold numbers. Divide a duration by your "
            "unit of time, as in (end - start) / pd.Timedelta(days=1)."
        )


def _has_na(table: pd.DataFrame | pd.Series) -> bool:
    """Whether there may be a `pd.NA`, which NumPy cannot convert."""
    kinds = table.dtypes if isinstance(table, pd.DataFrame) else [table.dtype]
    return any(isinstance(kind, pd.api.extensions.ExtensionDtype) for kind in kinds)


def check_shape(name: str, shape: tuple[int, ...], allowed: Mapping[str, tuple[int, ...]]) -> None:
    """Require one of the `allowed` shapes, which are keyed by their description."""
    if shape in allowed.values():
        return
    expected = " or ".join(
        f"{text} = {sizes}" if sizes else text for text, sizes in allowed.items()
    )
    swapped = (*shape[1::-1], *shape[2:])
    hint = " It looks transposed: time comes first." if swapped in allowed.values() else ""
    raise ValueError(f"{name} has shape {shape}, but must be {expected}.{hint}")


def grid_shapes(num_times: int, num_individuals: int) -> dict[str, tuple[int, ...]]:
    """The shapes of a quantity that may vary over individuals and time."""
    return {
        "a scalar": (),
        "(individuals,)": (num_individuals,),
        "(times, individuals)": (num_times, num_individuals),
        "(times, 1)": (num_times, 1),
    }


def in_range(name: str, value: Any, remedy: str, high: float = np.inf) -> Float[Array, "..."]:
    """Require finite values between 0 and `high`."""
    array = known(value)
    if array is None:
        return jnp.where((value >= 0) & (value <= high), 1.0, jnp.nan) * value
    bad = ~((array >= 0) & (array <= high) & np.isfinite(array))
    if bad.any():
        place = tuple(int(i) for i in np.argwhere(bad)[0])
        found = array[place]
        fault = "negative" if found < 0 else f"above {high:g}" if found > high else "not finite"
        where = f" at index {place[0] if len(place) == 1 else place}" if place else ""
        raise ValueError(f"{name} is {found:g}{where}, which is {fault}. {remedy}")
    return value


def probability(name: str, value: Numbers) -> Float[Array, "..."]:
    return in_range(name, value, "Keep it in [0, 1], for example with a Beta prior.", high=1.0)


def remaining_probability(name: str, total: ArrayLike) -> Float[Array, "..."]:
    """One minus a sum of probabilities."""
    total = in_range(f"The sum of {name}", total, "Reduce them.", high=1 + ROUNDING)
    return jnp.where(total > 1, 0.0, 1 - total)


def words_of(label: object) -> set[str]:
    """The words of a column's name, however they are joined."""
    return {word.lower() for word in re.findall("[A-Z]?[a-z]+|[A-Z]+(?![a-z])", str(label))}


def factorize(name: str, labels: GroupLabels) -> tuple[Int[np.ndarray, " individuals"], pd.Index]:
    """Number labels of any type, in sorted order."""
    if not isinstance(labels, list | tuple):
        labels = np.asarray(labels)
        if labels.ndim != 1:
            raise ValueError(f"{name} has shape {labels.shape}: give one label per individual.")
    series = pd.Series(labels)
    try:
        codes, names = pd.factorize(series, sort=True)
    except TypeError:  # labels that cannot be ordered keep their order of appearance
        codes, names = pd.factorize(series)
    if (codes < 0).any():
        raise ValueError(
            f"{name} is missing for individual {np.argmax(codes < 0)}. "
            "Give an individual who belongs to no group a label of their own."
        )
    return codes.astype(np.int32), names


def stage_users(name: str, function: Callable[..., PyTree], *examples: PyTree) -> Staged:
    """As `stage`, for a function that the user wrote."""
    try:
        return stage(function, *examples)
    except (jax.errors.JAXTypeError, jax.errors.JAXIndexError) as error:
        raise TypeError(
            f"{name} is compiled by JAX, so its arguments are traced. Use jax.numpy in place of "
            "numpy and scipy, .to_numpy() on pandas columns, jnp.asarray(values)[t] to look up a "
            "row, jnp.interp to look up an age, and jnp.where in place of `if`."
        ) from error
