"""The compile options, stated once."""

import functools
import gc
import sys
from collections.abc import Callable
from typing import Any

import numba
from numba.core.registry import CPUDispatcher
from numba.core.types import unliteral

from datatanumba._compiler.cache import Cache, cache_folder
from datatanumba._compiler.linking import FragmentCompiler, ProgramCompiler

# `fastmath` is spelled out because a callee otherwise inherits it from its first caller.
# `_nrt=False` compiles without Numba's runtime, so code that would allocate does not compile.
_OPTIONS = {"fastmath": False, "error_model": "numpy", "boundscheck": False, "_nrt": False}


def _jit(function: Callable[..., Any], forceinline: bool = False, **options: Any) -> Any:
    options["forceinline"] = forceinline  # This would be inherited too.
    dispatcher = numba.njit(no_cfunc_wrapper=True, **options, **_OPTIONS)(function)
    # Numba would compile a callee again for each constant that is passed to it.
    resolve = dispatcher.get_call_template
    dispatcher.get_call_template = lambda args, kws: resolve(tuple(map(unliteral, args)), kws)
    return dispatcher


def kernel(function: Callable[..., Any]) -> Any:
    """Compile a step of the method that only other compiled code calls."""
    return _jit(function, no_cpython_wrapper=True, pipeline_class=FragmentCompiler)


def inline(function: Callable[..., Any]) -> Any:
    """Like `kernel`, for code that always melts into its caller."""
    return _jit(
        function, no_cpython_wrapper=True, pipeline_class=FragmentCompiler, forceinline=True
    )


def entry(function: Callable[..., Any]) -> Any:
    """Compile a function that Python may call. It releases the GIL and is cached on disk."""
    dispatcher = _jit(function, nogil=True, pipeline_class=ProgramCompiler)
    if cache_folder() is not None:
        dispatcher._cache = Cache(function)
    return dispatcher


class _Dual(CPUDispatcher):
    @property
    def _numba_type_(self) -> Any:
        return self.twin._numba_type_


def primitive(function: Callable[..., Any]) -> Any:
    """Compile a small function that is an `entry` to Python and a `kernel` to compiled code."""
    dispatcher = entry(function)
    dispatcher.__class__, dispatcher.twin = _Dual, kernel(function)
    return dispatcher


def ready(dispatcher: Any, signature: tuple[Any, ...], purpose: str) -> Any:
    """Compile or load an entry now, and make any other argument types a `TypeError`."""
    if not dispatcher.signatures:
        cache = dispatcher._cache
        notice = functools.partial(_announce, purpose, isinstance(cache, Cache))
        if isinstance(cache, Cache):
            cache.on_miss = notice
        else:
            notice()
        collecting = gc.isenabled()
        gc.disable()  # The compiler makes millions of objects, and hardly any garbage cycles.
        try:
            dispatcher.compile(signature)
        finally:
            if collecting:
                gc.enable()
        dispatcher.disable_compile()
    return dispatcher


def _announce(purpose: str, cached: bool) -> None:
    note = "once; later runs load it from disk" if cached else "no cache folder is writable"
    print(f"datatanumba: compiling {purpose} ({note}) ...", file=sys.stderr, flush=True)
