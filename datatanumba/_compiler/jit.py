"""The decorators of compiled code, with the compile options stated once."""

import contextlib
import functools
import gc
import sys
from collections.abc import Callable, Iterator
from typing import Any, TypeVar, cast

import numba
from numba.core.compiler_lock import global_compiler_lock
from numba.core.registry import CPUDispatcher
from numba.core.types import unliteral

from datatanumba._compiler.build import Build, PerBuild, specialise
from datatanumba._compiler.cache import Cache, cache_folder, one_at_a_time
from datatanumba._compiler.linking import FragmentCompiler, ProgramCompiler

_Function = TypeVar("_Function", bound=Callable[..., Any])

# The types of an entry's arguments.
INTEGER, REAL = numba.int64, numba.float64
INTEGERS, VECTOR, MATRIX = numba.int64[::1], numba.float64[::1], numba.float64[:, ::1]
READ_ONLY = numba.types.Array(numba.float64, 1, "C", readonly=True)
OPTIONAL = numba.optional(READ_ONLY)

# Every option is spelled out, because a callee otherwise inherits it from its first caller.
# `_nrt=False` compiles without Numba's runtime, so code that would allocate does not compile.
_OPTIONS: dict[str, Any] = {
    "nopython": True,
    "fastmath": False,
    "error_model": "numpy",
    "boundscheck": False,
    "forceinline": False,
    "no_cfunc_wrapper": True,
    "_nrt": False,
}


class _Dispatcher(CPUDispatcher):
    twin: Any = None  # What compiled callers get in place of this one.

    @property
    def _numba_type_(self) -> Any:
        return numba.types.Dispatcher(self.twin or self)

    def get_call_template(self, args: Any, kws: Any) -> Any:
        # Numba would compile a callee again for each constant that is passed to it.
        return super().get_call_template(tuple(map(unliteral, args)), kws)

    def compile(self, signature: Any) -> Any:
        # Kernels have no meaning as plain Python, so NUMBA_DISABLE_JIT cannot apply to them.
        with global_compiler_lock:
            disabled, numba.config.DISABLE_JIT = numba.config.DISABLE_JIT, 0
            try:
                return super().compile(signature)
            finally:
                numba.config.DISABLE_JIT = disabled


def fragment(function: Callable[..., Any], **options: bool) -> Any:
    """Return `function` for other compiled code to link in."""
    options = _OPTIONS | options | {"no_cpython_wrapper": True}
    return _Dispatcher(function, {}, options, pipeline_class=FragmentCompiler)


def program(function: Callable[..., Any], **options: bool) -> Any:
    """Return `function` for Python to call: linked whole, without the GIL, and not cached."""
    options = _OPTIONS | options | {"nogil": True}
    return _Dispatcher(function, {}, options, pipeline_class=ProgramCompiler)


def _per_build(function: _Function, **options: bool) -> _Function:
    def make(build: Build) -> Any:
        return fragment(specialise(function, build), boundscheck=build.checked, **options)

    return cast(_Function, PerBuild(make))


def kernel(function: _Function) -> _Function:
    """Compile a step of the method that only other kernels call."""
    return _per_build(function)


def inline(function: _Function) -> _Function:
    """Like `kernel`, for code that always melts into its caller."""
    return _per_build(function, forceinline=True)


def scalar(function: _Function) -> _Function:
    """Like `inline`, for code without lanes or records, which is the same in every build."""
    return cast(_Function, fragment(function, forceinline=True))


def primitive(function: _Function) -> _Function:
    """Compile a small function without lanes or records, for Python and compiled code alike."""
    dispatcher = program(function)
    dispatcher.twin = fragment(function)
    if cache_folder() is not None:
        dispatcher._cache = Cache(function)
    return cast(_Function, dispatcher)


class Entry(PerBuild):
    """A door from Python into the kernels. `entry[build]` compiles or loads it, and returns it.

    The result releases the GIL, and raises `TypeError` for any other types than `signature`.
    """

    def __init__(self, function: Callable[..., Any], purpose: str, signature: tuple[Any, ...]):
        super().__init__(self._load)
        self.function, self.purpose, self.signature = function, purpose, signature

    @global_compiler_lock
    def _load(self, build: Build) -> Any:
        function = specialise(self.function, build)
        dispatcher = program(function, boundscheck=build.checked)
        if cache_folder() is None:
            _announce(self.purpose, "no cache folder is writable")
        else:
            dispatcher._cache = Cache(function, build.name)
            dispatcher._cache.on_miss = functools.partial(
                _announce, self.purpose, "once; later runs load it from disk"
            )
        with one_at_a_time(function.__qualname__), no_collector():
            dispatcher.compile(self.signature)
        dispatcher.disable_compile()
        return dispatcher


def entry(purpose: str, *signature: Any) -> Callable[[Callable[..., Any]], Entry]:
    """Declare an `Entry`. `purpose` names it in the notice that a compilation prints."""
    return lambda function: Entry(function, purpose, signature)


@contextlib.contextmanager
def no_collector() -> Iterator[None]:
    """The compiler makes millions of objects, and hardly any garbage cycles."""
    collecting = gc.isenabled()
    gc.disable()
    try:
        yield
    finally:
        if collecting:
            gc.enable()


def _announce(purpose: str, note: str) -> None:
    print(f"datatanumba: compiling {purpose} ({note}) ...", file=sys.stderr, flush=True)
