"""A short way through numba's compiler, for plain loops over arrays that the caller owns.

Such code has no closures, exceptions, lists or reference counts, so the passes for those are left
out. The rest is numba's own, and so is the meaning of the code.
"""

import gc
import re
from functools import cache, partial
from typing import Any

from numba.core import typed_passes as typed
from numba.core import untyped_passes as untyped
from numba.core.compiler import Compiler
from numba.core.compiler_machinery import PassManager, register_pass

from qascreen.jit.linking import Finished, Unfinished
from qascreen.jit.lowering import DirectLowering


@register_pass(mutates_CFG=False, analysis_only=False)
class _Lowering(typed.NativeLowering):
    _name = "qascreen_lowering"
    lowering_class = DirectLowering


PASSES = (
    untyped.TranslateByteCode,
    untyped.FixupArgs,
    untyped.IRProcessing,
    untyped.DeadBranchPrune,
    untyped.GenericRewrites,
    untyped.ReconstructSSA,
    typed.NopythonTypeInference,
    typed.PreLowerStripPhis,
    _Lowering,
    typed.NoPythonBackend,
)
REMEMBERED = re.compile("resolve_(function_type|getattr|(static_)?[gs]etitem)")


@cache
class _Remembering:
    """A typing context that searches numba's templates once for each question."""

    def __init__(self, context: Any) -> None:
        self._context, self._answers = context, dict[Any, Any]()

    def __getattr__(self, name: str) -> Any:
        found = getattr(self._context, name)
        return partial(self._ask, found) if REMEMBERED.fullmatch(name) else found

    def _ask(self, method: Any, *question: Any, **named: Any) -> Any:
        key = method, repr(named), *(repr(e) if isinstance(e, dict) else e for e in question)
        if key not in self._answers:
            self._answers[key] = method(*question, **named)
        return self._answers[key]


class KernelPipeline(Compiler):
    """That of a function which Python calls."""

    library_class: Any = Finished

    def __init__(self, typing: Any, target: Any, library: Any, *rest: Any) -> None:
        super().__init__(typing, target, self.library_class(target.codegen(), "qascreen"), *rest)
        self.state.typingctx = _Remembering(typing)

    def define_pipelines(self) -> list[PassManager]:
        passes = PassManager("qascreen")
        passes._ENFORCING = False
        for each in PASSES:
            passes.add_pass(each)
        passes.finalize()
        return [passes]

    def compile_extra(self, func: Any) -> Any:
        """Compiling makes millions of small objects, which would set off many full collections."""
        collecting = gc.isenabled()
        gc.disable()
        try:
            return super().compile_extra(func)
        finally:
            if collecting:
                gc.enable()


class RoutinePipeline(KernelPipeline):
    """That of a function which only compiled code calls."""

    library_class = Unfinished
