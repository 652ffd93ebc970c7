"""The models of Rimella, Jewell and Fearnhead (2025), written with the public builder only."""

from typing import Literal, TypeAlias

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from numpyro_simba._tracing.records import AnyArray
from numpyro_simba.hmm.arguments import Numbers
from numpyro_simba.hmm.checks import as_floats, check_shape, in_range, unknown_name
from numpyro_simba.hmm.mixing.counts import Homogeneous
from numpyro_simba.hmm.mixing.matrix import Mixing
from numpyro_simba.hmm.mixing.spatial import Spatial
from numpyro_simba.hmm.model import IndividualHMM
from numpyro_simba.hmm.observation.emissions import Reported

__all__ = ["seir", "sinr", "sis", "spatial_sis"]

Scalar: TypeAlias = float | Array
Covariates = Float[AnyArray, "individuals covariates"]
Coefficients = Float[AnyArray, " covariates"]


def sis(
    covariates: Covariates,
    *,
    num_times: int,
    beta_0: Coefficients,
    beta_lambda: Coefficients,
    beta_gamma: Coefficients,
    q: Float[AnyArray, " 2"],
    iota: Scalar,
) -> IndividualHMM:
    """Susceptible-infected-susceptible with homogeneous mixing and reported states.

    Args:
        covariates: w, shape (N, D). Include a column of ones for an intercept.
        num_times: The number of rows, row 0 included.
        beta_0: The initial probability of infection is `sigmoid(w @ beta_0)`.
        beta_lambda: The infection rate is `sigmoid(w @ beta_lambda) * (infected / N + iota)`.
        beta_gamma: The recovery rate is `sigmoid(w @ beta_gamma)`.
        q: The probability that S, and that I, is reported.
        iota: The pressure from the environment.
    """
    betas = beta_0, beta_lambda, beta_gamma
    return _epidemic(("S", "I"), "S", covariates, num_times, betas, q, iota, Homogeneous())


def seir(
    covariates: Covariates,
    *,
    num_times: int,
    beta_0: Coefficients,
    beta_lambda: Coefficients,
    beta_gamma: Coefficients,
    q: Float[AnyArray, " 4"],
    iota: Scalar,
    rho: Scalar,
) -> IndividualHMM:
    """As `sis`, with states S, E, I and R, one q for each, and the rate `rho` from E to I."""
    betas = beta_0, beta_lambda, beta_gamma
    hmm = _epidemic(("S", "E", "I", "R"), "R", covariates, num_times, betas, q, iota, Homogeneous())
    return hmm.transition("E", "I", rate=rho)


def spatial_sis(
    covariates: Covariates,
    coords: Float[AnyArray, "individuals dimensions"],
    *,
    num_times: int,
    beta_0: Coefficients,
    beta_lambda: Coefficients,
    beta_gamma: Coefficients,
    q: Float[AnyArray, " 2"],
    iota: Scalar,
    psi: Scalar,
    cutoff: float | None = None,
) -> IndividualHMM:
    """As `sis`, with each infected weighted by `exp(-distance^2 / (2 psi^2))`."""
    mixing = Spatial(coords, lambda distance: jnp.exp(-0.5 * (distance / psi) ** 2), cutoff)
    betas = beta_0, beta_lambda, beta_gamma
    return _epidemic(("S", "I"), "S", covariates, num_times, betas, q, iota, mixing)


