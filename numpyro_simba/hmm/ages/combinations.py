"""Refuse the combinations of stays, ages and introductions that have no meaning."""

from collections.abc import Sequence

import jax.numpy as jnp
import numpy as np
from jax.typing import ArrayLike
from jaxtyping import Float

from numpyro_simba._tracing.records import known
from numpyro_simba.hmm.ages.stays import Stay, total_share
from numpyro_simba.hmm.checks import ROUNDING
from numpyro_simba.hmm.transitions.dynamics import RateDynamics


def even_step(name: str, dt: Float[ArrayLike, " #steps"] | tuple[float]) -> Float[ArrayLike, ""]:
    """The one length of all the steps, by which ages are counted."""
    if not isinstance(dt, tuple) and known(dt) is None:
        if jnp.size(dt) > 1:
            raise ValueError(
                f"{name} counts an age in even steps, so a traced dt must be a scalar."
            )
        return jnp.reshape(dt, ())
    lengths = np.asarray(dt, jnp.result_type(float))
    if not lengths.max() * (1 - 10 * ROUNDING) < lengths.min():
        raise ValueError(
            f"{name} counts an age, which needs even steps longer than 0, but dt runs from "
            f"{lengths.min():g} to {lengths.max():g}. Put the data on an even grid, with rows of "
            "NaN where nobody looked."
        )
    return lengths[:1].reshape(())


def check(states: Sequence[str], dynamics: RateDynamics) -> None:
    for state in dynamics.stay_states:
        if dynamics.continuous:
            raise ValueError(
                f"The stay in {states[state]!r} is a whole number of rows, but continuous=True "
                "lets a state be entered and left between two. Drop it, or use stages=."
            )
        for move in (each for each in dynamics.transitions if each.source == state):
            name = f"{states[state]} -> {states[move.target]}"
            if not move.is_rate:
                raise ValueError(
                    f"{name} has prob= alone, but another move out of {states[state]} has a stay. "
                    "Give it a stay too if prob is its share, or a rate if it competes."
                )
            if move.stages > 1:
                raise ValueError(
                    f"{name} has stages={move.stages}, but another move out of {states[state]} has "
                    "a stay. A state has one clock: give this move a stay, or drop its stages."
                )
    if (introduction := dynamics.introduction) is not None:
        if 0 in dynamics.stay_states or dynamics.declared_of.count(0) > 1:
            raise ValueError(
                f".introduce holds everyone in {states[0]!r} until their group's first case, so "
                "that state can have neither a stay nor stages. Leave it by plain rates."
            )
        if dynamics.presence is not None:
            introduction.check_attendance(dynamics.presence.mask)


def check_shares(states: Sequence[str], stays: Sequence[Stay]) -> None:
    for state in sorted({move.source for move in stays}):
        moves = [move for move in stays if move.source == state]
        if len(moves) > 1 and any(move.share is None for move in moves):
            raise ValueError(
                f"{len(moves)} moves out of {states[state]} have a stay, so each needs prob=, its "
                "share. The shares must sum to 1."
            )
        unless_whole(f"The shares (prob=) of the stays in {states[state]}", total_share(moves))


def unless_whole(name: str, total: Float[ArrayLike, "..."]) -> Float[ArrayLike, "..."]:
    """0 where some probabilities sum to 1. Any other sum raises or, if traced, gives NaN."""
    if (values := known(total)) is None:
        return jnp.where(jnp.abs(total - 1) < 100 * ROUNDING, 0.0, jnp.nan)
    for value in values[~(abs(values - 1) < 100 * ROUNDING)][:1]:
        raise ValueError(f"{name} sum to {value:g}, but must sum to 1.")
    return 0.0
