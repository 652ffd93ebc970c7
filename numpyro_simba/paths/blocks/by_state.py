"""Propose a block's paths in a model without a memory, by filtering over the states."""

from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, Float

from numpyro_simba.paths.backward_sampling import Uniforms, sample_paths, with_feedback
from numpyro_simba.paths.blocks.surroundings import Block, Surroundings
from numpyro_simba.paths.population import Population
from numpyro_simba.paths.steps import Paths, encode, log_steps, starts_in


class StateProposals(NamedTuple):
    """q(x) ~ own weights(x) * prod_t law(x_t, x_t+1) * exp feedback(x_t).

    The own weights are the model's too, so both densities leave them out.
    """

    population: Population
    surroundings: Surroundings

    def log_density(self, paths: Paths, floor: Array | float) -> Float[Array, " individuals"]:
        codes = encode(paths, self.population.num_states)
        values = [each.of(each.sending(codes)) for each in self.surroundings.inputs]
        return log_steps(self.surroundings.law(values), codes, floor).sum(axis=1)

    def __call__(
        self, block: Block, paths: Paths, uniforms: Uniforms
    ) -> tuple[Paths, Float[Array, " width"]]:
        """New paths for the members, and log q(new) - log q(old)."""
        population, around, count = self.population, self.surroundings, self.population.num_states
        codes, (role_of, roles) = encode(paths, count), around.roles(count)
        sending = [each.sending(codes) for each in around.inputs]
        law, (by_role,), slopes = around.effects(block, sending, [codes], roles, role_of)
        feedback = [
            by_role[role] + sum(x for r, x in slopes.items() if state in around.inputs[r].sources)
            for state, role in enumerate(role_of)
        ]

        def log_weight(own: Paths) -> Float[Array, " width"]:
            steps = encode(own, count)
            total = log_steps(law, steps, around.floor)
            for state, weight in enumerate(feedback):
                total += jnp.where(starts_in(steps, [state], count), weight, 0.0)
            return total.sum(axis=1)

        weights = with_feedback(population.own_weights(block.members), feedback)
        drawn = sample_paths(uniforms, law, weights, around.floor)
        return drawn, log_weight(drawn) - log_weight(paths[block.members])