def sinr(
    cattle: Float[AnyArray, " farms"],
    sheep: Float[AnyArray, " farms"],
    coords: Float[AnyArray, "farms 2"],
    *,
    num_times: int,
    tau: Scalar,
    delta: Scalar,
    zeta: Scalar,
    xi: Scalar,
    chi: Scalar,
    psi: Scalar,
    gamma: Scalar,
    cutoff: float | None = None,
    infectious: Literal["I", "N"] = "I",
) -> IndividualHMM:
    """The foot-and-mouth model: farms are susceptible, infected, notified or removed.

    An infectious farm m infects n at rate `delta / N * infectivity[m] * susceptibility[n] * psi /
    (distance^2 + psi^2)`. Notification is always reported, and culling follows a day later.

    Args:
        cattle: Herd sizes, which may be 0.
        sheep: Flock sizes, which may be 0.
        coords: Positions, in the unit of `psi`.
        num_times: The number of days, day 0 included.
        tau: A farm starts infected with probability `1 - exp(-tau * r / N)`, where r is its
            infection rate were all the others infected.
        delta: The overall transmission rate.
        zeta: Infectivity is `zeta * cattle^chi + sheep^chi`.
        xi: Susceptibility is `xi * cattle^chi + sheep^chi`.
        chi: The power of the herd sizes.
        psi: The range of the kernel.
        gamma: The notification rate.
        cutoff: Farms further apart do not interact.
        infectious: The state in which a farm infects others. The paper's text has `"I"`. Its
            authors' code has `"N"`, which is observed, so that the pressures are known.
    """
    if infectious not in ("I", "N"):
        raise unknown_name("infectious state", infectious, ("I", "N"))
    size = len(coords)
    cattle, sheep = _herd_power("cattle", cattle, chi, size), _herd_power("sheep", sheep, chi, size)
    infectivity, susceptibility = zeta * cattle + sheep, delta / size * (xi * cattle + sheep)
    mixing = Spatial(coords, lambda distance: psi / (distance**2 + psi**2), cutoff)
    exposure = susceptibility * mixing.total(infectivity)
    return (
        IndividualHMM(("S", "I", "N", "R"), num_individuals=size, num_times=num_times)
        .initial({"I": -jnp.expm1(-tau * exposure / size)})
        .pressure("farms", source=infectious, mixing=mixing, weight=infectivity)
        .transition("S", "I", rate=lambda t, pressure: susceptibility * pressure["farms"])
        .transition("I", "N", rate=gamma)
        .transition("N", "R", prob=1.0)
        .observe(Reported({"N": 1.0}))
    )


def _epidemic(
    states: tuple[str, ...],
    recovered: str,
    covariates: Covariates,
    num_times: int,
    betas: tuple[Coefficients, Coefficients, Coefficients],
    q: Numbers,
    iota: Scalar,
    mixing: Mixing,
) -> IndividualHMM:
    covariates, q = as_floats("covariates", covariates), as_floats("q", q)
    if covariates.ndim != 2:
        raise ValueError(f"covariates has shape {covariates.shape}, but must be (individuals, D).")
    check_shape("q", q.shape, {"(states,)": (len(states),)})
    size, width = covariates.shape

    def logistic(name: str, beta: Coefficients) -> Float[Array, " individuals"]:
        beta = as_floats(name, beta)
        check_shape(name, beta.shape, {"(columns of covariates,)": (width,)})
        return jax.nn.sigmoid(jnp.dot(covariates, beta, precision="highest"))

    infected, susceptibility, recovery = map(
        logistic, ("beta_0", "beta_lambda", "beta_gamma"), betas
    )
    iota = in_range("iota", as_floats("iota", iota), "Give it a positive prior.")
    return (
        IndividualHMM(states, num_individuals=size, num_times=num_times)
        .initial({"I": infected})
        .pressure("infected", source="I", mixing=mixing, weight=1 / size)
        .transition("S", states[1], rate=lambda t, p: susceptibility * (p["infected"] + iota))
        .transition("I", recovered, rate=recovery)
        .observe(Reported(dict(zip(states, q, strict=True))))
    )


def _herd_power(name: str, herd: Numbers, chi: Scalar, size: int) -> Float[Array, " farms"]:
    """herd^chi, with a derivative in chi that is 0 and not NaN for an empty herd."""
    herd = in_range(name, as_floats(name, herd), "Use 0 for a farm with none.")
    check_shape(name, np.shape(herd), {"(farms,)": (size,)})
    return jnp.where(herd == 0, 0.0, jnp.where(herd == 0, 1.0, herd) ** chi)
