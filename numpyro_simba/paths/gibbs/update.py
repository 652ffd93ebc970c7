"""One Gibbs update: the paths of some individuals who share no contact, given all the others."""

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Int, PRNGKeyArray

from numpyro_simba.hmm.uniforms import key_words
from numpyro_simba.likelihood.feedback.neighbours_weight import roles_of
from numpyro_simba.paths.backward_sampling import sample_paths, uniforms_for, with_feedback
from numpyro_simba.paths.gibbs.neighbour_tables import NeighbourTable, Tiles
from numpyro_simba.paths.laws import law_of_some
from numpyro_simba.paths.population import Population
from numpyro_simba.paths.steps import LOG_ZERO, Codes, Paths, Series, encode, over_steps, starts_in

Members = Int[Array, " members"]


class PathUpdate:
    """Draws individual n's path x with probability in proportion to

        p(x[0]) * prod_t p(y[n, t] | x[t]) * p(x[t + 1] | x[t], others) * w[t](x[t]),

    where w[t](k) is the probability of the neighbours' actual steps from row t, were n in state k
    (Touloupou, Finkenstadt and Spencer, 2020). States that exert the same pressures share a role,
    and so a weight. Outside the tiles that are open a path keeps its role.
    """

    def __init__(
        self,
        contacts: NeighbourTable,
        population: Population,
        is_open: Tiles,
        rng_key: PRNGKeyArray,
        floor: Array | float,
        num_members: int,
    ) -> None:
        dynamics = population.rates
        num_times, pressures = population.num_times, dynamics.pressures
        self._contacts, self._population, self._is_open = contacts, population, is_open
        self._words, self._floor = key_words(rng_key), floor
        self._role_of, self._sends = roles_of([p.sources for p in pressures], population.num_states)
        self._weights = [over_steps(pressure.weight_at, num_times) for pressure in pressures]
        self._own_law = law_of_some(dynamics, num_members, num_times)
        self._log_ratio = contacts.weigher(population, floor)

    def __call__(
        self, chunk: Members, paths: Paths, codes: Codes, pressures: list[Series]
    ) -> tuple[Paths, Codes, list[Series]]:
        """The chunk is padded with the number of individuals."""
        population, (size, num_times) = self._population, paths.shape
        members, is_padding = jnp.minimum(chunk, size - 1), chunk == size
        tiles = self._is_open[members] & ~is_padding[:, None]
        old = self._sent(members, codes[members])
        feedback = self._log_weights(members, tiles, old, codes, pressures)
        law = self._own_law([jnp.maximum(p[members], 0) for p in pressures], members, is_padding)
        drawn = sample_paths(
            uniforms_for(self._words, members, size, num_times),
            law,
            with_feedback(population.own_weights(members), feedback),
            self._floor,
        )
        drawn_codes = encode(drawn, population.num_states)
        for r, (new, was) in enumerate(zip(self._sent(members, drawn_codes), old, strict=True)):
            change, reach = jnp.where(is_padding[:, None], 0, new - was), population.extras[r]
            pressures[r] = self._contacts.push(reach, members, change, num_times, pressures[r])
        paths = paths.at[chunk].set(drawn, mode="drop")
        return paths, codes.at[chunk].set(drawn_codes, mode="drop"), pressures

    def _shifted_roles(self, shift: int) -> Int[np.ndarray, " states"]:
        return (self._role_of + shift) % len(self._sends)

    def _sent(self, members: Members, codes: Codes, shift: int = 0) -> list[Series]:
        """What the members send, or would if each were `shift` roles further on."""
        results, sends = [], self._sends[self._shifted_roles(shift)].T
        for weight, sending in zip(self._weights, sends, strict=True):
            is_source = starts_in(codes, np.flatnonzero(sending), len(sending))
            results.append(jnp.where(is_source, weight[members] if len(weight) > 1 else weight, 0))
        return results

    def _log_weights(
        self,
        members: Members,
        tiles: Tiles,
        sent: list[Series],
        codes: Codes,
        pressures: list[Series],
    ) -> list[Series]:
        """log w for each state, relative to the present one, whose own role needs no work."""
        own, num_roles = codes[members], len(self._sends)
        by_role = [jnp.zeros(own.shape)] * num_roles
        for shift in range(1, num_roles):
            changes = list(map(jnp.subtract, self._sent(members, own, shift), sent))
            ratios = self._log_ratio(members, tiles, changes, codes, pressures)
            ratios = jnp.where(tiles.repeat(ratios.shape[1] // tiles.shape[1], 1), ratios, LOG_ZERO)
            for role in range(num_roles):
                states = np.flatnonzero(self._shifted_roles(shift) == role)
                by_role[role] += jnp.where(starts_in(own, states, len(self._role_of)), ratios, 0)
        return [by_role[role] for role in self._role_of]
