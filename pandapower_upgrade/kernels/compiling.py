"""How kernels are compiled, and the message that tells the user about it."""

from __future__ import annotations

import functools
import gc
import hashlib
import re
import sys
import time
from collections.abc import Callable
from pathlib import Path
from typing import Any, TypeVar

from numba.core import event

from pandapower_upgrade.kernels.pipeline import jit

Function = TypeVar("Function", bound=Callable[..., Any])
_OPTIONS = {"error_model": "numpy", "fastmath": {"contract"}, "no_cfunc_wrapper": True, "_nrt": False}
_IMPORT = re.compile(rb"^from \S*kernels import (?:\([^)]*|.*)|^from \S+", re.MULTILINE)
_CACHED = "This takes up to a minute, and later runs reuse them."
_UNCACHED = "No folder can keep them, so each run does this. Set NUMBA_CACHE_DIR to a folder that you may write to."


def kernel(function: Function) -> Function:
    """Compile on first use and cache on disk. NaN and infinity keep their meaning; they mark dead buses.

    A kernel neither makes nor returns an array: its caller hands it room. So it counts no references, and none of
    numpy's functions has to be compiled for it.
    """
    # numba's cache watches only the kernel's own file, not those of what it calls. But it files kernels by this name.
    function.__qualname__ += "_" + _digest(Path(function.__code__.co_filename))
    compiled = jit(function, nogil=True, **_OPTIONS)
    try:
        compiled.enable_caching()
    except RuntimeError:  # numba found no folder that it may write to
        _STOPWATCH.message = _UNCACHED
    return compiled


@functools.cache
def _digest(file: Path) -> str:
    """Of the file, and of those beside it that it imports."""
    source = file.read_bytes()
    named = {word.decode() for line in _IMPORT.findall(source) for word in re.findall(rb"\w+", line)} - {file.stem}
    called = [_digest(path) for path in sorted(file.parent.glob("*.py")) if path.stem in named]
    return hashlib.sha256(source + "".join(called).encode()).hexdigest()[:10]


def in_place(function: Function) -> Function:
    """A kernel that only other kernels call. It needs no wrapper for Python, and so compiles faster."""
    return jit(function, no_cpython_wrapper=True, **_OPTIONS)


@in_place
def fill(array: Any, value: float) -> None:
    """`array.fill`, which numba would compile and optimise on its own."""
    flat = array.flat
    for k in range(array.size):
        flat[k] = value


class _Stopwatch(event.Listener):
    """numba sends this event only when its cache has no answer."""

    total_s, depth, began, message = 0.0, 0, 0.0, _CACHED
    compiled, collects = 0, False

    def on_start(self, event: Any) -> None:
        if _is_ours(event):
            if not self.began:
                print(f"pandapower-upgrade: compiling its kernels. {self.message}", file=sys.stderr)
            if not self.depth:
                # numba makes millions of objects, and searching them for garbage takes a tenth of the time.
                self.began, self.collects = time.perf_counter(), gc.isenabled()
                gc.disable()
            self.depth += 1
            self._show(event)

    def on_end(self, event: Any) -> None:
        if _is_ours(event):
            self.depth, self.compiled = self.depth - 1, self.compiled + 1
            if not self.depth:
                self.total_s += time.perf_counter() - self.began
                if self.collects:
                    gc.enable()
            self._show(event)

    def _show(self, event: Any) -> None:
        """A line of progress on a terminal. It is overwritten, and wiped before anything else can print."""
        if getattr(sys.stderr, "isatty", bool)():
            module = event.data["dispatcher"].py_func.__module__.rpartition(".")[2]
            line = (
                f"  {self.compiled} compiled in {self.total_s + time.perf_counter() - self.began:.0f} s, now {module}"
            )
            print(f"\r{line if self.depth else '':<60}\r", end="", file=sys.stderr, flush=True)


def _is_ours(event: Any) -> bool:
    return str(event.data["dispatcher"].py_func.__module__).startswith("pandapower_upgrade.")  # it may be None


_STOPWATCH = _Stopwatch()
event.register("numba:compile", _STOPWATCH)


def working_time_s() -> float:
    """A clock that stands still while kernels compile, so that the first run gets its whole time limit."""
    return time.perf_counter() - _STOPWATCH.total_s
