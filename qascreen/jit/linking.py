"""Make machine code for a routine only inside the kernels that call it.

numba optimises each function and makes its machine code, then does both again within every caller.
Six calls deep, that is nearly half of the first screen's wait. Python never calls a routine, so
it stays unfinished until a kernel links it.
"""

from typing import Any

from numba.core.codegen import JITCodeLibrary
from numba.core.compiler import Compiler


class _WithoutEngine:
    """A code generator that leaves out the one step which needs a function's machine code."""

    def __init__(self, codegen: Any) -> None:
        self._codegen = codegen

    def __getattr__(self, name: str) -> Any:
        return getattr(self._codegen, name)

    def set_env(self, name: str, environment: Any) -> None:
        pass


class _Unfinished(JITCodeLibrary):
    @property
    def codegen(self) -> Any:
        return _WithoutEngine(self._codegen)

    def _optimize_final_module(self) -> None:
        # The innermost loops vectorise best on their own, before they are inlined.
        if not any(isinstance(each, _Unfinished) for each in self._linking_libraries):
            super()._optimize_final_module()

    def _finalize_final_module(self) -> None:
        self._finalized = True


class LinkOnly(Compiler):
    """The pipeline of a routine."""

    def __init__(self, typing: Any, target: Any, library: Any, *rest: Any) -> None:
        super().__init__(typing, target, _Unfinished(target.codegen(), "routine"), *rest)
