"""A time limit that every evaluation of a model respects, however deep in a fit it is."""

import math
import time
from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar

_DEADLINE: ContextVar[float] = ContextVar("deadline", default=math.inf)


class OutOfTimeError(Exception):
    """The deadline of the enclosing `time_limit` has passed."""


@contextmanager
def time_limit(deadline: float) -> Iterator[None]:
    """`deadline` is a reading of `time.monotonic`. It holds for this thread only."""
    token = _DEADLINE.set(deadline)
    try:
        yield
    finally:
        _DEADLINE.reset(token)


def after_share(share: float) -> float:
    """When this share of the time that is now left will have passed."""
    now = time.monotonic()
    return now + share * (_DEADLINE.get() - now)


def check_time() -> None:
    if time.monotonic() > _DEADLINE.get():
        raise OutOfTimeError
