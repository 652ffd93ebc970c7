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
_COMPILING = (
    "numpyro_simba is compiling its path sampler. This takes a minute or two, once for an "
    "installation."
)

# A call would copy each array of its records, which takes a third of the time.
loop: Any = register_jitable(**_OPTIONS, forceinline=True)


def entry(function: Callable[..., Any]) -> Any:
    """A loop that Python calls.

    Numba's cache notices a change only in the function's own file. So the cache is named after all
    the sources, and the options that change the code.
    """
    function.__qualname__ += f"_{_digest()}"
    try:
        return numba.njit(**_OPTIONS, nogil=True, cache=True)(function)
    except RuntimeError:  # there is no folder to write to
        return numba.njit(**_OPTIONS, nogil=True)(function)


@functools.cache
def _digest() -> str:
    digest = hashlib.blake2b(os.environ.get("NUMBA_BOUNDSCHECK", "").encode(), digest_size=6)
    for source in (*sorted(_FOLDER.glob("*.py")), _FOLDER.parent / "tables.py"):
        digest.update(source.read_bytes())
    return digest.hexdigest()


class _Announcer(event.Listener):
    """Hears of a compilation only if the cache did not have it."""

    has_spoken = False

    def on_start(self, started: event.Event) -> None:
        if _digest() in repr(started.data["dispatcher"]) and not self.has_spoken:
            self.has_spoken = True
            print(_COMPILING, file=sys.stderr)

    def on_end(self, ended: event.Event) -> None:
        pass


event.register("numba:compile", _Announcer())
