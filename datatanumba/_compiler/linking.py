"""Whole-program compilation: kernels stay LLVM IR, and only an entry is optimised and assembled.

Left alone, Numba optimises and assembles each function together with everything that it calls,
so the innermost kernels would be compiled again at every level. This leans on Numba's internals,
which is why setup.cfg bounds its version.
"""

from types import SimpleNamespace
from typing import Any

import llvmlite.binding as llvm
from llvmlite import ir
from numba.core.codegen import JITCodeLibrary
from numba.core.compiler import Compiler

# Kernels have no closures, array expressions or `with` blocks. They hold nothing that is counted
# either, and the instructions that release variables are a large part of what Numba emits.
_NEEDLESS = {
    "InlineClosureLikes", "InlineOverloads", "IRLegalization", "NopythonRewrites", "WithLifting",
}  # fmt: skip


def link_fragments(module: Any, libraries: Any) -> None:
    """Link into `module` the `libraries` and everything that they call, each part once."""
    parts: dict[Any, None] = {}
    waiting = list(libraries)
    while waiting:
        part = waiting.pop()
        if part not in parts:
            parts[part] = None
            waiting += part._linking_libraries if isinstance(part, _Fragment) else []
    fragments = [part for part in parts if isinstance(part, _Fragment)]
    for fragment in fragments:
        module.link_in(fragment._final_module, preserve=True)
    # Numba's own helpers are linked only where they are already referred to, so they come last.
    for part in parts:
        if not isinstance(part, _Fragment):
            module.link_in(part._get_module_for_linking(), preserve=True)
    for name in (name for fragment in fragments for name in fragment.exported()):
        module.get_function(name).linkage = "linkonce_odr"


class _Fragment(JITCodeLibrary):
    """IR that is only ever linked into something else."""

    def exported(self) -> list[str]:
        defined = (f for f in self._final_module.functions if not f.is_declaration)
        return [f.name for f in defined if f.linkage == llvm.Linkage.external]

    def _optimize_functions(self, module: Any) -> None:
        module.data_layout = self._codegen._data_layout

    def add_ir_module(self, module: Any) -> None:
        # A record's fields can always be read, so LLVM may move a load out of any loop.
        for function in module.functions:
            for argument in function.args[2:]:
                record = getattr(argument.type, "pointee", None)
                if isinstance(record, ir.ArrayType):
                    argument.attributes.dereferenceable = 8 * record.count
        super().add_ir_module(module)

    def finalize(self) -> None:
        self._finalized = True

    def _get_module_for_linking(self) -> Any:
        """Serve a user's own compiled function, which Numba links in its usual way."""
        module = self._final_module.clone()
        link_fragments(module, self._linking_libraries)
        for name in self.exported():
            module.get_function(name).linkage = "linkonce_odr"
        return module

    def get_pointer_to_function(self, name: str) -> int:
        self._ensure_finalized()
        return 0

    @property
    def codegen(self) -> Any:
        # There is no machine code to attach a Python environment to.
        return SimpleNamespace(set_env=lambda *_: None) if self._finalized else self._codegen


class _Program(JITCodeLibrary):
    """An entry with all its kernels."""

    def finalize(self) -> None:
        link_fragments(self._final_module, self._linking_libraries)
        self._linking_libraries.clear()
        super().finalize()

    def _optimize_final_module(self) -> None:
        for function in self._final_module.functions:
            if function.linkage == llvm.Linkage.linkonce_odr:
                function.linkage = "internal"
        # Loops here run a few times, over whole vectors. Unrolling makes the tick slower, and a
        # higher level only makes compiling slower.
        tuning = llvm.create_pipeline_tuning_options(speed_level=1)
        tuning.loop_unrolling = tuning.loop_vectorization = tuning.loop_interleaving = False
        builder = llvm.create_pass_builder(self._codegen._tm, tuning)
        builder.getModulePassManager().run(self._final_module, builder)


class _LibraryCompiler(Compiler):
    library_class: type

    def compile_extra(self, func: Any) -> Any:
        self.state.library = self.library_class(self.state.targetctx.codegen(), func.__qualname__)
        self.state.library.enable_object_caching()
        return super().compile_extra(func)


class FragmentCompiler(_LibraryCompiler):
    """Numba's pipeline for a kernel."""

    library_class = _Fragment

    def define_pipelines(self) -> list[Any]:
        (pipeline,) = super().define_pipelines()
        pipeline.passes = [each for each in pipeline.passes if each[0].__name__ not in _NEEDLESS]
        pipeline._finalized = False
        pipeline.finalize()
        return [pipeline]


class ProgramCompiler(_LibraryCompiler):
    """Numba's pipeline for an entry."""

    library_class = _Program
