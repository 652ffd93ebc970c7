"""Plateaus: rates so fast, or so slow, that the data ignore them and only the prior is left."""

from collections.abc import Iterable, Sequence

import numpy as np
from scipy import special

from numpyro_simba.fitting.modes import Mode, with_slices
from numpyro_simba.fitting.surface import Series, Slice, Surface
from numpyro_simba.program.space import Mask, Vector

# The likelihood is level if its log changes by less than this in a step.
_LEVEL = 0.1
# The share of the posterior that is much: in a mode's own tail, and in a mode apart.
_MUCH, MUCH_APART = 0.25, 0.025
# A prior is vague over a stretch if its log changes by less than this.
_VAGUE = 1.5


def decided_by_prior(surface: Surface, modes: Sequence[tuple[Mode, float]]) -> Vector:
    """For each rate, the share of the posterior that a vague prior puts on a plateau, if much."""
    total = np.zeros(len(surface.scales.rates))
    is_much = np.zeros(len(total), bool)
    for rank, (mode, weight) in enumerate(modes):
        for line in with_slices(surface, mode).slices if weight > MUCH_APART else ():
            if surface.scales.rates[line.along].all():
                share = sum(_share_beyond(surface, line, side) for side in (-1, 1))
                total[line.along] += weight * share
                is_much[line.along] |= rank > 0 and share > 0.5
    return np.where(is_much | (total > _MUCH), total, 0)


def towards_priors(surface: Surface, z: Vector, middle: Vector, sds: float) -> Vector:
    """A doubted estimate, kept within so many `sds` of each prior that is not flat."""
    pulled, slopes = z.copy(), surface.objective.outside(middle).gradient
    for along in surface.lines():
        bend = (slopes - surface.objective.outside(middle + 0.1 * along).gradient)[along] / 0.1
        reach = sds / np.sqrt(np.maximum(np.nan_to_num(bend), 1e-12))
        below = [middle - drop * along for drop in (0, 2, 6)]
        if not _own_variation(surface, below, along) < _VAGUE:
            pulled[along] = middle[along] + np.clip((z - middle)[along], -reach, reach)
    # The priors' middle may lie on a plateau, which a sampler would be slow to leave.
    moved = [along for along in surface.lines() if (pulled != z)[along].any()]
    here, *near = surface.evaluate([pulled, *(pulled + 0.5 * along for along in moved)])
    if not here.is_finite:
        return z
    level, *others = (surface.likelihood(x.z, surface.height(x)) for x in (here, *near))
    for along, other in zip(moved, others, strict=True):
        if abs(other - level) < _LEVEL:
            pulled[along] = z[along]
    return pulled


def _share_beyond(surface: Surface, line: Slice, side: int) -> float:
    """The share of a slice's mass on the plateau at one end of it, if the prior is vague there."""
    finite = np.flatnonzero(np.isfinite(line.heights))[::side]
    shifts, heights = line.shifts[finite], line.heights[finite]
    likelihoods = list(map(surface.likelihood, map(line.at, shifts), heights))
    heard = np.flatnonzero(abs(np.diff(likelihoods)) > _LEVEL)
    # A parameter that the data ignore everywhere is not identified, which is said elsewhere.
    if not len(heard) or (edge := heard[-1] + 1) == len(shifts) - 1:
        return 0.0
    # A prior that is flat in the rate itself piles its mass up, and one flat in its log spreads it.
    first_steps = [line.at(shifts[edge - 1] + step) for step in (0, 1, 2)]
    is_piled = side > 0 and _own_variation(surface, first_steps, line.along) < _VAGUE
    spread = [surface.objective.outside(line.at(shifts[edge] + side * x)).value for x in (0, 3, 6)]
    if not (is_piled or np.ptp(spread) < _VAGUE):
        return 0.0
    masses, end = _masses(shifts, heights), surface.objective.outside(line.at(shifts[-1]))
    fall = -side * end.gradient[line.along].sum()
    tail = np.exp(heights[-1] - heights.max()) / max(fall, 1e-3) if fall > 0 else 0.0
    return float((masses[edge:].sum() + tail) / (masses.sum() + tail))


def _masses(shifts: Series, heights: Series) -> Series:
    """Between each two points, as if the density fell from the higher like a normal one."""
    root = np.sqrt(np.maximum(abs(np.diff(heights)), 1e-9))
    higher = np.exp(np.maximum(heights[1:], heights[:-1]) - heights.max())
    return higher * abs(np.diff(shifts)) * np.sqrt(np.pi) / 2 * special.erf(root) / root


def _own_variation(surface: Surface, points: Iterable[Vector], along: Mask) -> float:
    """How much the log prior of a bounded parameter, on its own scale, differs between points."""
    space = surface.objective.space
    if not space.is_constrained[along].all():
        return np.inf

    def log_prior(z: Vector) -> float:
        jacobians = z - 2 * np.logaddexp(0, z) * surface.scales.is_interval
        return surface.objective.outside(z).value - space.has_jacobian * jacobians[along].sum()

    return float(np.ptp(list(map(log_prior, points))))
