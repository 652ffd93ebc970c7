"""Reasons not to trust a Godambe interval, in words."""

from collections.abc import Iterator

import numpy as np

from numpyro_simba.fitting.starts import EDGE_ERROR
from numpyro_simba.godambe.laplace import Laplace
from numpyro_simba.godambe.sandwich import without_information
from numpyro_simba.godambe.sensitivity import Draws


def doubts(laplace: Laplace, draws: Draws, shifts: np.ndarray) -> Iterator[str]:
    """`shifts` holds, for each of a few keys, the Newton step from the estimate to the root."""
    space, errors = laplace._space, laplace.standard_error

    def named(which: np.ndarray) -> str:
        return ", ".join(np.array(space.names)[which])

    flat = without_information(draws.variability)
    if draws.method == "observed" and len(draws.scores) <= len(errors):
        yield f"method='observed' needs more blocks than parameters, but has {len(draws.scores)}."
    if flat.any():
        yield (
            f"The data cannot tell apart some values of {named(flat)}: not identified. Their "
            "intervals come from the priors alone, and are unbounded if those are flat. Fix one "
            "of them, or reparameterise."
        )
    if (edge := space.is_constrained & ~flat & (errors > EDGE_ERROR)).any():
        yield (
            f"{named(edge)}: at the edge of the support or barely identified, so the interval "
            "spans almost all of it. Use a prior that keeps away from the edge, or fix the value."
        )
    allowance = 0.5 * errors + 3 * laplace.estimate_mc_error / np.sqrt(len(shifts))
    if (off := abs(shifts.mean(axis=0)) > allowance).any():
        most = (abs(shifts.mean(axis=0)) / errors).max()
        yield (
            f"params is not a root of the score: {named(off)} would move by up to {most:.2g} "
            "standard errors. Pass the result of a converged fit of this model."
        )
    unbiased_errors = np.sqrt(np.maximum(errors**2 - laplace.bias**2, 0))
    if (biased := abs(laplace.bias) > 2 * unbiased_errors).any():
        yield (
            f"The estimate of {named(biased)} is biased by over two standard errors, and the "
            "interval allows for that only roughly. Put those who act strongly on each other in "
            "one block, or raise num_simulations."
        )
    if draws.num_zero:
        yield (
            f"Too few simulations: {draws.num_zero} simulated data sets had zero likelihood and "
            "were left out. Raise num_simulations, or use simulation='mean_field'."
        )
    if (noisy := laplace.estimate_mc_error > 0.5 * errors).any():
        yield (
            f"Too few simulations: the Monte Carlo error of {named(noisy)} is over half a standard "
            "error. Raise the factor's num_simulations."
        )
    rough = (laplace.standard_error_mc_error > errors / 4) | (len(draws.scores) < 10)
    if draws.method != "observed" and rough.any():
        yield (
            f"Too few simulated data sets: the standard error of {named(rough)} is itself "
            "uncertain by over 25%. Raise num_datasets."
        )
