"""What we assume of numba's cache. See docs/dependencies.md."""

import importlib
import sys

import numba
import pytest
from numba.core import caching

from pandapower_upgrade.kernels import compiling

HEAD = "from pandapower_upgrade.kernels.compiling import inner, kernel\n"


@pytest.fixture
def start_afresh(tmp_path, monkeypatch):
    """Imports a kernel as a new process would. It calls one in another file, which returns the given number."""
    monkeypatch.syspath_prepend(tmp_path)
    monkeypatch.setattr(sys, "dont_write_bytecode", True)
    (tmp_path / "caller.py").write_text(f"{HEAD}from callee import value\n@kernel\ndef call():\n    return value()\n")

    def start(number):
        (tmp_path / "callee.py").write_text(f"{HEAD}@inner\ndef value():\n    return {number}\n")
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


def test_the_functions_of_others_still_compile():
    assert numba.njit(eval("lambda: 4", {}))() == 4  # it has no module
