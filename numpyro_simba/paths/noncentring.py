"""Random effects in units of their prior's spread.

Where that spread is small, HMC on the effects themselves cannot move it, and misses the lower tail.
Where the data fix the effects, HMC on standardised ones cannot. A step of each kind serves for both
(Yu and Meng, 2011).
"""

import functools
from collections.abc import Collection
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array

from numpyro_simba._tracing.staging import Staged
from numpyro_simba.program.sites import Site, centre_and_spread, transform_of
from numpyro_simba.program.space import ParameterSpace


class Noncentring(NamedTuple):
    """Each maps a point and a `degree` of 0 or 1 to the other point, and to log |dz / du|."""

    to_standard: Staged
    from_standard: Staged

    @staticmethod
    def of(space: ParameterSpace, effects: Collection[str]) -> "Noncentring":
        def convert(is_standard: bool, point: Array, degree: Array) -> tuple[Array, Array]:
            other, logs = space.by_site(point), [jnp.zeros(())]

            def value_of(site: Site) -> Array:
                z = u = other[name := site["name"]]
                if name in effects:
                    centre, spread = centre_and_spread(site)
                    shift, stretch = degree * centre, spread**degree
                    z, u = (shift + stretch * u, u) if is_standard else (z, (z - shift) / stretch)
                    logs.append(jnp.broadcast_to(jnp.log(stretch), z.shape).sum())
                other[name] = z if is_standard else u
                return transform_of(site)(z)

            space.model.run(value_of, jax.random.key(0))
            return space.joined(other), jnp.stack(logs).sum()

        both = (functools.partial(convert, is_standard) for is_standard in (False, True))
        return Noncentring(*(space.stage(each, jnp.zeros(())) for each in both))
