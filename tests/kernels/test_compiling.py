"""What we assume of numba's cache. See docs/dependencies.md."""

import importlib
import sys

import numba
import numpy as np
import pytest
from numba.core import caching

from pandapower_upgrade.kernels import compiling, pipeline

HEAD = "from pandapower_upgrade.kernels.compiling import in_place, kernel\n"


@pytest.fixture
def start_afresh(tmp_path, monkeypatch):
    """Imports a kernel as a new process would. It calls one in another file, which returns the given number."""
    monkeypatch.syspath_prepend(tmp_path)
    monkeypatch.setattr(sys, "dont_write_bytecode", True)
    (tmp_path / "caller.py").write_text(f"{HEAD}from callee import value\n@kernel\ndef call():\n    return value()\n")

    def start(number):
        (tmp_path / "callee.py").write_text(f"{HEAD}@in_place\ndef value():\n    return {number}\n")
        for name in ("caller", "callee"):
            monkeypatch.delitem(sys.modules, name, raising=False)
        importlib.invalidate_caches()
        compiling._digest.cache_clear()
        return importlib.import_module("caller").call

    return start


def test_a_change_in_a_called_kernel_is_noticed(start_afresh):
    assert start_afresh(1)() == 1
    again = start_afresh(1)
    assert again() == 1
    assert sum(again.stats.cache_hits.values()) == 1
    assert start_afresh(2)() == 2


def test_kernels_run_where_no_folder_can_be_written(start_afresh, monkeypatch):
    def refuse(_):
        raise PermissionError

    monkeypatch.setattr(caching._CacheLocator, "ensure_cache_path", refuse)
    monkeypatch.setattr(compiling._STOPWATCH, "message", "")
    assert start_afresh(3)() == 3
    assert "NUMBA_CACHE_DIR" in compiling._STOPWATCH.message


@pytest.mark.parametrize("known", [pipeline.KNOWN, set()], ids=["our pipeline", "numba's"])
def test_either_pipeline_computes_what_python_does(known, monkeypatch):
    def scaled(rows, row, factor):
        first, total = rows[0], 0.0  # set once and set again, both in the first block
        for k in range(len(first)):
            total += factor * first[k] * rows[row][k]
            factor = -factor
        return total

    def calling(inner):
        return lambda rows: inner(rows, 0, 2.0) + inner(rows, 1, 3.0)

    monkeypatch.setattr(pipeline, "KNOWN", known)
    rows, inner = (np.arange(5.0), np.arange(5.0) ** 2), compiling.in_place(scaled)
    assert pipeline.jit(calling(inner), **compiling._OPTIONS)(rows) == calling(scaled)(rows)
    assert len(inner.signatures) == 1 or numba.version_info.short not in known


def test_a_terminal_shows_progress_and_is_left_clean(monkeypatch, capsys):
    def nothing():
        return 0

    nothing.__module__ = "pandapower_upgrade.kernels.sweep"
    monkeypatch.setattr(sys.stderr, "isatty", lambda: True)
    assert numba.njit(nothing)() == 0
    *_, shown, _, wiped, rest = capsys.readouterr().err.split("\r")
    assert "now sweep" in shown
    assert (wiped, rest) == (" " * len(shown), "")


def test_the_functions_of_others_still_compile():
    assert numba.njit(eval("lambda: 4", {}))() == 4  # it has no module
