"""What the user is told beside a result: warnings, and progress."""

import inspect
import warnings

from tqdm.auto import tqdm

# A warning points past these, at the user's own line.
_LIBRARIES = ("numpyro_simba", "numpyro", "jax", "contextlib")


class InferenceWarning(UserWarning):
    """A result was computed, but should not be trusted as it stands."""


def warn(message: str, category: type[Warning] = UserWarning) -> None:
    frame, depth = inspect.currentframe(), 1
    while frame and frame.f_globals.get("__name__", "").partition(".")[0] in _LIBRARIES:
        frame, depth = frame.f_back, depth + 1
    warnings.warn(message, category, stacklevel=depth)


def warn_of(*doubts: str | None) -> None:
    for doubt in filter(None, doubts):
        warn(doubt, InferenceWarning)


class Progress:
    """Counts evaluations. Each stage says what it expects, so there is always a time left."""

    def __init__(self, description: str, shown: bool, unit: str = " scores") -> None:
        self._bar = tqdm(desc=description, total=1, unit=unit, disable=not shown)
        self._done = self._total = 0

    def __enter__(self) -> "Progress":
        return self

    def __exit__(self, *exception: object) -> None:
        self._aim_at(self._done)
        self._bar.close()

    def expect(self, count: int) -> None:
        """About so many more than were expected until now."""
        self._aim_at(self._total + count)

    def advance(self, count: int = 1, note: str | None = None) -> None:
        self._done += count
        if self._done >= self._total:
            self._aim_at(self._done + self._done // 4 + 1)
        if note is not None:
            self._bar.set_postfix_str(note, refresh=False)
        self._bar.update(count)

    def _aim_at(self, total: int) -> None:
        self._total = self._bar.total = total
