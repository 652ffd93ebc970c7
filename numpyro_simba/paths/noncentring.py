"""Random effects in units of their prior's spread.

Where that spread is small, HMC on the effects themselves cannot move it, and misses the lower tail.
Where the data fix the effects, HMC on standardised ones cannot. A step of each kind serves for both
(Yu and Meng, 2011).
"""

from collections.abc import Collection
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpyro.distributions as dist
from jaxtyping import Array

from numpyro_simba._tracing.staging import Staged
from numpyro_simba.program.sites import Site, has_edge, transform_of
from numpyro_simba.program.space import ParameterSpace, plain_prior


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


def centre_and_spread(site: Site) -> tuple[Array | float, Array | float]:
    """Of the prior, on the unconstrained scale. They may be rough: any choice is exact."""
    prior, transform = plain_prior(site.get("fn")), transform_of(site)
    if site["type"] != "sample" or isinstance(prior, dist.Uniform):
        return 0.0, 1.0
    is_real = not has_edge(site) or isinstance(prior, dist.LogNormal)
    if is_real and hasattr(prior, "loc") and hasattr(prior, "scale"):
        return prior.loc, prior.scale
    try:
        mean, variance = (jnp.asarray(each, float) for each in (prior.mean, prior.variance))
    except Exception:  # a family lacks these in many ways
        return 0.0, 1.0
    if transform.inverse_shape(shape := site["fn"].shape()) != shape:
        return 0.0, 1.0
    mean = jnp.broadcast_to(mean, shape)
    centre, slope = jax.jvp(transform.inv, (mean,), (jnp.ones_like(mean),))
    spread = abs(slope) * jnp.sqrt(variance)
    is_usable = jnp.isfinite(centre) & jnp.isfinite(spread) & (spread > 0)
    return jnp.where(is_usable, centre, 0.0), jnp.where(is_usable, spread, 1.0)
