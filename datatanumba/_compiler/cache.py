"""A disk cache for compiled code that cannot go stale, and that finds a writable folder."""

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

_PACKAGE = Path(__file__).resolve().parents[1]


@functools.cache
def _source_digest() -> str:
    """Hash every file that compiled code is built from. Numba alone watches only one."""
    digest = hashlib.sha256()
    patterns = ("_base/*.py", "_compiler/*.py", "interval.py", "compiled.py", "kernels/**/*.py")
    for path in sorted(path for pattern in patterns for path in _PACKAGE.glob(pattern)):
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
def cache_folder() -> str | None:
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
        return cache_folder()

    def get_source_stamp(self) -> str:
        return _source_digest()

    def get_disambiguator(self) -> str:
        return "dn"

    @classmethod
    def from_function(cls, py_func: Any, py_file: str) -> "_Locator":
        return cls(py_file)


class _CacheImpl(caching.CompileResultCacheImpl):
    _locator_classes = (_Locator,)


class Cache(caching.FunctionCache):
    """Numba's cache, keyed on all kernel sources. `on_miss` runs before each compilation."""

    _impl_class = _CacheImpl
    on_miss: Callable[[], None] | None = None

    def __init__(self, function: Any, variant: str = "") -> None:
        """`variant` tells apart the builds of one function."""
        self._variant = variant
        super().__init__(function)

    def _index_key(self, sig: Any, codegen: Any) -> Any:
        return (*super()._index_key(sig, codegen), self._variant)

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
