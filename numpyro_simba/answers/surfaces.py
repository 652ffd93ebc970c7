"""The likelihood over a grid of one or two parameters."""

from collections.abc import Callable, Mapping

import numpy as np
import xarray as xr
from jaxtyping import PRNGKeyArray

from numpyro_simba.answers.fitted_factor import Estimate, values_of
from numpyro_simba.godambe.restrictions import Quantities
from numpyro_simba.hmm.arguments import ParameterValues
from numpyro_simba.program.keys import split_keys
from numpyro_simba.program.objective import Objective
from numpyro_simba.program.space import ParameterSpace, Vector, space_at


def likelihood_surface(
    rng_key: PRNGKeyArray,
    model: Callable[..., object],
    params: Estimate,
    grid: ParameterValues,
    *,
    model_args: tuple[object, ...] = (),
    model_kwargs: Mapping[str, object] | None = None,
) -> xr.DataArray:
    """The factors' log likelihood, without the priors, with the other parameters held at `params`.

    Every point uses the same random numbers, so that the surface is as smooth as it can be.

    Args:
        rng_key: The source of those random numbers.
        model: A NumPyro model that holds a `SimBaCLFactor`.
        params: Constrained values, or the result of `godambe_laplace`.
        grid: One or two labels, such as `"gamma"` or `"beta[0]"`, each with constrained values.
        model_args: The model's positional arguments.
        model_kwargs: Its keyword arguments.
    """
    axes = {label: np.asarray(values, float) for label, values in grid.items()}
    if len(axes) not in (1, 2) or any(axis.ndim != 1 or not axis.size for axis in axes.values()):
        raise ValueError(f"grid must map one or two parameters to lists of values, got {grid}.")
    space = space_at(model, values_of(params), model_args, model_kwargs)
    mesh = np.meshgrid(*axes.values(), indexing="ij")
    quantities = Quantities(space, axes)
    if len(quantities.slopes) > len(axes):
        raise ValueError(f"grid names a vector site: pick one element, out of {space.names}.")
    if quantities.own.sum() != len(axes):
        raise ValueError(
            f"{list(axes)} cannot be set while all else is held, as each would need one coordinate "
            f"of its own. Choose out of {space.names}, or make it a parameter of the model."
        )
    points = quantities.assigned(np.stack([each.ravel() for each in mesh], axis=1))
    if not np.isfinite(points).all():
        raise ValueError(f"Some values of {list(axes)} are not strictly inside the support.")
    objective, key = Objective(space), split_keys(rng_key)()
    values = np.array(objective.map(lambda z: _total(space, z, objective.terms(z, key)[1]), points))
    if np.isnan(values).any():
        raise ValueError(objective.diagnose(points[np.isnan(values).argmax()], key))
    return xr.DataArray(values.reshape(mesh[0].shape), axes, tuple(axes), name="log_likelihood")


def _total(space: ParameterSpace, z: Vector, terms: list[np.ndarray]) -> float:
    """What the factors' terms add to the log density."""
    if space.weighting.is_sum:
        pairs = zip(space.weighting.weights, terms, strict=True)
        return sum(weights[weights != 0] @ each[weights != 0] for weights, each in pairs)
    logs, total = space.wiring.at(z, terms), 0.0
    for name in filter(space.wiring.reads_terms, space.wiring.holders):
        scale = space.sites[name]["scale"]
        total += np.sum(np.asarray(logs[name], float) * (1 if scale is None else np.asarray(scale)))
    return total
