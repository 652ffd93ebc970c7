"""Run chains from Python, side by side, and keep their records in bounded memory."""

import threading
import time
from collections.abc import Callable, Sequence
from typing import Generic, NamedTuple, TypeVar

import numpy as np
from jaxtyping import Float, Int, PRNGKeyArray

from numpyro_simba._reporting import Progress
from numpyro_simba.paths.chain import Chain, advance, start_chain
from numpyro_simba.paths.diagnostics import FEWEST_DRAWS
from numpyro_simba.paths.hmc import TARGET_ACCEPT_PROB
from numpyro_simba.paths.target import Target
from numpyro_simba.program.keys import split_keys
from numpyro_simba.program.parallel import on_threads
from numpyro_simba.program.space import Vector

# One iteration of one chain, which keeps its own state and record.
Step = Callable[[PRNGKeyArray], object]

# Even when time is up each chain gets so many iterations, so that there is something to report.
FEWEST_ITERATIONS = 2 * FEWEST_DRAWS
Item = TypeVar("Item")

# ArviZ's names for the fields of `Info` that are kept. They follow the parameters in each row.
STATS = {
    "diverging": "diverging",
    "acceptance_rate": "accept_prob",
    "n_steps": "num_steps",
    "path_acceptance_rate": "path_accept_prob",
}


class Driver:
    """Each chain has a thread and a stream of keys, so the draws do not depend on the cores.

    Args:
        deadline: A reading of `time.monotonic`.
    """

    def __init__(
        self, rng_key: PRNGKeyArray, num_chains: int, deadline: float, progress: Progress
    ) -> None:
        next_key = split_keys(rng_key)
        self._streams = [split_keys(next_key()) for _ in range(num_chains)]
        self._deadline, self._progress = deadline, progress

    @property
    def is_late(self) -> bool:
        return time.monotonic() > self._deadline

    def repeat(self, steps: Sequence[Step], count: int, at_least: int = 0) -> None:
        """Take each chain's step `count` times, or `at_least` times if the deadline passes.

        Ctrl-C is raised at once. A step that is under way then ends unobserved.
        """
        stop = threading.Event()

        def loop(chain: int) -> None:
            try:
                for number in range(count):
                    if stop.is_set() or (number >= at_least and self.is_late):
                        return
                    steps[chain](self._streams[chain]())
                    self._progress.advance()
            except BaseException:
                stop.set()
                raise

        self._progress.expect(len(steps) * count)
        try:
            on_threads(loop, range(len(steps)), len(steps))
        finally:
            stop.set()


class Draw(NamedTuple):
    """The parameters, and each factor's paths."""

    z: Vector
    paths: tuple[Int[np.ndarray, "columns times"], ...]

    @staticmethod
    def of(chain: Chain) -> "Draw":
        return Draw(np.array(chain.position, float), tuple(map(np.array, chain.paths)))


class Thinned(Generic[Item]):
    """Every `stride`-th of the items offered: all at first, and then `room` to twice as many."""

    def __init__(self, room: int, items: Sequence[Item] = (), stride: int = 1) -> None:
        self._room, self.offered = room, len(items) * stride
        self._kept = list(items), stride  # replaced as one, since another thread may be reading

    def offer(self, make: Callable[[], Item]) -> None:
        items, stride = self._kept
        if self.offered % stride == 0:
            items.append(make())
            if len(items) > 2 * self._room:
                self._kept = items[::2], 2 * stride
        self.offered += 1

    @property
    def stride(self) -> int:
        return self._kept[1]

    def every(self, stride: int) -> list[Item]:
        items, own = self._kept
        return items[:: max(stride // own, 1)]

    def after(self, share: float) -> list[Item]:
        """Without this first share of them."""
        items = self._kept[0]
        return items[int(np.ceil(share * len(items))) :]


class Trace:
    """`rows` holds the parameters and `STATS`. The `draws`, with paths, are far fewer."""

    def __init__(
        self, target: Target, chain: Chain, rows: Thinned[np.ndarray], draws: Thinned[Draw]
    ) -> None:
        self._target, self._num_warmup = target, 0
        self.chain, self.rows, self.draws = chain, rows, draws

    def warm_up(self, num_warmup: int) -> None:
        """Tune afresh in the next so many iterations."""
        chain, self._num_warmup = self.chain, num_warmup
        self.chain = start_chain(self._target, chain.position, chain.paths, chain.tunings)

    def move(self, rng_key: PRNGKeyArray) -> np.ndarray:
        """One iteration. Reading its row waits for it, so that no work is queued at a stop."""
        chain, info = advance(
            rng_key, self._target, self.chain, self._num_warmup, TARGET_ACCEPT_PROB
        )
        stats = [np.asarray(getattr(info, name)) for name in STATS.values()]
        row, self.chain = np.concatenate([np.asarray(chain.position), stats], dtype=float), chain
        return row

    def record(self, rng_key: PRNGKeyArray) -> None:
        row = self.move(rng_key)
        self.draws.offer(lambda: Draw.of(self.chain))
        self.rows.offer(lambda: row)


def aligned(traces: Sequence[Trace]) -> tuple[Float[np.ndarray, "chains draws fields"], int]:
    """The rows that every chain has, and the iterations from one to the next."""
    stride = max(trace.rows.stride for trace in traces)
    rows = [trace.rows.every(stride) for trace in traces]
    length = min(map(len, rows))
    return np.array([each[:length] for each in rows]), stride
