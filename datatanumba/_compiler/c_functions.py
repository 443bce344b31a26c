"""The C functions of an export, as one LLVM module that holds everything that they call.

Each takes a pointer to the caller's state, in which the workspaces lie one after the other.
"""

import inspect
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

import llvmlite.binding as llvm
import numpy as np
from llvmlite import ir
from numba.core import cgutils, types
from numba.core.compiler_lock import global_compiler_lock
from numba.core.registry import cpu_target

from datatanumba._compiler.build import specialise
from datatanumba._compiler.exact import Specialised
from datatanumba._compiler.gate import view_vector
from datatanumba._compiler.jit import OPTIONAL, READ_ONLY, VECTOR, fragment, no_collector
from datatanumba._compiler.linking import link_fragments
from datatanumba._compiler.record_types import frozen_symbol

_BYTE, _INT, _WORD, _DOUBLE = ir.IntType(8), ir.IntType(32), ir.IntType(64), ir.DoubleType()
_RESULTS = {
    int: (types.int64, _INT),
    float: (types.float64, _DOUBLE),
    None: (types.none, ir.VoidType()),
}
# Equal words are written with their neighbours if there are fewer than this many in a row.
_LEAST_GAP = 6


@dataclass(frozen=True)
class Doubles:
    """A parameter that is an array of doubles."""

    name: str
    length: int
    optional: bool = False
    written: bool = False


@dataclass(frozen=True)
class Call:
    """A C function that runs `kernel(*buffers, *parameters)`, which returns what it annotates."""

    name: str
    doc: str
    kernel: Callable[..., Any]
    parameters: Sequence[Doubles] = ()

    @property
    def result(self) -> Any:
        """`int`, `float` or `None`."""
        return inspect.get_annotations(self.kernel)["return"]


@dataclass(frozen=True, eq=False)
class Image:
    """A C function that writes the words of `content` where `chosen`; or else all of them."""

    name: str
    doc: str
    content: np.ndarray
    chosen: np.ndarray | None = None
    parameters: Sequence[Doubles] = ()
    result: None = None


Function = Call | Image


@global_compiler_lock
def link(prefix: str, exact: Specialised, functions: Sequence[Function]) -> Any:
    """Return the module. Only the functions are visible from outside, named with `prefix`."""
    context = cpu_target.target_context.subtarget(enable_nrt=False)
    module, libraries = context.create_module(prefix), []
    for record, words in exact.frozen.items():
        _constant(module, frozen_symbol(record), words)
    for function in functions:
        arguments = [_DOUBLE.as_pointer()] * (1 + len(function.parameters))
        kind = ir.FunctionType(_RESULTS[function.result][1], arguments)
        builder = ir.IRBuilder(
            ir.Function(module, kind, f"{prefix}_{function.name}").append_basic_block()
        )
        if isinstance(function, Image):
            _emit_image(builder, function)
        else:
            libraries.append(_emit_call(context, builder, exact, function))
    linked = llvm.parse_assembly(str(module))
    link_fragments(linked, libraries)
    visible = {f"{prefix}_{function.name}" for function in functions}
    for value in (*linked.functions, *linked.global_variables):
        if not value.is_declaration and value.name not in visible:
            value.linkage = "internal"
    return linked


def _constant(module: Any, name: str, words: np.ndarray) -> Any:
    kind = ir.ArrayType(_WORD, len(words))
    value = ir.GlobalVariable(module, kind, module.get_unique_name(name))
    value.global_constant, value.align = True, 8
    value.initializer = ir.Constant(kind, words.view(np.int64).tolist())
    return value


def _emit_call(context: Any, builder: Any, exact: Specialised, function: Call) -> Any:
    state, *pointers = builder.function.args
    signature, values, start = [], [], 0
    for workspace in exact.workspaces:
        data, start = builder.gep(state, [_WORD(start)]), start + len(workspace.buffer)
        signature.append(VECTOR)
        values.append(view_vector(context, builder, VECTOR, data, _WORD(len(workspace.buffer))))
    for parameter, pointer in zip(function.parameters, pointers, strict=True):
        kind = VECTOR if parameter.written else READ_ONLY
        value = view_vector(context, builder, kind, pointer, _WORD(parameter.length))
        if parameter.optional:
            given, kind = context.make_optional_value(builder, kind, value), OPTIONAL
            absent = context.make_optional_none(builder, READ_ONLY)
            value = builder.select(cgutils.is_null(builder, pointer), absent, given)
        signature.append(kind)
        values.append(value)
    wanted, c_type = _RESULTS[function.result]
    dispatcher = fragment(specialise(function.kernel, exact.build), forceinline=True)
    with no_collector():
        dispatcher.compile(wanted(*signature))
    (compiled,) = dispatcher.overloads.values()
    callee = context.declare_function(builder.module, compiled.fndesc)
    _, result = context.call_conv.call_function(builder, callee, wanted, signature, values)
    if function.result is None:
        builder.ret_void()
    else:
        builder.ret(builder.trunc(result, c_type) if function.result is int else result)
    return compiled.library


def _emit_image(builder: Any, image: Image) -> None:
    (state,), module = builder.function.args, builder.module
    chosen = image.chosen
    if chosen is None:
        cgutils.memset(builder, state, _INT(image.content.nbytes), 0)
        chosen = image.content.view(np.int64) != 0
    places = np.flatnonzero(chosen)
    gap = _LEAST_GAP if image.chosen is None else 1
    for run in np.split(places, np.flatnonzero(np.diff(places) > gap) + 1) if len(places) else ():
        words = image.content[run[0] : run[-1] + 1]
        source = _constant(module, f"{image.name}.words", words)
        place = builder.gep(state, [_WORD(int(run[0]))])
        cgutils.raw_memcpy(builder, place, source, _INT(words.nbytes), 1)
    builder.ret_void()
