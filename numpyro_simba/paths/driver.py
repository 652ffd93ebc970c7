"""The loop that runs chains from Python: side by side, until a count, a deadline or Ctrl-C."""

import threading
import time
from collections.abc import Callable, Sequence
from concurrent.futures import FIRST_EXCEPTION, ThreadPoolExecutor, wait

import jax
import numpy as np
from jaxtyping import PRNGKeyArray

from numpyro_simba.paths.diagnostics import FEWEST_DRAWS
from numpyro_simba.program.keys import generator_of
from numpyro_simba.program.parallel import with_precision
from numpyro_simba.program.progress import Progress

# One iteration of one chain, which keeps its own state and record.
Step = Callable[[PRNGKeyArray], object]

# Even when time is up each chain gets so many iterations, so that there is something to report.
FEWEST_ITERATIONS = 2 * FEWEST_DRAWS
_POLL_SECONDS = 0.1

# Compiled, this takes a seventh of the time, which counts beside an iteration of a millisecond.
_as_key = jax.jit(jax.random.wrap_key_data)


class Driver:
    """Each chain has a thread and a stream of keys, so the draws do not depend on the cores.

    Args:
        deadline: A reading of `time.monotonic`.
    """

    def __init__(
        self, rng_key: PRNGKeyArray, num_chains: int, deadline: float, progress: Progress
    ) -> None:
        self._generators = generator_of(rng_key).spawn(num_chains)
        self._key_shape = jax.random.key_data(jax.random.key(0)).shape
        self._deadline, self._progress = deadline, progress

    @property
    def is_late(self) -> bool:
        return time.monotonic() > self._deadline

    def repeat(self, steps: Sequence[Step], count: int, at_least: int = 0) -> None:
        """Take each chain's step `count` times, or `at_least` times if the deadline passes.

        Ctrl-C is raised at once. A step that is under way then ends unobserved.
        """
        stop = threading.Event()

        def loop(step: Step, generator: np.random.Generator) -> None:
            for number in range(count):
                if stop.is_set() or (number >= at_least and self.is_late):
                    return
                step(_as_key(generator.integers(2**32, size=self._key_shape, dtype=np.uint32)))
                self._progress.advance()

        self._progress.expect(len(steps) * count)
        pool = ThreadPoolExecutor(len(steps))
        try:
            jobs = zip(steps, self._generators, strict=True)
            running = {pool.submit(with_precision(loop), *job) for job in jobs}
            while running:
                ended, running = wait(running, _POLL_SECONDS, FIRST_EXCEPTION)
                for each in ended:
                    each.result()
        finally:
            stop.set()
            pool.shutdown(wait=False)
