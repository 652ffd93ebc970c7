"""Joint draws of the parameters and of everyone's hidden paths.

The exact route keeps them as it goes. Otherwise the paths are drawn under each draw of the
parameters, and take some sweeps to follow. Those draws are independent, so paths that still
resemble those of the draw before have not had enough.
"""

import math
from collections.abc import Sequence
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int, PRNGKeyArray

from numpyro_simba._reporting import Progress
from numpyro_simba.paths.chain import Chain, sweep_all
from numpyro_simba.paths.diagnostics import BLUR, FEWEST_DRAWS, disagreement, evenly
from numpyro_simba.paths.driver import Draw, Driver
from numpyro_simba.paths.starts import chains_apart
from numpyro_simba.paths.sweeper import Relaxation
from numpyro_simba.paths.target import Target, assess
from numpyro_simba.program.keys import split_keys
from numpyro_simba.program.space import ParameterSpace, Vector

_MOST_BYTES, _FEWEST_PER_CHAIN = 2**28, 20
_NUM_CHAINS, _NUM_PATHS, _NUM_WINDOWS = 2, 200, 8
_TUNING_SWEEPS, _FEWEST_SWEEPS, _MOST_SWEEPS = 40, 4, 512
# Each chain's draws at the looks before the last.
_LOOKS = (15, 40)
# The correlation that may be left halfway through a draw's sweeps, which is about squared by their
# end, and the standard errors that its estimate may add.
_MEMORY, _NUM_ERRORS = 0.2, 2.2
_MOST_R_HAT = 1.1


class DrawnPaths(NamedTuple):
    """`paths` has an array for each factor, laid out as the sampler's."""

    z: Float[np.ndarray, "draws parameters"]
    paths: tuple[Int[np.ndarray, "draws columns times"], ...]

    @staticmethod
    def of(chains: Sequence[Sequence[Draw]], most: int) -> "DrawnPaths":
        """Equally many from each chain in turn, and at most so many."""
        count = min(most, *map(len, chains))
        z, paths = zip(*(c[i] for c in chains for i in evenly(len(c), count)), strict=True)
        return DrawnPaths(np.array(z), tuple(map(np.stack, zip(*paths, strict=True))))

    def by_chain(self, num_chains: int) -> list[list[Draw]]:
        places = np.arange(len(self.z)).reshape(num_chains, -1)
        return [[Draw(self.z[i], tuple(x[i] for x in self.paths)) for i in own] for own in places]


