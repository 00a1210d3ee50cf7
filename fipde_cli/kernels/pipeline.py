"""Numba's compiler without the work that these kernels have no use for, since a first run waits for it.

The steps are named as text, so a release of Numba that changes them only takes longer.
"""

from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

from llvmlite import binding
from numba.core import compiler

_UNUSED = "InlineClosureLikes", "NopythonRewrites"  # for closures, and for arithmetic on whole arrays
_NO_LIMIT = 2**32 - 1


@contextmanager
def without_unrolling() -> Iterator[None]:
    """Loops of unknown length gain nothing from it once they are vectorised. The option is the whole process's."""
    binding.set_option("", "--unroll-max-count=1")
    try:
        yield
    finally:
        binding.set_option("", f"--unroll-max-count={_NO_LIMIT}")


class Whole(compiler.CompilerBase):
    def define_pipelines(self) -> list[Any]:
        pipeline = compiler.DefaultPassBuilder.define_nopython_pipeline(self.state)
        pipeline.passes = [step for step in pipeline.passes if step[0].__name__ not in _UNUSED]
        pipeline.finalize()
        return [pipeline]


class Part(Whole):
    """Its loops are vectorised within each kernel that uses it, where more is known of the arrays."""

    def define_pipelines(self) -> list[Any]:
        self.state.library = self.state.targetctx.codegen().create_library(self.state.func_id.func_qualname)
        self.state.library._optimize_final_module = lambda: None
        return super().define_pipelines()
