"""The one way that host code is compiled, and the array types it uses."""

import sys
from collections.abc import Callable
from typing import Any, TypeVar, cast

import numba
import numpy as np
from numba.core import event
from numpy.typing import NDArray

Floats = NDArray[np.float64]
Ints = NDArray[np.int64]
Flags = NDArray[np.bool_]

_Function = TypeVar("_Function", bound=Callable[..., Any])


class _Announcer(event.Listener):
    """Says once why nothing seems to be happening."""

    said = False

    def on_start(self, started: Any) -> None:
        if not self.said and started.data["dispatcher"].py_func.__module__.startswith("torchthresh.") and sys.stderr:
            self.said = True
            print(
                "torchthresh: compiling for this machine. This takes some seconds, and later runs reuse it.",
                file=sys.stderr,
            )

    def on_end(self, ended: Any) -> None:
        pass


event.register("numba:compile", _Announcer())


def compiled(function: _Function) -> _Function:
    """Compile with numba, with IEEE arithmetic: dividing by zero gives infinity.

    A compiled function may call only those in its own file, since numba's disk cache does not notice edits elsewhere.
    """
    try:
        return cast(_Function, numba.njit(function, cache=True, nogil=True, error_model="numpy"))
    except RuntimeError:  # No folder for the cache is writable.
        return cast(_Function, numba.njit(function, nogil=True, error_model="numpy"))


def inlined(function: _Function) -> _Function:
    """A small helper that only compiled functions call, and that becomes part of them."""
    return cast(
        _Function,
        numba.njit(
            function, forceinline=True, error_model="numpy", no_cpython_wrapper=True, no_cfunc_wrapper=True, _nrt=False
        ),
    )


def leaf(function: _Function) -> _Function:
    """A function that only compiled functions call, and that allocates nothing, so need not count references."""
    return cast(
        _Function, numba.njit(function, error_model="numpy", no_cpython_wrapper=True, no_cfunc_wrapper=True, _nrt=False)
    )
