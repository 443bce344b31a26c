"""Call an entry from other compiled code, which so holds no copy of it and compiles at once.

A user's function cannot know the build until it runs. The first word of a workspace holds the code
of its build, and that indexes a table of addresses.
"""

import ctypes
from collections.abc import Callable
from typing import Any, cast

import llvmlite.binding as llvm
from llvmlite import ir
from numba.core import cgutils, types
from numba.extending import intrinsic

from datatanumba._compiler.build import CODES, Build, PerBuild
from datatanumba._compiler.gate import call_address
from datatanumba._compiler.jit import Entry, kernel, scalar

_WORD = ir.IntType(64)
_LOADER = ctypes.CFUNCTYPE(None, ctypes.c_int64)
_FOREIGN = "the handle is not that of a controller; use Controller.handle"


class Remote:
    """An entry that returns an integer, and whose argument `workspace` tells its build."""

    def __init__(self, entry: Entry, workspace: int) -> None:
        self._entry, self._workspace = entry, workspace
        self._name = f"datatanumba_{entry.function.__name__}"
        self._addresses = (ctypes.c_int64 * CODES)()
        # A handle may come from another process, and be the first of its build in this one.
        self._loader = _LOADER(lambda code: self.load(Build.from_code(code)))
        llvm.add_symbol(self._name + "_addresses", ctypes.addressof(self._addresses))
        llvm.add_symbol(self._name + "_load", ctypes.cast(self._loader, ctypes.c_void_p).value)

    def load(self, build: Build) -> None:
        """Make the entry ready, so that no later call has to wait for it."""
        if not self._addresses[build.code]:
            (result,) = self._entry[build].overloads.values()
            name = result.fndesc.llvm_func_name
            self._addresses[build.code] = result.library.get_pointer_to_function(name)

    def caller(self) -> Callable[..., int]:
        """Return a compiled function that takes the entry's arguments as one tuple."""
        return cast(Callable[..., int], _caller(self._entry, self._address))

    def _address(self, context: Any, builder: Any, values: Any) -> Any:
        array = context.make_array(self._entry.signature[self._workspace])
        workspace = array(context, builder, values[self._workspace])

        def refuse_unless(condition: Any) -> None:
            with builder.if_then(builder.not_(condition), likely=False):
                context.call_conv.return_user_exc(builder, ValueError, (_FOREIGN,))

        module, symbol = builder.module, self._name + "_addresses"
        refuse_unless(builder.icmp_signed(">", workspace.nitems, _WORD(0)))
        code = builder.sub(
            builder.load(builder.bitcast(workspace.data, _WORD.as_pointer())), _WORD(1)
        )
        refuse_unless(builder.icmp_unsigned("<", code, _WORD(CODES)))
        table = module.globals.get(symbol) or ir.GlobalVariable(module, _WORD, symbol)
        slot = builder.gep(table, [code])
        with builder.if_then(cgutils.is_null(builder, builder.load(slot)), likely=False):
            kind = ir.FunctionType(ir.VoidType(), [_WORD])
            builder.call(cgutils.get_or_insert_function(module, kind, self._name + "_load"), [code])
        address = builder.load(slot)
        refuse_unless(cgutils.is_not_null(builder, address))
        return address


def inner(entry: Entry) -> Callable[[tuple[Any, ...]], int]:
    """Return a kernel that calls `entry` with a tuple of its arguments, and returns its integer.

    On the host it calls the entry's own machine code, which so is compiled once. An export holds
    a copy. The caller's build must be that of the workspaces.
    """

    def make(build: Build) -> Any:
        if build.exact is not None:
            whole = cast(PerBuild, kernel(entry.function))[build]
            return scalar(lambda arguments: whole(*arguments))
        (compiled,) = entry[build].overloads.values()
        symbol = f"datatanumba_{entry.function.__name__}_{build.name}"
        llvm.add_symbol(
            symbol, compiled.library.get_pointer_to_function(compiled.fndesc.llvm_func_name)
        )

        def address(context: Any, builder: Any, values: Any) -> Any:
            module = builder.module
            start = module.globals.get(symbol) or ir.GlobalVariable(module, _WORD, symbol)
            return builder.ptrtoint(start, _WORD)

        return _caller(entry, address)

    return cast(Callable[[tuple[Any, ...]], int], PerBuild(make))


def _caller(entry: Entry, address: Callable[[Any, Any, Any], Any]) -> Any:
    """Return a compiled function that takes the entry's arguments as one tuple."""
    wanted = entry.signature

    def lower(context: Any, builder: Any, signature: Any, packed: Any) -> Any:
        given = zip(
            cgutils.unpack_tuple(builder, packed[0]), signature.args[0], wanted, strict=True
        )
        values = [context.cast(builder, *each) for each in given]
        status, result = call_address(
            context, builder, address(context, builder, values), wanted, values
        )
        with cgutils.if_unlikely(builder, status.is_error):
            context.call_conv.return_status_propagate(builder, status)
        return result

    @intrinsic
    def call(typing_context: Any, arguments: Any) -> Any:
        for given, kind in zip(arguments, wanted, strict=True):
            if typing_context.can_convert(given, kind) is None:
                raise TypeError(f"arrays must be contiguous float64, but one is {given}")
        return types.int64(arguments), lower

    return call
