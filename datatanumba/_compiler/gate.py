"""A short way from Python into an entry that takes vectors and returns an integer.

Numba's dispatcher works out the type of every argument and looks the signature up, which takes a
sixth of a small tick. A gate is a C function that only tests for plain float64 vectors.
"""

import ctypes
import functools
import sys
from collections.abc import Callable
from typing import Any, cast

import numpy as np
from llvmlite import ir
from numba.core import cgutils, types
from numba.core.compiler_lock import global_compiler_lock

from datatanumba._compiler.build import Build
from datatanumba._compiler.jit import Entry

# What a gate returns, without calling its entry, if an argument is anything else.
REFUSED = -1

_BYTE, _INT, _WORD = ir.IntType(8), ir.IntType(32), ir.IntType(64)
_POINTER = _BYTE.as_pointer()
_METH_FASTCALL = 0x80
_SWAPPED = ord(">" if sys.byteorder == "little" else "<")
_CONTIGUOUS, _ALIGNED, _WRITEABLE = 0x1, 0x100, 0x400


class _ArrayObject(ctypes.Structure):
    """The start of `PyArrayObject_fields`, which is part of NumPy's binary interface."""

    _fields_ = (
        ("head", ctypes.c_char * (object.__basicsize__ - 8)),
        ("type", ctypes.c_void_p),
        ("data", ctypes.c_void_p),
        ("nd", ctypes.c_int),
        ("dimensions", ctypes.c_void_p),
        ("strides", ctypes.c_void_p),
        ("base", ctypes.c_void_p),
        ("descr", ctypes.c_void_p),
        ("flags", ctypes.c_int),
    )


class _Descriptor(ctypes.Structure):
    """The start of `PyArray_Descr`."""

    _fields_ = (
        ("head", ctypes.c_char * object.__basicsize__),
        ("scalar_type", ctypes.c_void_p),
        ("kind", ctypes.c_char),
        ("type", ctypes.c_char),
        ("byteorder", ctypes.c_char),
    )


class _MethodDef(ctypes.Structure):
    _fields_ = (
        ("name", ctypes.c_char_p),
        ("function", ctypes.c_void_p),
        ("flags", ctypes.c_int),
        ("doc", ctypes.c_char_p),
    )


_KEPT: list[Any] = []  # What the functions point to.


@functools.cache
def gate(entry: Entry, build: Build) -> Callable[..., int]:
    """Return `entry[build]` as a function that refuses, and does not raise, for a wrong type."""
    dispatcher = entry[build]
    if build.checked:  # Only Numba's own wrapper can raise the `IndexError`.
        return functools.partial(_checked, dispatcher)
    (compiled,) = dispatcher.overloads.values()
    name = f"gate_{entry.function.__name__}_{build.name}"
    with global_compiler_lock:
        context = dispatcher.targetctx
        library = context.codegen().create_library(name)
        module = context.create_module(name)
        address = compiled.library.get_pointer_to_function(compiled.fndesc.llvm_func_name)
        _emit(context, module, name, entry.signature, address)
        library.add_ir_module(module)
        method = _MethodDef(b"gate", library.get_pointer_to_function(name), _METH_FASTCALL, None)
    _KEPT.append((library, method))
    kind = ctypes.PYFUNCTYPE(ctypes.py_object, *[ctypes.c_void_p] * 3)
    new_function = kind(("PyCFunction_NewEx", ctypes.pythonapi))
    return cast(Callable[..., int], new_function(ctypes.addressof(method), None, None))


def _checked(dispatcher: Any, *arguments: Any) -> int:
    if any(type(each) is not np.ndarray and each is not None for each in arguments):
        return REFUSED
    try:
        return int(dispatcher(*arguments))
    except TypeError:
        return REFUSED


def call_address(context: Any, builder: Any, address: Any, signature: Any, values: Any) -> Any:
    """Emit a call of the entry at `address`. Return Numba's status and the integer result."""
    kind = context.call_conv.get_function_type(types.int64, signature)
    callee = builder.inttoptr(address, kind.as_pointer())
    # Numba reads the type of the result's slot from the callee's first parameter.
    callee.args = ir.Function(ir.Module(), kind, "shape").args
    return context.call_conv.call_function(builder, callee, types.int64, signature, values)


def _emit(context: Any, module: Any, name: str, signature: tuple[Any, ...], address: int) -> None:
    kind = ir.FunctionType(_POINTER, [_POINTER, _POINTER.as_pointer(), _WORD])
    function = ir.Function(module, kind, name)
    builder = ir.IRBuilder(function.append_basic_block())
    python = context.get_python_api(builder)
    _, objects, count = function.args

    def require(condition: Any) -> None:
        with builder.if_then(builder.not_(condition), likely=False):
            builder.ret(python.long_from_longlong(_WORD(REFUSED)))

    require(builder.icmp_signed("==", count, _WORD(len(signature))))
    values = []
    for i, wanted in enumerate(signature):
        given = builder.load(builder.gep(objects, [_WORD(i)]))
        if not isinstance(wanted, types.Optional):
            values.append(_vector(context, builder, given, wanted, require))
            continue
        slot = cgutils.alloca_once_value(builder, context.make_optional_none(builder, wanted.type))
        is_given = builder.icmp_unsigned("!=", builder.ptrtoint(given, _WORD), _WORD(id(None)))
        with builder.if_then(is_given):
            vector = _vector(context, builder, given, wanted.type, require)
            builder.store(context.make_optional_value(builder, wanted.type, vector), slot)
        values.append(builder.load(slot))
    thread = python.save_thread()
    _, result = call_address(context, builder, _WORD(address), signature, values)
    python.restore_thread(thread)
    builder.ret(python.long_from_longlong(result))


def _vector(context: Any, builder: Any, given: Any, wanted: Any, require: Any) -> Any:
    """Read a NumPy array as Numba's view of one, after `require` has tested its type."""

    def read(start: Any, member: Any, kind: Any) -> Any:
        place = builder.gep(start, [_WORD(member.offset)])
        return builder.load(builder.bitcast(place, kind.as_pointer()))

    def field(name: str, kind: Any) -> Any:
        return read(given, getattr(_ArrayObject, name), kind)

    def equal(value: Any, number: int) -> Any:
        return builder.icmp_unsigned("==", value, value.type(number))

    flags = _CONTIGUOUS | _ALIGNED | _WRITEABLE * wanted.mutable
    require(equal(field("type", _WORD), id(np.ndarray)))
    descriptor = field("descr", _POINTER)
    require(equal(read(descriptor, _Descriptor.type, _BYTE), ord("d")))
    require(builder.not_(equal(read(descriptor, _Descriptor.byteorder, _BYTE), _SWAPPED)))
    require(equal(field("nd", _INT), 1))
    require(equal(builder.and_(field("flags", _INT), _INT(flags)), flags))
    data, length = (
        field("data", ir.DoubleType().as_pointer()),
        field("dimensions", _WORD.as_pointer()),
    )
    return view_vector(context, builder, wanted, data, builder.load(length))


def view_vector(context: Any, builder: Any, kind: Any, data: Any, length: Any) -> Any:
    """Emit Numba's view of `length` doubles at `data`."""
    array, step = context.make_array(kind)(context, builder), _WORD(8)
    context.populate_array(
        array, data=data, shape=[length], strides=[step], itemsize=step, meminfo=None
    )
    return array._getvalue()
