"""Random effects in units of their prior's spread.

Where that spread is small, HMC on the effects themselves cannot move it, and misses the lower tail.
Where the data fix the effects, HMC on standardised ones cannot. A step of each kind serves for both
(Yu and Meng, 2011).
"""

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
        def staged(is_standard: bool) -> Staged:
            def convert(point: Array, degree: Array) -> tuple[Array, Array]:
                pieces, logs = {}, [jnp.zeros(())]

                def value_of(site: Site) -> Array:
                    name = site["name"]
                    z = u = point[space.slices[name]].reshape(space.shapes[name])
                    if name in effects:
                        centre, spread = centre_and_spread(site)
                        shift, stretch = degree * centre, spread**degree
                        z, u = (
                            (shift + stretch * u, u) if is_standard else (z, (z - shift) / stretch)
                        )
                        logs.append(jnp.broadcast_to(jnp.log(stretch), z.shape).sum())
                    pieces[name] = (z if is_standard else u).ravel()
                    return transform_of(site)(z)

                space.model.run(value_of, jax.random.key(0))
                return jnp.concatenate([pieces[name] for name in space.slices]), sum(logs)  # type: ignore[return-value]

            return space.stage(convert, jnp.zeros(()))

        return Noncentring(staged(False), staged(True))
