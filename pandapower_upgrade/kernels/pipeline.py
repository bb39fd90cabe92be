"""numba's compiler, without the work that it does twice.

numba optimises each function and makes machine code of it, and does so again in every caller. Here a kernel and all
that it calls are optimised once, together. This reaches into numba, so it is used only with the versions in `KNOWN`.
"""

from __future__ import annotations

from collections import Counter
from types import SimpleNamespace
from typing import Any

import numba
from llvmlite import binding
from numba.core import codegen, compiler, ir, lowering, typed_passes
from numba.core.compiler_machinery import register_pass

KNOWN = {(0, 68)}  # add a version once the tests pass with it


class _Inner(codegen.JITCodeLibrary):
    """Code that is only ever linked into a kernel."""

    codegen = SimpleNamespace(set_env=lambda name, environment: None)  # there is no machine code to point to it

    def _optimize_functions(self, module: Any) -> None:
        module.data_layout = self._codegen._data_layout

    def _optimize_final_module(self) -> None:
        pass

    def _finalize_final_module(self) -> None:
        self._finalized = True

    def get_pointer_to_function(self, name: str) -> int:
        return 0


class _Whole(codegen.JITCodeLibrary):
    """A kernel with all that it calls."""

    def _optimize_functions(self, module: Any) -> None:
        module.data_layout = self._codegen._data_layout

    def _optimize_final_module(self) -> None:
        # Private functions lose the arguments that they do not use. A tuple of arrays is a hundred of them.
        for function in self._final_module.functions:
            if function.linkage == binding.Linkage.linkonce_odr and not function.name.startswith("NRT_"):
                function.linkage = binding.Linkage.internal
        passes, builder = self._codegen._module_pass_manager()
        passes.run(self._final_module, builder)


class _Lower(lowering.Lower):
    """numba loads a whole tuple of arrays from the stack at each mention, and LLVM is slow to undo that."""

    def pre_lower(self) -> None:
        super().pre_lower()
        assigned = Counter(line.target.name for block in self.blocks.values() for line in block.find_insts(ir.Assign))
        self._once, self._known = {name for name, count in assigned.items() if count == 1}, dict[str, Any]()

    def storevar(self, value: Any, name: str, argidx: int | None = None) -> None:
        if name in self._once and self.builder.block is self.blkmap[self.firstblk]:  # which comes before all others
            self._known[name] = value
        else:
            super().storevar(value, name, argidx)

    def loadvar(self, name: str) -> Any:
        return self._known[name] if name in self._known else super().loadvar(name)

    def delvar(self, name: str) -> None:
        """There are no references to give back."""


@register_pass(mutates_CFG=True, analysis_only=False)
class _Lowering(typed_passes.NativeLowering):
    _name, lowering_class = "pandapower_upgrade_lowering", _Lower


class _Once(compiler.Compiler):
    def define_pipelines(self) -> Any:
        state = self.state
        kind = _Inner if state.flags.no_cpython_wrapper else _Whole
        state.library = kind(state.targetctx.codegen(), state.func_id.func_qualname)
        state.library.enable_object_caching()
        [steps] = super().define_pipelines()
        ours = {typed_passes.NativeLowering: _Lowering}
        steps.passes = [(ours.get(step, step), name) for step, name in steps.passes]
        steps.finalize()
        return [steps]


def jit(function: Any, **options: Any) -> Any:
    """`numba.njit`, for functions that count no references."""
    if numba.version_info.short not in KNOWN:
        return numba.njit(**options)(function)
    compiled = numba.njit(pipeline_class=_Once, **options)(function)
    # Or it is compiled anew for each constant that it is called with.
    template = compiled.get_call_template
    compiled.get_call_template = lambda args, kws: template(tuple(map(numba.types.unliteral, args)), kws)
    return compiled
