"""Arrays are matched by position, so one whose labels are in another order must be refused."""

import functools
import inspect
from collections.abc import Callable, Iterator, Mapping
from typing import Literal, NamedTuple, ParamSpec, TypeVar

import numpy as np
import pandas as pd

from numpyro_simba._reporting import warn
from numpyro_simba._tracing.records import evolve
from numpyro_simba.data.files.table import as_text, fold

Arguments = ParamSpec("Arguments")
Built = TypeVar("Built")
Kind = Literal["individuals", "times"]


class Axis(NamedTuple):
    """The labels that an argument came with."""

    name: str
    kind: Kind
    labels: pd.Index


def axes_of(name: str, value: object, rows: Kind = "times", columns: bool = True) -> Iterator[Axis]:
    """A Series runs along the individuals, and so do a frame's `columns`, if they are labels."""
    if isinstance(value, pd.Series):
        yield Axis(name, "individuals", value.index)
    elif isinstance(value, pd.DataFrame):
        yield Axis(name, rows, value.index)
        yield from [Axis(name, "individuals", value.columns)] * columns
    elif isinstance(value, Mapping):
        for each in value.values():
            yield from axes_of(name, each)
    else:
        yield from getattr(value, "_axes", ())


def remember(holder: object, *axes: Axis) -> None:
    """While it is being built. The labels are no part of the pytree, and do not survive `jit`."""
    vars(holder)["_axes"] = (*getattr(holder, "_axes", ()), *axes)


def remembering(method: Callable[Arguments, Built]) -> Callable[Arguments, Built]:
    """Have what a method of the builder returns keep the labels of its arguments."""
    names = list(inspect.signature(method).parameters)

    @functools.wraps(method)
    def wrapped(*args: Arguments.args, **kwargs: Arguments.kwargs) -> Built:
        given = dict(zip(names[1:], args[1:], strict=False)) | kwargs
        built = evolve(method(*args, **kwargs))
        for name, value in given.items():
            remember(built, *axes_of(f"{name} in .{method.__name__}", value))
        return built

    return wrapped


def check_order(*axes: Axis) -> None:
    """Each must list the labels that it shares with the first of its kind in the same order."""
    first: dict[Kind, Axis] = {}
    for axis in axes:
        is_blank = axis.labels.name is None and _is_counting(axis.labels)
        if not is_blank and axis.labels.is_unique:
            _compare(first.setdefault(axis.kind, axis), axis)


def _compare(first: Axis, axis: Axis) -> None:
    if first.labels.equals(axis.labels):
        return
    wanted, given = (_comparable(each) for each in (first, axis))
    wanted, given = wanted[wanted.isin(given)], given[given.isin(wanted)]
    if len(given) != len(wanted) or 2 * len(given) <= len(axis.labels) or wanted.equals(given):
        return
    at = np.argmax(wanted != given)
    found, due = (x.labels[_comparable(x) == y[at]][0] for x, y in ((axis, given), (first, wanted)))
    message = (
        f"The {axis.kind} of {axis.name} are in another order than those of {first.name}: it has "
        f"{found} where that has {due}. Arrays are matched by position, so reorder it, as with "
        f".loc[panel.{axis.kind}], or pass .to_numpy() if its labels mean something else."
    )
    # Sorting a frame leaves its row numbers in such a state, and they may be no ids at all.
    if not any(
        x.labels.name is None and _is_counting(x.labels.sort_values())
        for x in (first, axis)
        if x.labels.dtype.kind == "i"
    ):
        raise ValueError(message)
    warn(message)


def _is_counting(labels: pd.Index) -> bool:
    return labels.dtype.kind == "i" and labels.equals(pd.RangeIndex(len(labels)))


def _comparable(axis: Axis) -> pd.Index:
    """A frame may hold as text the ids or dates that a panel holds as numbers or dates."""
    if axis.kind == "times" and axis.labels.dtype.kind not in "iufm":
        dates = pd.to_datetime(axis.labels.astype(str), format="ISO8601", errors="coerce", utc=True)
        if dates.notna().all():
            return dates
    return pd.Index([fold(as_text(label)).lstrip("0") for label in axis.labels.tolist()])