def most_draws(paths: Sequence[Array], wanted: int, num_chains: int) -> int:
    """How many draws of such paths each chain should keep, if `wanted` are wanted in all."""
    affordable = _MOST_BYTES // sum(each.nbytes for each in paths)
    return max(min(wanted, affordable) // num_chains, _FEWEST_PER_CHAIN)


def conditional_paths(
    rng_key: PRNGKeyArray,
    space: ParameterSpace,
    target: Target,
    centre: Vector,
    z: Float[np.ndarray, "draws parameters"],
    deadline: float,
    progress: Progress,
) -> tuple[DrawnPaths, str | None]:
    """The paths, and a doubt if they could not be shown to have mixed."""
    next_key = split_keys(rng_key)
    chains = chains_apart(next_key(), space, target, [centre] * _NUM_CHAINS)
    room = most_draws(chains[0].paths, _NUM_PATHS, _NUM_CHAINS)
    shares = np.array_split(z, _NUM_CHAINS)
    followers = [_Follower(target, *each) for each in zip(chains, shares, strict=True)]
    driver = Driver(next_key(), _NUM_CHAINS, deadline, progress)
    driver.repeat([each.tune for each in followers], _TUNING_SWEEPS)

    def attempt(num_sweeps: int) -> tuple[str | None, float]:
        """What is wrong with draws so many sweeps apart, and how many times more they need."""
        for follower in followers:
            follower.restart(num_sweeps)
        done = -1  # the first draw only lets the paths leave the estimate
        for total in (*(look for look in _LOOKS if look < room), room):
            at_least = (FEWEST_DRAWS - done) * num_sweeps * (num_sweeps == _FEWEST_SWEEPS)
            driver.repeat([each.step for each in followers], (total - done) * num_sweeps, at_least)
            done = total
            if driver.is_late:
                return "time ran out", 1
            if any(each.num_impossible > total / 10 for each in followers):
                return "under many draws of the parameters no possible paths were found", 2
            memory, count = _memory(followers)
            if memory > _MEMORY + _NUM_ERRORS / math.sqrt(count):
                needed = math.log(_MEMORY) / math.log(min(memory, 0.99))
                return f"they still lag behind the parameters after {num_sweeps} sweeps", needed
        histories = [[draw.paths for draw in each.draws] for each in followers]
        found = disagreement(histories, target.grids, space.evaluations, _MOST_R_HAT)
        return found and f"two chains disagree: {found}", 4

    num_sweeps, drawn = _FEWEST_SWEEPS, None
    while True:
        fault, growth = attempt(num_sweeps)
        if min(len(each.draws) for each in followers) >= (_LOOKS[0] if drawn else 1):
            drawn = DrawnPaths.of([each.draws for each in followers], room)
        if fault is None or driver.is_late or num_sweeps == _MOST_SWEEPS:
            break
        num_sweeps = min(2 * math.ceil(num_sweeps * np.clip(growth, 2, 6) / 2), _MOST_SWEEPS)
    if drawn is None:
        raise ValueError(f"No hidden paths were drawn, since {fault}. Use method='exact'.")
    return drawn, fault and (
        f"The hidden paths behind states, forecasts and sources have not mixed: {fault}. The "
        "estimates do not rest on them. For those answers use infer(..., method='exact')."
    )


class _Follower:
    """One chain of paths, whose parameters jump to the next draw after so many sweeps."""

    def __init__(self, target: Target, chain: Chain, z: np.ndarray) -> None:
        self._target, self._grids, self._chain, self._z = target, target.grids, chain, z
        self.restart(_FEWEST_SWEEPS)

    def restart(self, num_sweeps: int) -> None:
        self._num_sweeps, self._sweeps, self.num_impossible = num_sweeps, 0, 0
        self.draws: list[Draw] = []
        # The counts before each draw's sweeps, and halfway through them.
        self.pairs: list[tuple[np.ndarray, np.ndarray]] = []

    def tune(self, rng_key: PRNGKeyArray) -> None:
        self._chain = self._swept(rng_key)

    def step(self, rng_key: PRNGKeyArray) -> None:
        number, phase = divmod(self._sweeps, self._num_sweeps)
        if phase == 0:
            self._before = self._chain
            self._chain = self._chain._replace(position=jnp.asarray(self._z[number], float))
        self._chain = self._chain._replace(paths=self._swept(rng_key).paths)
        self._sweeps += 1
        if number and phase + 1 == self._num_sweeps // 2:
            self.pairs.append((self._counts(self._before), self._counts(self._chain)))
        if phase + 1 < self._num_sweeps:
            return
        if not np.isfinite(assess(self._target, self._chain.position, self._chain.paths)[0]):
            self._chain, self.num_impossible = self._before, self.num_impossible + 1
        elif number:
            self.draws.append(Draw.of(self._chain))

    def _swept(self, rng_key: PRNGKeyArray) -> Chain:
        chain = self._chain
        paths, tunings, accepted = sweep_all(
            rng_key, self._target, chain.position, chain.paths, chain.tunings, Relaxation()
        )
        accepted.block_until_ready()  # so that no work is queued at a stop
        return chain._replace(paths=paths, tunings=tunings)

    def _counts(self, chain: Chain) -> Float[np.ndarray, " windows*states"]:
        """The mean number in each state in each of a few stretches of time."""
        found = []
        for grid, paths in zip(self._grids, chain.paths, strict=True):
            states = grid.states_of(np.asarray(paths)).T
            inside = states == np.arange(grid.num_declared)[:, None, None]
            counts = (inside if grid.present is None else inside & grid.present).sum(axis=2)
            windows = np.array_split(counts, min(_NUM_WINDOWS, len(states)), axis=1)
            found += [window.mean(axis=1) for window in windows]
        return np.concatenate(found)


def _memory(followers: Sequence[_Follower]) -> tuple[float, int]:
    """The largest correlation of a count with its value half a draw earlier, and from how many."""
    pairs = np.array([pair for each in followers for pair in each.pairs])
    centred = pairs - pairs.mean(axis=0)
    variance = centred.var(axis=(0, 1)) + BLUR**2
    return float((centred.prod(axis=1).mean(axis=0) / variance).max()), len(pairs)
