"""Optimise lightly, and make machine code for a routine only inside the kernels that call it.

numba optimises each function and makes its machine code, then does both again within every caller.
Python never calls a routine, so it stays unfinished until a kernel links it.
"""

from typing import Any

import llvmlite.binding as llvm
from numba import config
from numba.core.codegen import JITCodeLibrary


class _WithoutEngine:
    """A code generator that leaves out the one step which needs a function's machine code."""

    def __init__(self, codegen: Any) -> None:
        self._codegen = codegen

    def __getattr__(self, name: str) -> Any:
        return getattr(self._codegen, name)

    def set_env(self, name: str, environment: Any) -> None:
        pass


class Finished(JITCodeLibrary):
    """A kernel's code. It has no reference counts to prune, so one round of optimising will do."""

    def __init__(self, codegen: Any, name: str) -> None:
        super().__init__(codegen, name)
        self.enable_object_caching()

    def add_ir_module(self, module: Any) -> None:
        if module.name == "wrapper":  # it only unpacks Python's arguments, and is long
            for function in (each for each in module.functions if each.blocks):
                function.attributes.update({"noinline", "optnone"})
        super().add_ir_module(module)

    def _optimize_functions(self, module: Any) -> None:
        module.data_layout = self._codegen._data_layout

    def _optimize_final_module(self) -> None:
        settings = vars(config)
        tuning = llvm.create_pipeline_tuning_options(speed_level=min(int(settings["OPT"]), 1))
        tuning.loop_vectorization = bool(settings["LOOP_VECTORIZE"])
        tuning.slp_vectorization = tuning.loop_interleaving = tuning.loop_vectorization
        tuning.loop_unrolling = False  # much code, for no speed
        builder = llvm.create_pass_builder(self._codegen._tm, tuning)
        builder.getModulePassManager().run(self._final_module, builder)


class Unfinished(Finished):
    """A routine's code."""

    @property
    def codegen(self) -> Any:
        return _WithoutEngine(self._codegen)

    def _optimize_final_module(self) -> None:
        # The innermost loops vectorise best on their own, before they are inlined.
        if not any(isinstance(each, Unfinished) for each in self._linking_libraries):
            super()._optimize_final_module()

    def _finalize_final_module(self) -> None:
        self._finalized = True
