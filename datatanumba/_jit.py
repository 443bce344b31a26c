"""The compile options, stated once, and a disk cache that cannot go stale."""

import functools
import hashlib
import os
import sys
import tempfile
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any

import numba
from numba.core import caching
from numba.core.types import unliteral

# `fastmath` is spelled out because a callee otherwise inherits it from its first caller.
# `_nrt=False` compiles without Numba's runtime, so code that would allocate does not compile.
_OPTIONS = {"fastmath": False, "error_model": "numpy", "boundscheck": False, "_nrt": False}
_PACKAGE = Path(__file__).resolve().parent


def _jit(function: Callable[..., Any], **options: Any) -> Any:
    dispatcher = numba.njit(no_cfunc_wrapper=True, **options, **_OPTIONS)(function)
    # Numba would compile a callee again for each constant that is passed to it.
    resolve = dispatcher.get_call_template
    dispatcher.get_call_template = lambda args, kws: resolve(tuple(map(unliteral, args)), kws)
    return dispatcher


def kernel(function: Callable[..., Any]) -> Any:
    """Compile a step of the method that only other compiled code calls."""
    return _jit(function, no_cpython_wrapper=True)


def inline(function: Callable[..., Any]) -> Any:
    """Like `kernel`, for a few lines that always melt into their caller."""
    return _jit(function, no_cpython_wrapper=True, forceinline=True)


def entry(function: Callable[..., Any]) -> Any:
    """Compile a function that Python may call. It releases the GIL and is cached on disk."""
    dispatcher = _jit(function, nogil=True)
    if _cache_folder() is not None:
        dispatcher._cache = _Cache(function)
    return dispatcher


def ready(dispatcher: Any, signature: tuple[Any, ...], purpose: str) -> Any:
    """Compile or load `dispatcher` now, and make any other argument types a `TypeError`."""
    if not dispatcher.signatures:
        cache = dispatcher._cache
        notice = functools.partial(_announce, purpose, isinstance(cache, _Cache))
        if isinstance(cache, _Cache):
            cache.on_miss = notice
        else:
            notice()
        dispatcher.compile(signature)
        dispatcher.disable_compile()
    return dispatcher


def _announce(purpose: str, cached: bool) -> None:
    note = "once; later runs load it from disk" if cached else "no cache folder is writable"
    print(f"datatanumba: compiling {purpose} ({note}) ...", file=sys.stderr, flush=True)


@functools.cache
def _source_digest() -> str:
    """Hash every file that compiled code is built from. Numba alone watches only one."""
    digest = hashlib.sha256()
    names = ("_jit.py", "_status.py", "interval.py")
    for path in [*(_PACKAGE / name for name in names), *sorted(_PACKAGE.glob("kernels/*.py"))]:
        digest.update(path.name.encode() + path.read_bytes())
    return digest.hexdigest()


def _cache_candidates() -> Iterator[Path]:
    name = "datatanumba-" + hashlib.sha256(os.fsencode(_PACKAGE)).hexdigest()[:12]
    if numba.config.CACHE_DIR:
        yield Path(numba.config.CACHE_DIR) / name
    yield _PACKAGE / "__pycache__"
    user_cache = os.environ.get("XDG_CACHE_HOME") or os.path.expanduser("~/.cache")
    if os.path.isabs(user_cache):
        yield Path(user_cache) / name
    if hasattr(os, "getuid"):
        # Cached code is executed, so a folder in shared space must be ours alone.
        try:
            private = Path(tempfile.gettempdir()) / f"{name}-{os.getuid()}"
            private.mkdir(mode=0o700, exist_ok=True)
            status = private.lstat()
        except OSError:
            return
        if status.st_uid == os.getuid() and not status.st_mode & 0o077:
            yield private


@functools.cache
def _cache_folder() -> str | None:
    for folder in _cache_candidates():
        try:
            folder.mkdir(parents=True, exist_ok=True)
            tempfile.TemporaryFile(dir=folder).close()
        except OSError:
            continue
        return str(folder)
    return None


class _Locator(caching._CacheLocator):
    def __init__(self, py_file: str) -> None:
        self._py_file = py_file

    def get_cache_path(self) -> str | None:
        return _cache_folder()

    def get_source_stamp(self) -> str:
        return _source_digest()

    def get_disambiguator(self) -> str:
        return "dn"

    @classmethod
    def from_function(cls, py_func: Any, py_file: str) -> "_Locator":
        return cls(py_file)


class _CacheImpl(caching.CompileResultCacheImpl):
    _locator_classes = (_Locator,)


class _Cache(caching.FunctionCache):
    _impl_class = _CacheImpl
    on_miss: Callable[[], None] | None = None

    def load_overload(self, sig: Any, target_context: Any) -> Any:
        try:
            loaded = super().load_overload(sig, target_context)
        except Exception:  # A damaged cache file costs a compilation, no more.
            self.flush()
            loaded = None
        if loaded is None and self.on_miss is not None:
            self.on_miss()
        return loaded

    def save_overload(self, sig: Any, data: Any) -> None:
        try:
            super().save_overload(sig, data)
        except OSError as error:
            print(f"datatanumba: could not cache compiled code: {error}", file=sys.stderr)
