"""Add to a study until its standard errors are precise."""

import numpy as np

from numpyro_simba.godambe.sandwich import sandwich
from numpyro_simba.godambe.study import Sizes, Study

# An interval whose standard error is this uncertain covers 0.94 in place of 0.95.
_PRECISE = 0.15


def refine(study: Study, max_datasets: int, generator: np.random.Generator) -> None:
    """Double the kind of draw that causes most of the error, until that or the budget ends."""
    most = Sizes.of(max_datasets)
    while True:
        draws, curvature = study.draws(), study.curvature
        errors = sandwich(draws.sensitivity, draws.variability, curvature).errors
        rough = draws.roughness(curvature, generator) > _PRECISE * errors
        growing = [
            name
            for name, size, limit in zip(Sizes._fields, study.sizes, most, strict=True)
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
        sizes = study.sizes._replace(
            **{name: min(2 * getattr(study.sizes, name), getattr(most, name))}
        )
        # Each sensitivity takes two data sets whose scores are known.
        needed = max(sizes.scores, 2 * sizes.sensitivities, sizes.responses)
        sizes, size = sizes._replace(scores=needed), len(study.z)
        study.replicates.progress.expect(sizes.cost(size) - study.sizes.cost(size))
        study.sizes = sizes
