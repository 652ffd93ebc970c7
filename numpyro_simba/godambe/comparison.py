"""Model comparison by the composite likelihood information criterion."""

from collections.abc import Mapping

import jax
import numpy as np
import pandas as pd

from numpyro_simba.godambe.hypotheses import require_true_gradient
from numpyro_simba.godambe.normal_approximation import GodambeLaplace
from numpyro_simba.program.sites import is_other_observation
from numpyro_simba.program.space import ParameterSpace
from numpyro_simba.program.weighting import same_data


def by_information_criterion(fits: Mapping[str, GodambeLaplace]) -> pd.DataFrame:
    """The table that `compare` describes."""
    spaces = {name: fit._space for name, fit in fits.items()}
    data, first, rows = _ordinary_data(spaces), next(iter(fits)), {}
    for name, fit in fits.items():
        objective = fit._objective
        require_true_gradient(objective, f"The criterion for {name!r}", "wald_test if nested")
        if not _same_factors(spaces[name], spaces[first]) or sorted(data[name].values()) != sorted(
            data[first].values()
        ):
            raise ValueError(
                f"{name!r} and {first!r} differ in their data or their blocks, or in a mask or "
                "scale, so their likelihoods cannot be compared. Refit them with the same."
            )
        run = spaces[name].run(fit.mean, key := jax.random.key(0))
        fixed = [k for k, x in run.sites.items() if is_other_observation(x) and k not in data[name]]
        value = objective(fit.mean, key).value - float(run.log_prior + run.total(fixed))
        penalty = np.trace(fit._sandwich.bread @ (fit.variability + fit._other_curvature))
        rows[name] = value, penalty, -2 * (value - penalty)
    columns = ["log_likelihood", "effective_parameters", "clic"]
    table = pd.DataFrame.from_dict(rows, orient="index", columns=columns).sort_values("clic")
    return table.assign(difference=table["clic"] - table["clic"].min())


def _ordinary_data(spaces: Mapping[str, ParameterSpace]) -> dict[str, dict[str, bytes]]:
    """For each model, the values of the observed sites that are data and not fixed parameters.

    A site is data if some model's parameters explain it, or if all the models observe it alike.
    """
    observed = {
        model: {
            name: np.asarray(site["value"], np.float32).tobytes()
            for name, site in space.sites.items()
            if is_other_observation(site) and not any(name in s.shapes for s in spaces.values())
        }
        for model, space in spaces.items()
    }
    data = {
        value
        for model, space in spaces.items()
        for name, value in observed[model].items()
        if name in space.data_sites
        and (
            all(value in each.values() for each in observed.values())
            or space.wiring.reads_parameters(name)
        )
    }
    return {m: {k: v for k, v in each.items() if v in data} for m, each in observed.items()}


def _same_factors(one: ParameterSpace, other: ParameterSpace) -> bool:
    these, those = (each.weighting.targets(each.evaluations) for each in (one, other))
    return len(these) == len(those) and all(
        same_data(a.evaluation, b.evaluation) and np.allclose(a.weights, b.weights, rtol=1e-4)
        for a, b in zip(these, those, strict=True)
    )
