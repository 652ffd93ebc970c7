"""The last step of `infer` and of `Analysis.resume`: the doubts that hold on either route."""

import warnings
from collections.abc import Sequence

from numpyro_simba.analysis.estimates import Estimates, from_exact
from numpyro_simba.analysis.exact import Exact
from numpyro_simba.fitting.fit import long_steps
from numpyro_simba.program.space import ParameterSpace
from numpyro_simba.program.warning import InferenceWarning

ASKED_FOR = "It was asked for."
NEITHER = "Neither route can be trusted here."


def sampled(space: ParameterSpace, route: Exact, reason: str) -> Estimates:
    """`reason` may be that of an earlier run of the same chains."""
    reason = reason.removesuffix(f" {NEITHER}")
    is_lost = route.doubts and reason != ASKED_FOR
    return from_exact(space, route, f"{reason} {NEITHER}" if is_lost else reason)


def concluded(
    space: ParameterSpace, estimates: Estimates, caveats: Sequence[tuple[str, str]], in_haste: bool
) -> Estimates:
    """With the caveats, and a warning for each doubt. In haste nothing more is compiled."""
    estimates = estimates._replace(caveats=tuple(caveats))
    for label, sentence in caveats:
        estimates = estimates.doubting(label, sentence)
    for sentence in () if in_haste else long_steps(space, estimates.centre):
        estimates = estimates.doubting("long steps", sentence)
    for doubt in estimates.doubts:
        warnings.warn(doubt, InferenceWarning, stacklevel=3)
    return estimates
