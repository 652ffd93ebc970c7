"""The reverse derivative of a loop's step, kept apart for each individual.

Autodiff sums a shared parameter's derivative over the individuals. When derivatives never pass
from one individual to another, that sum can wait, and each can be given a weight afterwards.
"""

from collections.abc import Callable, Sequence
from itertools import compress
from typing import Any

import jax
import jax.numpy as jnp
from jax.extend.core import JaxprEqn, Var
from jaxtyping import Array, Float

from numpyro_simba._tracing.elementwise import acts_elementwise, run_elementwise
from numpyro_simba._tracing.staging import Atom, aval_of, rebuild, run, split, variables

# The results of these are noted on the way forward. `checkpoint_name` marks others.
_COSTLY = frozenset({"name", "dot_general", "neighbour_product", "reduce_sum", "scatter-add"})


class Adjoint:
    """Of `step(*inputs, *carry) -> carry`, on flat lists of arrays.

    Args:
        moving: For each of `inputs` and `carry`, whether to differentiate in it.
        size: The number of individuals.

    Attributes:
        moving: The same, less the inputs that turn out to have no derivative.
        notes: The shapes of what `forward` leaves for `backward`.
    """

    def __init__(
        self,
        step: Callable[..., Sequence[Array]],
        inputs: Sequence[Array],
        carry: Sequence[Array],
        moving: Sequence[bool],
        size: int,
    ) -> None:
        def linearised(
            values: list[Array], changes: list[Array]
        ) -> tuple[Sequence[Array], list[Array]]:
            def moved(*varied: Array) -> tuple[list[Array], Sequence[Array]]:
                results = step(*merge(moving, varied, values))
                return list(compress(results, moving[len(inputs) :])), results

            _, linear, results = jax.linearize(moved, *compress(values, moving), has_aux=True)
            return results, linear(*changes)

        values = [*inputs, *carry]
        closed = jax.make_jaxpr(linearised)(values, list(compress(values, moving)))
        count, self._constants, self._size = sum(moving), closed.consts, size
        primal, linear = split(closed.jaxpr, count)
        outputs = linear.outvars[len(carry) :]
        read, equations, _ = _trace_back(outputs, linear.eqns)
        residuals = [variable for variable in linear.invars[:-count] if variable in read]
        # An input that only decides discrete things has no derivative after all.
        carried = linear.invars[-len(outputs) :]
        used = [variable in read or variable in carried for variable in linear.invars[-count:]]
        changes = compress(linear.invars[-count:], used)
        self.moving = merge(moving, used, moving)
        self._linear = rebuild(linear, [*residuals, *changes], equations, outputs)

        def is_costly(equation: JaxprEqn) -> bool:
            return equation.primitive.name in _COSTLY and aval_of(equation.outvars[0]).size <= size

        known = primal.invars[: -len(carry)]
        read, recomputed, notes = _trace_back(residuals, primal.eqns, is_costly)
        notes += [variable for variable in primal.invars[-len(carry) :] if variable in read]
        results = [*linear.outvars[: len(carry)], *notes]
        self._forward = rebuild(primal, primal.invars, primal.eqns, results)
        self._residuals = rebuild(primal, [*known, *notes], recomputed, residuals)
        self._num_carried = len(carry)
        self.notes = [aval_of(note) for note in notes]

    @property
    def is_separable(self) -> bool:
        """Whether derivatives stay with their individual. Only then does `backward` work."""
        return acts_elementwise(self._linear)

    def forward(
        self, inputs: Sequence[Array], carry: Sequence[Array]
    ) -> tuple[list[Array], list[Array]]:
        """The next carry, and the notes that `backward` needs."""
        results = run(self._forward, *self._constants, *inputs, *carry)
        return results[: self._num_carried], results[self._num_carried :]

    def backward(
        self, inputs: Sequence[Array], notes: Sequence[Array], cotangents: Sequence[Array]
    ) -> tuple[Float[Array, " individuals"], ...]:
        """From the cotangents of the next carry to those of everything that moves."""
        residuals = run(self._residuals, *self._constants, *inputs, *notes)

        def linear(*changes: Array) -> list[Array]:
            results = run_elementwise(self._linear, [*residuals, *changes])
            return [jnp.broadcast_to(result, self._size) for result in results]

        moving = self._linear.invars[len(residuals) :]
        shapes = [jax.ShapeDtypeStruct((self._size,), aval_of(each).dtype) for each in moving]
        return jax.linear_transpose(linear, *shapes)(list(cotangents))


def merge(chosen: Sequence[bool], replacements: Sequence[Any], values: Sequence[Any]) -> list[Any]:
    """`values`, with the chosen ones replaced in order."""
    supply = iter(replacements)
    return [next(supply) if flag else value for flag, value in zip(chosen, values, strict=True)]


def _trace_back(
    wanted: Sequence[Atom],
    equations: Sequence[JaxprEqn],
    stop: Callable[[JaxprEqn], bool] = lambda _: False,
) -> tuple[set[Var], list[JaxprEqn], list[Var]]:
    """The variables and the equations that lead to `wanted`, and the results stopped at."""
    read, passed, stops = set(variables(wanted)), [], []
    for equation in reversed(equations):
        if read.isdisjoint(equation.outvars):
            continue
        if stop(equation):
            stops.extend(equation.outvars)
        else:
            read.update(variables(equation.invars))
            passed.append(equation)
    return read, passed[::-1], stops
