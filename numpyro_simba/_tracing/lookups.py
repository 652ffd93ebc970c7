"""Find where a function of the row reads outside an array, which JAX lets pass in silence."""

from collections.abc import Sequence

import jax
import jax.numpy as jnp
import numpy as np
from jax.extend.core import Jaxpr, JaxprEqn, Literal, jaxprs_in_params
from jaxtyping import Array, Bool, Int

from numpyro_simba._tracing.records import evolve, is_traced
from numpyro_simba._tracing.staging import Staged, apply, aval_of, interpret, run, split, variables

_LOOKUPS = "gather", "dynamic_slice"
_FAR_OUTSIDE = 2**30


def strays(function: Staged, num_rows: int) -> Bool[np.ndarray, "rows ..."] | None:
    """Where the result of `function(t, ...)` depends on an entry outside an array.

    None if there is no lookup, or if a traced value decides something, and so may guard one.
    """
    if not _looks_up(function.program.jaxpr) or _is_steered(function):
        return None
    known = tuple(np.full(x.shape, 0.5, x.dtype) if is_traced(x) else x for x in function.constants)
    with jax.core.eval_context():
        rows = np.arange(num_rows, dtype=np.int32)
        return np.asarray(_changes(evolve(function, constants=known), rows))


def _looks_up(jaxpr: Jaxpr) -> bool:
    return any(
        each.primitive.name in _LOOKUPS or any(map(_looks_up, jaxprs_in_params(each.params)))
        for each in jaxpr.eqns
    )


def _is_steered(function: Staged) -> bool:
    jaxpr = function.program.jaxpr
    unknown = {v for v, x in zip(jaxpr.invars, function.constants, strict=False) if is_traced(x)}
    for equation in jaxpr.eqns:
        if not unknown.isdisjoint(variables(equation.invars)):
            unknown.update(equation.outvars)
    return not all(jnp.issubdtype(aval_of(each).dtype, jnp.floating) for each in unknown)


@jax.jit
def _changes(function: Staged, rows: Int[Array, " rows"]) -> Bool[Array, "rows ..."]:
    jaxpr, count = function.program.jaxpr, len(function.constants)
    others = [jnp.full(x.shape, 0.5, x.dtype) for x in map(aval_of, jaxpr.invars[count + 1 :])]
    fixed, by_row = split(jaxpr, 1 + len(others))
    ready = run(fixed, *function.constants)

    def differs(t: Array) -> Array:
        rules = _Outside(None), _Outside(0.75), _Outside(1.25)
        usual, *filled = (interpret(by_row, [*ready, t, *others], rule)[0] for rule in rules)
        return ~jnp.isclose(jnp.stack(filled), usual, equal_nan=True).all(axis=0)

    return jax.vmap(differs)(rows)


class _Outside:
    """A rule under which an entry outside an array, or counted from its end, is `filler`.

    Whole numbers and booleans take its whole part. With None they are read as JAX reads them.
    """

    def __init__(self, filler: float | None) -> None:
        self._filler = filler
        # By identity: each `i < 0` and each `i + n`, with the operation and the i.
        self._origins: dict[int, tuple[Array, str, Array]] = {}

    def __call__(self, equation: JaxprEqn, operands: Sequence[Array]) -> list[Array]:
        name = equation.primitive.name
        if not equation.outvars:  # such as a print
            return []
        if self._filler is None or not operands:
            return apply(equation, operands)
        dtype = operands[0].dtype
        filler = self._filler if jnp.issubdtype(dtype, jnp.floating) else int(self._filler)
        if name == "gather" and not _says_what_is_outside(**equation.params):
            filling = {"mode": jax.lax.GatherScatterMode.FILL_OR_DROP, "fill_value": filler}
            return apply(equation.replace(params=equation.params | filling), operands)
        results = apply(equation, operands)
        if name == "dynamic_slice":
            room = np.subtract(operands[0].shape, results[0].shape)
            starts = jnp.array(operands[1:])
            is_outside = ((starts < 0) | (starts > room)).any()
            return [jnp.where(is_outside, jnp.asarray(filler, dtype), results[0])]
        if name == "select_n" and self._is_wrap(*operands):
            return [jnp.where(operands[0], _FAR_OUTSIDE, operands[1])]
        last = equation.invars[-1]
        if name == "add" or (name == "lt" and isinstance(last, Literal) and last.val == 0):
            self._origins[id(results[0])] = results[0], name, operands[0]
        return results

    def _is_wrap(self, condition: Array, index: Array, *wrapped: Array) -> bool:
        """JAX writes an index as `i + n if i < 0 else i`."""
        found = [self._origins.get(id(each)) for each in (condition, *wrapped)]
        steps = [each[1] for each in found if each is not None and each[2] is index]
        return steps == ["lt", "add"] and index.dtype in (jnp.int32, jnp.int64)


def _says_what_is_outside(mode: jax.lax.GatherScatterMode, fill_value: object, **_: object) -> bool:
    is_filled = fill_value is not None and not np.isnan(np.asarray(fill_value, float))
    return is_filled or mode == jax.lax.GatherScatterMode.CLIP
