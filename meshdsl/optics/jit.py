"""Numba compilation, cached on disk."""

import logging
from collections.abc import Callable
from typing import Any, TypeVar, cast

import numba
from numba.core import event

_Function = TypeVar("_Function", bound=Callable[..., Any])


def jit(function: _Function) -> _Function:
    """Compile on first use. The result releases the GIL, so that plain threads run it in parallel."""
    # No fastmath: with it, freshly compiled and cached code round differently, and seeded runs disagree.
    options = {"nogil": True, "error_model": "numpy"}
    try:
        return cast(_Function, numba.njit(cache=True, **options)(function))
    except RuntimeError:  # neither the package's folder nor the user's cache can be written
        return cast(_Function, numba.njit(**options)(function))


class _ExplainPause(event.Listener):  # type: ignore[misc]
    explained = False

    def on_start(self, started: Any) -> None:
        if not self.explained and started.data["dispatcher"].py_func.__module__.startswith("meshdsl."):
            self.explained = True
            logging.getLogger("meshdsl").info("compiling numerical kernels; later runs start at once")

    def on_end(self, _ended: Any) -> None:
        return


event.register("numba:compile", _ExplainPause())
