"""Joint draws of the parameters and of everyone's hidden paths."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Float, Int, PRNGKeyArray

from numpyro_simba.paths.chain import sweep_all
from numpyro_simba.paths.first_paths import first_chain
from numpyro_simba.paths.population import Leniency
from numpyro_simba.paths.target import Target
from numpyro_simba.program.keys import split_keys
from numpyro_simba.program.parallel import on_threads
from numpyro_simba.program.progress import Progress
from numpyro_simba.program.space import ParameterSpace, Vector

_MOST_BYTES, _FEWEST_DRAWS = 2**28, 40
_NUM_CHAINS, _FIRST_SWEEPS, _SWEEPS_PER_DRAW = 2, 40, 5


class DrawnPaths(NamedTuple):
    """`paths` has an array for each factor, laid out as the sampler's."""

    z: Float[np.ndarray, "draws parameters"]
    paths: tuple[Int[np.ndarray, "draws columns times"], ...]


def most_draws(paths: Sequence[Any], wanted: int) -> int:
    """How many draws of such paths to keep."""
    return min(wanted, max(_MOST_BYTES // sum(each.size for each in paths), _FEWEST_DRAWS))


def paths_at(
    rng_key: PRNGKeyArray,
    space: ParameterSpace,
    target: Target,
    centre: Vector,
    z: Float[np.ndarray, "draws parameters"],
    progress_bar: bool,
) -> DrawnPaths:
    """Paths given the data under each drawn parameter, by a few sweeps from the last one's."""
    next_key = split_keys(rng_key)
    start = first_chain(next_key(), space, target, [centre])
    z = z[: most_draws(start.paths, len(z))]

    def follow(job: tuple[PRNGKeyArray, np.ndarray]) -> list[Any]:
        own_key, paths, tunings, found = split_keys(job[0]), start.paths, start.tunings, []
        for _ in range(_FIRST_SWEEPS):
            paths, tunings, _ = sweep_all(
                own_key(), target, start.position, paths, tunings, Leniency()
            )
        for point in job[1]:
            position = jnp.asarray(point, float)
            for _ in range(_SWEEPS_PER_DRAW):
                paths = sweep_all(own_key(), target, position, paths, tunings, Leniency())[0]
            found.append(jax.device_get(paths))
            progress.advance()
        return found

    with Progress("paths", progress_bar, " draws") as progress:
        progress.expect(len(z))
        parts = on_threads(follow, [(next_key(), x) for x in np.array_split(z, _NUM_CHAINS)])
    drawn = [paths for part in parts for paths in part]
    return DrawnPaths(z, jax.tree.map(lambda *each: np.stack(each), *drawn))
