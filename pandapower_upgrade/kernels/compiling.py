"""How kernels are compiled, and the message that tells the user about it."""

from __future__ import annotations

import sys
import time
from collections.abc import Callable
from typing import Any, TypeVar

import numba
from numba.core import event

Function = TypeVar("Function", bound=Callable[..., Any])
_OPTIONS = {"error_model": "numpy", "fastmath": {"contract"}}


def kernel(function: Function) -> Function:
    """Compile on first use and cache on disk. NaN and infinity keep their meaning; they mark dead buses."""
    return numba.njit(cache=True, nogil=True, no_cfunc_wrapper=True, **_OPTIONS)(function)


def inner(function: Function) -> Function:
    """A kernel that only other kernels call. It needs no wrapper for Python, and so compiles faster."""
    return numba.njit(no_cpython_wrapper=True, no_cfunc_wrapper=True, **_OPTIONS)(function)


class _Stopwatch(event.Listener):
    """numba sends this event only when its cache has no answer."""

    total_s, depth, began = 0.0, 0, 0.0

    def on_start(self, event: Any) -> None:
        if _is_ours(event):
            if not self.began:
                print("pandapower-upgrade: compiling its kernels. This happens once, in under 30 s.", file=sys.stderr)
            self.began = self.began if self.depth else time.perf_counter()
            self.depth += 1

    def on_end(self, event: Any) -> None:
        if _is_ours(event):
            self.depth -= 1
            self.total_s += 0 if self.depth else time.perf_counter() - self.began


def _is_ours(event: Any) -> bool:
    return event.data["dispatcher"].py_func.__module__.startswith("pandapower_upgrade.")


_STOPWATCH = _Stopwatch()
event.register("numba:compile", _STOPWATCH)


def working_time_s() -> float:
    """A clock that stands still while kernels compile, so that the first run gets its whole time limit."""
    return time.perf_counter() - _STOPWATCH.total_s
