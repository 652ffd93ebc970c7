"""Draw all the paths of a small group at once: filter its joint state backwards, sample forwards.

What reaches the group from outside is held fixed, and the effect on outsiders is left out. A
Metropolis-Hastings test makes up for both. For a group that meets nobody else it always passes.
"""

import functools
from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int, PRNGKeyArray, PyTree

from numpyro_simba._tracing.records import AnyArray, record, static
from numpyro_simba._tracing.subsets import Subset
from numpyro_simba.hmm.transitions.dynamics import KernelDynamics, Row
from numpyro_simba.hmm.uniforms import key_words
from numpyro_simba.paths.backward_sampling import uniforms_for
from numpyro_simba.paths.inputs import Cells, Input, inputs_of, terms_from_scratch
from numpyro_simba.paths.parts import Parts
from numpyro_simba.paths.population import Population
from numpyro_simba.paths.steps import LOG_ZERO, Codes, Paths, along, encode, floored_log

Members = Int[Array, "groups members"]
Joint = Float[Array, "groups joint_states"]
# The chance of each member's next state, in each joint state of their group.
Moves = Float[Array, "groups members states joint_states"]

# A message below this is about to lose its digits. Paths through it are neither entered nor left.
_NEGLIGIBLE = 1e-30


@record
class JointFilter:
    """A `GroupMove` on `batch` of the groups, chosen at random.

    Attributes:
        members: Padded with N.
        units: The groups, with everyone else as further ones.
        is_local: For each input of the law, whether it stays within the groups.
        is_coupled: Whether some groups share a part, and so must be tested in turn.
    """

    members: Int[AnyArray, "groups members"]
    units: Parts
    parts: Parts
    cells: tuple[Cells | None, ...]
    is_local: tuple[bool, ...] = static()
    is_coupled: bool = static()
    batch: int = static()

    def __call__(self, rng_key: PRNGKeyArray, population: Population, paths: Paths) -> Paths:
        (size, num_times), count = paths.shape, len(self.members)
        noise = uniforms_for(key_words(rng_key), jnp.arange(size + 1), size + 1, num_times + 1)
        first = (noise[size, 0] * count).astype(jnp.int32)
        members = jnp.asarray(self.members)[(first + jnp.arange(self.batch)) % count]
        digits = np.indices((population.num_states,) * members.shape[1], np.int8)
        digits = digits.reshape(members.shape[1], -1)

        codes = encode(paths, population.num_states)
        moves_at = self._moves(population, members, digits, codes)
        moves, messages = _backward(moves_at, _own_weights(population, members, digits), num_times)
        drawn = _forward(noise[members[:, 0], :num_times].T, moves, messages)
        old = jnp.where(members[..., None] < size, paths[jnp.minimum(members, size - 1)], 0)
        new = jnp.asarray(digits)[:, drawn].transpose(2, 0, 1).astype(paths.dtype)
        (new_logs, is_new_in), (old_logs, is_old_in) = (
            _log_proposal(moves, messages, each) for each in (new, old)
        )
        favour = jnp.where((is_new_in & is_old_in)[:, None], new_logs - old_logs, jnp.inf)
        return self._tested(population, paths, members, new, favour, jnp.log(noise[:, -1]))

    def _moves(
        self, population: Population, members: Members, digits: np.ndarray, codes: Codes
    ) -> Callable[[Row], Moves]:
        dynamics, size, states = population.dynamics, len(codes), range(population.num_states)
        index, is_padding = jnp.minimum(members, size - 1).ravel(), members == size
        subset = Subset(index, is_padding.ravel().astype(jnp.int32), 2, None)
        inputs = [
            (_from_within if is_local else _from_without)(each, members, digits, codes)
            for each, is_local in zip(inputs_of(population, self.cells), self.is_local, strict=True)
        ]

        def law_of_one(t: Row, values: list[Array]) -> PyTree:
            if isinstance(dynamics, KernelDynamics):
                law = dynamics.law(t, tuple(values), True)
            else:
                law = dynamics.law_under(t, values, subset)
            return jax.tree.map(lambda prob: jnp.broadcast_to(prob, index.shape), law)

        def moves_at(t: Row) -> Moves:
            values = [each(t).reshape(len(index), -1) for each in inputs]
            law = jax.vmap(law_of_one, (None, 1), 1)(t, values)
            now = np.tile(digits, (len(members), 1))
            moves = jnp.stack([along([row.get(k, 0.0) for row in law], now) for k in states], 1)
            moves = jnp.where(moves > 0, moves, 0.0).reshape(*members.shape, *moves.shape[1:])
            return jnp.where(is_padding[..., None, None], np.eye(len(states), 1), moves)

        return moves_at

    def _tested(
        self,
        population: Population,
        paths: Paths,
        members: Members,
        new: Int[Array, "groups members times"],
        favour: Float[Array, "groups members"],
        chances: Float[Array, " individuals_and_one"],
    ) -> Paths:
        """log acceptance = log p(new steps) - log p(old steps) - favour, part by part."""

        def test(carry: tuple[Paths, Array], inputs: PyTree) -> tuple[tuple[Paths, Array], None]:
            (paths, terms), (places, drawn, favour) = carry, inputs
            proposed = paths.at[places].set(drawn, mode="drop")
            new_terms = log_density(proposed)
            gains = (new_terms - terms).at[places].add(-favour, mode="drop")
            kept = self.parts.accept(gains, chances, places)
            moved = jnp.where(kept[:, None], proposed, paths)
            return (moved, jnp.where(kept, new_terms, terms)), None

        def log_density(paths: Paths) -> Float[Array, " individuals"]:
            steps = terms_from_scratch(population, self.cells, paths)[2]
            return jnp.maximum(steps, LOG_ZERO).sum(axis=1)

        turns = self.batch if self.is_coupled else 1
        inputs = [each.reshape(turns, -1, *each.shape[2:]) for each in (members, new, favour)]
        return jax.lax.scan(test, (paths, log_density(paths)), inputs)[0][0]


