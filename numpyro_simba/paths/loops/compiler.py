"""How the loops are compiled, and kept on disk."""

import functools
import hashlib
import os
import sys
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numba
from numba.core import event
from numba.extending import register_jitable

# Full fastmath would assume that nothing is infinite. No loop allocates, so the arrays' references
# need no counting, which would take more time than the arithmetic.
_OPTIONS: Any = {"error_model": "numpy", "fastmath": {"reassoc", "contract", "arcp"}, "_nrt": False}
_FOLDER = Path(__file__).parent

# A call would copy each array of its records, which takes a third of the time.
loop: Any = register_jitable(**_OPTIONS, forceinline=True)


def entry(function: Callable[..., Any]) -> Any:
    """A loop that Python calls.

    Numba's cache notices a change only in the function's own file. So the cache is named after all
    the sources, and the options that change the code.
    """
    function.__qualname__ += f"_{_digest()}"
    try:
        compiled = numba.njit(**_OPTIONS, nogil=True, cache=True)(function)
    except RuntimeError:  # there is no folder to write to
        compiled = numba.njit(**_OPTIONS, nogil=True)(function)
    event.register("numba:compile", _Announcer(compiled))
    return compiled


@functools.cache
def _digest() -> str:
    digest = hashlib.blake2b(os.environ.get("NUMBA_BOUNDSCHECK", "").encode(), digest_size=6)
    for source in (*sorted(_FOLDER.glob("*.py")), _FOLDER.parent / "tables.py"):
        digest.update(source.read_bytes())
    return digest.hexdigest()


class _Announcer(event.Listener):
    """Hears of a compilation only if the cache did not have it."""

    def __init__(self, compiled: object) -> None:
        self._compiled = compiled

    def on_start(self, started: event.Event) -> None:
        if started.data["dispatcher"] is self._compiled:
            _announce()

    def on_end(self, ended: event.Event) -> None:
        pass


@functools.cache
def _announce() -> None:
    print(
        "numpyro_simba is compiling its path sampler. This takes a minute or two, once for an "
        "installation.",
        file=sys.stderr,
    )
