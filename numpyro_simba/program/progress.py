"""A progress bar for work whose amount is only learnt on the way."""

from tqdm.auto import tqdm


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