def _from_within(
    source: Input, members: Members, digits: np.ndarray, codes: Codes
) -> Callable[[Row], Float[Array, "groups members joint_states"]]:
    """The input on each member: the sum of the weights of those of their group who send it."""

    def weights_from(senders: Int[Array, " groups"]) -> Array:
        sending = jnp.zeros(codes.shape).at[senders].set(1.0, mode="drop")
        return source.total(sending)[jnp.minimum(members, len(codes) - 1)]

    weights = jax.lax.map(weights_from, members.T).transpose(3, 1, 2, 0)
    scale = jnp.broadcast_to(source.scale, (1, codes.shape[1]))[0]
    sends = np.isin(digits, source.sources).astype(weights.dtype)
    return lambda t: scale[t] * jnp.dot(weights[t], sends, precision="highest")


def _from_without(
    source: Input, members: Members, digits: np.ndarray, codes: Codes
) -> Callable[[Row], Float[Array, "groups members joint_states"]]:
    """The input on each member if all of them sent as much as the average outsider."""
    inside = jnp.zeros((len(codes), 1), bool).at[members].set(True, mode="drop")
    sending = jnp.where(inside, 0.0, source.sending(codes))
    usual = (sending.sum(axis=0) + 0.5) / ((~inside).sum() + 1)
    values = source.of(jnp.where(inside, usual, sending))[jnp.minimum(members, len(codes) - 1)]
    return lambda t: jnp.broadcast_to(values[..., t, None], (*members.shape, digits.shape[1]))


def _own_weights(
    population: Population, members: Members, digits: np.ndarray
) -> Callable[[Row], Joint]:
    size = population.initial.shape[1]
    weights = population.own_weights(jnp.minimum(members, size - 1))
    weights = [jnp.where(members[..., None] < size, each, 0.0) for each in weights]
    return lambda t: along([each[..., t, None] for each in weights], digits).sum(axis=1)


def _product(moves: Float[Array, "groups members states ..."]) -> Float[Array, "groups joint ..."]:
    """The chance of the members' next joint state: a Kronecker product."""

    def times(left: Array, right: Array) -> Array:
        return (left[:, :, None] * right[:, None]).reshape(len(left), -1, *left.shape[2:])

    return functools.reduce(times, jnp.unstack(moves, axis=1))


def _backward(
    moves_at: Callable[[Row], Moves], own_weights: Callable[[Row], Joint], num_times: int
) -> tuple[Float[Array, "steps ..."], Float[Array, "times groups joint_states"]]:
    """The moves, and message_t(x) ~ own weights_t(x) * sum_y P_t(x, y) message_t+1(y).

    P_t(x, y) is a product of one factor for each half of y, so the whole matrix is never built.
    """

    def message(t: Row, ahead: Joint | float) -> Joint:
        logs = own_weights(t) + jnp.where(ahead > _NEGLIGIBLE, jnp.log(ahead), LOG_ZERO)
        scaled = jnp.exp(logs - logs.max(axis=1, keepdims=True))
        return jnp.where((scaled > _NEGLIGIBLE) & (logs > LOG_ZERO / 2), scaled, 0.0)

    def step(later: Joint, t: Row) -> tuple[Joint, tuple[Moves, Joint]]:
        moves = moves_at(t)
        left, right = map(_product, jnp.split(moves, [(moves.shape[1] + 1) // 2], axis=1))
        later = later.reshape(len(later), left.shape[1], right.shape[1])
        ahead = (jnp.einsum("gab,gax->gbx", later, left, precision="highest") * right).sum(axis=1)
        now = message(t, ahead)
        return now, (moves, now)

    last = message(jnp.int32(num_times - 1), 1.0)
    rows = jnp.arange(num_times - 1, dtype=jnp.int32)
    moves, messages = jax.lax.scan(step, last, rows, reverse=True)[1]
    return moves, jnp.concatenate([messages, last[None]])


def _forward(
    uniforms: Float[Array, "times groups"], moves: Array, messages: Array
) -> Int[Array, "times groups"]:
    def pick(masses: Joint, uniform: Array) -> Array:
        sums = jnp.cumsum(masses, axis=1)
        return jnp.argmax((sums > uniform[:, None] * sums[:, -1:]) & (masses > 0), axis=1)

    def step(now: Array, inputs: PyTree) -> tuple[Array, Array]:
        moves, message, uniform = inputs
        return (pick(_product(moves[jnp.arange(len(now)), :, :, now]) * message, uniform),) * 2

    first = pick(messages[0], uniforms[0])
    later = jax.lax.scan(step, first, (moves, messages[1:], uniforms[1:]))[1]
    return jnp.concatenate([first[None], later])


def _log_proposal(
    moves: Array, messages: Array, paths: Int[Array, "groups members times"]
) -> tuple[Float[Array, "groups members"], Bool[Array, " groups"]]:
    """The log probability of each member's steps, and whether the group's paths can be drawn."""
    (count, width, num_times), num_states = paths.shape, moves.shape[3]
    states = paths.astype(jnp.int32)
    joint = (states * num_states ** np.arange(width)[::-1, None]).sum(axis=1)
    groups, places, rows = np.ogrid[:count, :width, : num_times - 1]
    steps = moves[rows, groups, places, states[..., 1:], joint[:, None, :-1]]
    is_in = (messages[np.arange(num_times), groups[:, 0], joint] > 0).all(axis=1)
    return floored_log(steps, LOG_ZERO).sum(axis=2), is_in & (steps > 0).all(axis=(1, 2))
