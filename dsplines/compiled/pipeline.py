"""Numba's compiler, without the work that these kernels do not need."""

import gc
from typing import Any

from numba.core.compiler import CompilerBase, DefaultPassBuilder

# The import fails if one of these is missing.
_USED = DefaultPassBuilder.define_nopython_pipeline, CompilerBase.compile_extra
#: These passes serve closures, `with` blocks, array expressions and inlining by Numba. Kernels have
#: none of those, yet each pass would analyse every function again.
_UNUSED_PASSES = {
    "WithLifting",
    "InlineClosureLikes",
    "MakeFunctionToJitFunction",
    "InlineInlinables",
    "FindLiterallyCalls",
    "LiteralUnroll",
    "InlineOverloads",
    "NopythonRewrites",
}
#: The objects made between two collections while compiling. Python's usual number is far lower.
_OBJECTS_PER_COLLECTION = 200_000


class LeanCompiler(CompilerBase):  # type: ignore[misc]
    """The pipeline for kernels and helpers."""

    def define_pipelines(self) -> list[Any]:
        pipeline = DefaultPassBuilder.define_nopython_pipeline(self.state)
        pipeline.passes = [
            step for step in pipeline.passes if step[0].__name__ not in _UNUSED_PASSES
        ]
        pipeline.finalize()
        return [pipeline]

    def compile_extra(self, function: Any) -> Any:
        thresholds = gc.get_threshold()
        gc.set_threshold(thresholds[0] and _OBJECTS_PER_COLLECTION)
        try:
            return super().compile_extra(function)
        finally:
            gc.set_threshold(*thresholds)
