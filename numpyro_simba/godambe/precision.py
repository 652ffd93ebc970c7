"""Add to a bootstrap until its standard errors are precise."""

import numpy as np

from numpyro_simba.godambe.bootstrap import ParametricBootstrap, Sizes
from numpyro_simba.program.matrices import sandwich

# An interval whose standard error is this uncertain covers 0.94 in place of 0.95.
_PRECISE = 0.15


def refine(
    bootstrap: ParametricBootstrap, max_datasets: int, generator: np.random.Generator
) -> None:
    """Double the kind of draw that causes most of the error, until that or the budget ends."""
    most = Sizes.of(max_datasets)
    while True:
        draws, curvature = bootstrap.draws(), bootstrap.curvature
        errors = sandwich(draws.sensitivity, draws.variability, curvature).errors
        rough = draws.roughness(curvature, generator) > _PRECISE * errors
        growing = [
            name
            for name, size, limit in zip(Sizes._fields, bootstrap.sizes, most, strict=True)
            if size < limit and len(getattr(draws, name))
        ]
        if not rough.any() or not growing:
            return
        shares = {
            name: (draws.roughness(curvature, generator, name) / errors)[rough].max()
            for name in growing
        }
        name = max(shares, key=shares.__getitem__)
        if shares[name] < _PRECISE / 2:
            return
        sizes = bootstrap.sizes._replace(
            **{name: min(2 * getattr(bootstrap.sizes, name), getattr(most, name))}
        )
        # Each sensitivity takes two data sets whose scores are known.
        needed = max(sizes.scores, 2 * sizes.sensitivities, sizes.responses)
        sizes, size = sizes._replace(scores=needed), len(bootstrap.z)
        bootstrap.replicates.progress.expect(sizes.cost(size) - bootstrap.sizes.cost(size))
        bootstrap.sizes = sizes
