"""Model comparison by the composite likelihood information criterion."""

from collections.abc import Mapping

import jax
import numpy as np
import pandas as pd

from numpyro_simba.godambe.hypotheses import require_true_gradient
from numpyro_simba.godambe.laplace import Laplace


def compare(fits: Mapping[str, Laplace]) -> pd.DataFrame:
    """Rank models of the same data and blocks, the best first. They must not simulate.

    Returns:
        A row per model: its `log_likelihood`, its `effective_parameters` tr((H + Q)^-1 V), the
        criterion `clic`, which is -2 times their difference, and its `difference` from the best.
    """
    if not isinstance(fits, Mapping) or not fits:
        raise TypeError("compare takes a dict from names to the results of godambe_laplace.")
    (first, reference), rows = next(iter(fits.items())), {}
    for name, fit in fits.items():
        objective = fit._objective
        require_true_gradient(objective, f"The criterion for {name!r}", "wald_test if nested")
        if not _same_target(fit, reference):
            raise ValueError(
                f"{name!r} and {first!r} differ in their data or their blocks, so their composite "
                "likelihoods are on different scales. Refit them with the same."
            )
        value = objective(fit.mean, jax.random.key(0)).value - objective.log_prior(fit.mean)
        penalty = np.trace(fit._sandwich.bread @ (fit.variability + fit._other_curvature))
        rows[name] = value, penalty, -2 * (value - penalty)
    columns = ["log_likelihood", "effective_parameters", "clic"]
    table = pd.DataFrame.from_dict(rows, orient="index", columns=columns).sort_values("clic")
    return table.assign(difference=table["clic"] - table["clic"].min())


def _same_target(one: Laplace, other: Laplace) -> bool:
    def target(fit: Laplace) -> list[np.ndarray]:
        return [
            array
            for each in fit._space.evaluations
            for array in (each.obs, pd.factorize(np.asarray(each.likelihood.layout.block_of))[0])
        ]

    these, those = target(one), target(other)
    return len(these) == len(those) and all(
        np.array_equal(a, b, equal_nan=True) for a, b in zip(these, those, strict=True)
    )
