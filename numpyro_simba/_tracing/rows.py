"""Take out of a loop the work that depends on the row but not on the carry."""

from collections.abc import Callable

import jax
from jaxtyping import Array, Int, PyTree

from numpyro_simba._tracing.staging import run, split


def for_all(
    step: Callable[..., PyTree], places: tuple[Int[Array, " _"], ...], *examples: PyTree
) -> tuple[Callable[..., PyTree], list[Array]]:
    """Split `step(*place, *args)` into `rest(prepared_there, *args)` and `prepared`.

    `prepared` has an axis for each array of `places`, such as the rows. Looking up an array inside
    a loop costs that whole array at each step of the reverse pass.
    """
    one = [jax.ShapeDtypeStruct((), each.dtype) for each in places]
    closed, output = jax.make_jaxpr(step, return_shape=True)(*one, *examples)
    num_inputs = len(closed.jaxpr.invars)
    constant, varying = split(closed.jaxpr, num_inputs)
    shared = run(constant, *closed.consts)
    early, late = split(varying, num_inputs - len(places))
    passed = dict(zip(early.invars[: -len(places)], shared, strict=True))

    def prepare(*place: Array) -> list[Array]:
        pairs = zip(early.outvars, run(early, *shared, *place), strict=True)
        return [value for variable, value in pairs if variable not in passed]

    def rest(prepared: list[Array], *args: PyTree) -> PyTree:
        supply = iter(prepared)
        ready = [passed[each] if each in passed else next(supply) for each in early.outvars]
        results = run(late, *ready, *jax.tree.leaves(args))
        return jax.tree.unflatten(jax.tree.structure(output), results)

    everywhere: Callable[..., list[Array]] = prepare
    for axis in reversed(range(len(places))):
        everywhere = jax.vmap(everywhere, [0 if i == axis else None for i in range(len(places))])
    return rest, everywhere(*places)
