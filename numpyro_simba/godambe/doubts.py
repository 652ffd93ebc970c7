"""Reasons not to trust a Godambe interval, in words."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from numpyro_simba.fitting.roots import EDGE_ERROR, LOST, describe_loss
from numpyro_simba.godambe.bias_correction import BiasCorrection
from numpyro_simba.godambe.predictive_checks import InformationRatios, PredictiveCheck
from numpyro_simba.godambe.sensitivity import Draws
from numpyro_simba.program.matrices import (
    Sandwich,
    flat_directions,
    moves_along,
    positive_part,
    without_information,
)
from numpyro_simba.program.objective import Square
from numpyro_simba.program.space import Mask, ParameterSpace, Vector

NOT_IDENTIFIED, NOISY = "not identified", "noisy score"
# Beyond these, the simulated data sets do not speak for the real one.
_MOST_SHORTFALL, _MOST_MISFIT, _MOST_VARIETY, _MOST_CLUSTERING = 2.5, 0.15, 0.25, 0.15
# Beyond this, the bias takes back over five sixths of what the score seems to say.
_MOST_FLATNESS = 2.5


class Doubt(NamedTuple):
    """A few words for a table, a sentence for a warning, and the coordinates they are about.

    With `directions`, they are only about quantities that change along one of those columns.
    """

    label: str
    sentence: str
    about: Mask
    directions: Float[np.ndarray, "parameters directions"] | None = None

    def touches(self, slopes: Float[np.ndarray, "elements parameters"]) -> np.ndarray:
        columns = np.eye(len(self.about)) if self.directions is None else self.directions
        return moves_along(slopes, columns * self.about[:, None])

    @staticmethod
    def of_all(label: str, sentence: str, space: ParameterSpace) -> "Doubt":
        return Doubt(label, sentence, np.ones(len(space.point), bool))


def about_information(
    space: ParameterSpace, draws: Draws, result: Sandwich, curvatures: tuple[Square, Square]
) -> Iterator[Doubt]:
    """What the data cannot determine."""
    if draws.method == "observed" and len(draws.scores) <= len(space.point):
        yield Doubt.of_all(
            "too few blocks",
            f"method='observed' needs more blocks than parameters, but has {len(draws.scores)}.",
            space,
        )
    priors, others = curvatures
    information = draws.variability + positive_part(others)
    # A parameter that enters no data's density, as the mean of some effects, learns from those.
    absent = np.diag(information) == 0
    learns = absent & (priors[:, ~absent] != 0).any(axis=1)
    if (flat := without_information(information) & ~learns).any():
        yield Doubt(
            NOT_IDENTIFIED,
            f"The data cannot tell apart some values of {_named(space, flat)}: not identified. "
            "Along that direction only the priors bound their intervals, which are unbounded if "
            "those are flat. Fix one of them, or reparameterise.",
            flat,
            flat_directions(information),
        )
    if (edge := space.is_constrained & ~flat & (result.errors > EDGE_ERROR)).any():
        yield Doubt(
            "at an edge",
            f"{_named(space, edge)}: at the edge of the support or barely identified, so the "
            "interval spans almost all of it. Use a prior that keeps away from the edge, or fix "
            "the value.",
            edge,
        )


def off_centre(result: Sandwich, centre: BiasCorrection) -> Mask:
    return abs(centre.offset) > 0.5 * result.errors + 3 * centre.offset_error


def about_centre(
    space: ParameterSpace, result: Sandwich, centre: BiasCorrection
) -> Iterator[Doubt]:
    """Whether the estimate is where it should be."""
    if (off := off_centre(result, centre)).any():
        most = (abs(centre.offset) / result.errors).max()
        yield Doubt(
            "not a root",
            f"params is not a root of the score: {_named(space, off)} would move by up to "
            f"{most:.2g} standard errors. Pass the result of a converged fit of this model.",
            off,
        )
    unbiased = result._replace(bias=0 * result.bias).errors
    if (biased := abs(result.bias) > 2 * unbiased).any():
        yield Doubt(
            "biased",
            f"The estimate of {_named(space, biased)} is biased by over two standard errors, and "
            "the interval allows for that only roughly. Fit with remove_bias=True, or put those "
            "who act strongly on each other in one block.",
            biased,
        )
    elif (
        not (centre.is_corrected or result.bias.any())
        and (selected := abs(centre.bias) > unbiased).any()
    ):
        yield Doubt(
            "biased",
            f"Among the accepted data sets the estimate of {_named(space, selected)} is off by "
            "over a standard error, which the interval does not allow for. Drop accept to "
            "measure the bias, or use `infer`.",
            selected,
        )


def about_information_ratios(space: ParameterSpace, likeness: InformationRatios) -> Iterator[Doubt]:
    """Whether simulation at the estimate speaks for the real data."""
    if (lost := likeness.losses > LOST).any():
        yield Doubt.of_all("signal lost", describe_loss(space.names, likeness.losses, lost), space)
    elif (flat := likeness.flatness > _MOST_FLATNESS).any():
        yield Doubt.of_all(
            "signal lost",
            f"The composite likelihood has lost the signal in {_named(space, flat)}: on simulated "
            "data its estimates barely follow the truth. Use the exact route of `infer`.",
            space,
        )
    if (shortfall := np.median(likeness.shortfalls)) > _MOST_SHORTFALL:
        yield _unlike(space, f"they determine the parameters {shortfall:.2g} times as well")


def about_predictive_check(space: ParameterSpace, looks: PredictiveCheck) -> Iterator[Doubt]:
    real, simulated = looks.clustering
    if abs(real - simulated) > _MOST_CLUSTERING:
        yield _unlike(
            space,
            f"the results of contacts have a correlation of {simulated:.2f} in them, and really "
            f"{real:.2f}",
        )
    elif looks.misfit > _MOST_MISFIT:
        yield _unlike(space, f"the real log likelihood is {looks.misfit:.0%} away from theirs")
    elif looks.variety > _MOST_VARIETY:
        yield Doubt.of_all(
            "unlike simulations",
            "Epidemics simulated at the estimate range from tiny to large: their log likelihoods "
            f"vary by {looks.variety:.0%}. No one normal distribution describes the estimates from "
            "them all. Use the exact route of `infer`, or `accept` only those like the real one.",
            space,
        )


def _unlike(space: ParameterSpace, how: str) -> Doubt:
    return Doubt.of_all(
        "unlike simulations",
        f"Data simulated at the estimate are unlike the real data: {how}. The interval rests on "
        "those simulations. See `check_fit`, and use the exact route of `infer`.",
        space,
    )


def about_noise(
    space: ParameterSpace, draws: Draws, result: Sandwich, key_error: Vector, roughness: Vector
) -> Iterator[Doubt]:
    """Monte Carlo error. `roughness` is that of the standard errors."""
    if draws.num_zero:
        yield Doubt.of_all(
            "zero likelihoods",
            f"Too few simulations: {draws.num_zero} simulated data sets had zero likelihood and "
            "were left out. Raise num_simulations, or use simulation='mean_field'.",
            space,
        )
    if (noisy := key_error > 0.5 * result.errors).any():
        yield Doubt(
            NOISY,
            f"Too few simulations: the Monte Carlo error of {_named(space, noisy)} is over half a "
            "standard error. Raise the factor's num_simulations.",
            noisy,
        )
    rough = (roughness > result.errors / 4) | (len(draws.scores) < 10)
    if draws.method != "observed" and rough.any():
        yield Doubt(
            "too few data sets",
            f"Too few simulated data sets: the standard error of {_named(space, rough)} is itself "
            f"uncertain by over 25% after {len(draws.scores)}. Raise num_datasets, or "
            "max_datasets in `infer`.",
            rough,
        )


def _named(space: ParameterSpace, which: Mask) -> str:
    return ", ".join(np.array(space.names)[which])
