"""Rank models of the same data."""

from collections.abc import Mapping
from typing import Any

import jax
import numpy as np
import pandas as pd
from scipy.special import softmax

from numpyro_simba.analysis.identity import data_of
from numpyro_simba.analysis.result import Analysis
from numpyro_simba.godambe.assessment import Assessment
from numpyro_simba.godambe.hypotheses import require_true_gradient
from numpyro_simba.godambe.normal_approximation import GodambeLaplace, assessment_of
from numpyro_simba.program.sites import is_other_observation
from numpyro_simba.program.space import ParameterSpace
from numpyro_simba.program.weighting import same_data


def compare(fits: Mapping[str, Analysis] | Mapping[str, GodambeLaplace]) -> pd.DataFrame:
    """Rank models of the same data, the best first.

    Args:
        fits: By name, results of `infer`, or else results of `godambe_laplace`. The latter must
            have the same blocks, and must not simulate.

    Returns:
        A row per model. For results of `infer`: the `log_evidence` and `error` of
        `Analysis.log_evidence`, and the model's `probability` under equal prior odds. For those of
        `godambe_laplace`: the `log_likelihood`, the `effective_parameters` tr((H + Q)^-1 V), the
        criterion `clic`, which is -2 times their difference, and its `difference` from the best.

    Raises:
        ValueError: If the models were fitted to different data.
    """
    given: Any = fits if isinstance(fits, Mapping) else {}
    kinds = {type(each) for each in given.values()}
    if kinds == {GodambeLaplace}:
        return _by_information_criterion({name: assessment_of(x) for name, x in given.items()})
    if kinds != {Analysis}:
        found = sorted(each.__name__ for each in kinds) or type(fits).__name__
        raise TypeError(
            "compare takes a dict from names to the results of infer, or to the results of "
            f"godambe_laplace, all of one kind. It was given {found}."
        )
    data = {name: data_of(each._unchanged("compare").space) for name, each in given.items()}
    first = next(iter(data))
    for name in data:
        if data[name] != data[first]:
            raise ValueError(
                f"{name!r} and {first!r} were fitted to different data, so their evidences cannot "
                "be compared. Refit them with the same observations and masks."
            )
    rows = {name: each.log_evidence() for name, each in given.items()}
    table = pd.DataFrame(list(rows.values()), list(rows), ["log_evidence", "error"])
    table["probability"] = softmax(table["log_evidence"].to_numpy())
    return table.sort_values("log_evidence", ascending=False)


def _by_information_criterion(fits: Mapping[str, Assessment]) -> pd.DataFrame:
    spaces = {name: fit.space for name, fit in fits.items()}
    data, first, rows = _ordinary_data(spaces), next(iter(fits)), {}
    for name, fit in fits.items():
        objective, z = fit.objective, fit.space.point
        require_true_gradient(objective, f"The criterion for {name!r}", "wald_test if nested")
        if not _same_factors(spaces[name], spaces[first]) or sorted(data[name].values()) != sorted(
            data[first].values()
        ):
            raise ValueError(
                f"{name!r} and {first!r} differ in their data or their blocks, or in a mask or "
                "scale, so their likelihoods cannot be compared. Refit them with the same."
            )
        run = spaces[name].run(z, key := jax.random.key(0))
        fixed = [k for k, x in run.sites.items() if is_other_observation(x) and k not in data[name]]
        value = objective(z, key).value - float(run.log_prior + run.total(fixed))
        penalty = np.trace(fit.sandwich.bread @ (fit.draws.variability + fit.curvatures[1]))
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
