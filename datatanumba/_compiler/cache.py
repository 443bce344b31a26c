"""A disk cache for compiled code that can load nothing stale and nothing damaged.

An entry is one file, named after everything that its code was made from, so there is no index to
fall out of step. It starts with a checksum of that key and of its content, which is verified before
any of it is interpreted.
"""

import contextlib
import functools
import hashlib
import os
import pickle
import re
import sys
import tempfile
import time
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any, NamedTuple

import numba
from numba.core.caching import NullCache
from numba.core.compiler import CompileResult
from numba.core.serialize import dumps

from datatanumba._base.files import atomic_path
from datatanumba._compiler import fingerprint

# Taken at import: by the first compilation, an upgrade may have replaced the files.
_LIBRARY = fingerprint.of_library()
_ENTRY = re.compile(r"(\.?)\w+-([0-9a-f]{12})-([0-9a-f]{12})-[0-9a-f.]+\.dnc")
_CHECKSUM_BYTES = 32
_LONGEST_WAIT = 180
# Seconds until a half-written file, and an entry of another toolchain, count as abandoned.
_SCRATCH_LIFE, _FOREIGN_LIFE = 3600, 30 * 86400


def _candidates() -> Iterator[Path]:
    name = "datatanumba-" + hashlib.sha256(os.fsencode(fingerprint.PACKAGE)).hexdigest()[:12]
    if numba.config.CACHE_DIR:
        yield Path(numba.config.CACHE_DIR).absolute() / name
    yield fingerprint.PACKAGE / "__pycache__"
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


def _listing(folder: Path) -> list[str]:
    try:
        return os.listdir(folder)
    except OSError:
        return []


@functools.cache
def _folders() -> tuple[list[Path], Path | None]:
    """Return the folders to read, and the one to write. The search ends at a writable one."""
    warm: list[Path] = []
    for folder in _candidates() if _LIBRARY else ():
        try:
            folder.mkdir(parents=True, exist_ok=True)
            tempfile.TemporaryFile(dir=folder).close()
        except OSError:
            if any(map(_ENTRY.fullmatch, _listing(folder))):
                warm.append(folder)
        else:
            return [*warm, folder], folder
    return warm, None


def cache_folder() -> str | None:
    """Return the writable folder, or else a warm read-only one, or else `None`."""
    readable, _ = _folders()
    return str(readable[-1]) if readable else None


@contextlib.contextmanager
def one_at_a_time(label: str) -> Iterator[None]:
    """Wait while another process compiles the same thing, and then load what it wrote.

    This only saves work, so it gives up after a while, and where files cannot be locked.
    """
    folder, deadline = _folders()[1], time.monotonic() + _LONGEST_WAIT
    with contextlib.ExitStack() as stack:
        with contextlib.suppress(ImportError, OSError):
            import fcntl

            file = stack.enter_context((folder / f"{label}.lock").open("a")) if folder else None
            while file and time.monotonic() < deadline:
                with contextlib.suppress(BlockingIOError):
                    fcntl.flock(file, fcntl.LOCK_EX | fcntl.LOCK_NB)
                    break
                time.sleep(0.05)
        yield


class _Key(NamedTuple):
    label: str
    toolchain: str
    library: str
    function: str

    @property
    def file_name(self) -> str:
        return f"{self.label}-{self.toolchain[:12]}-{self.library[:12]}-{self.function[:16]}.dnc"

    def checksum(self, content: bytes) -> bytes:
        return hashlib.sha256("".join(self).encode() + content).digest()


def _prune(folder: Path, key: _Key) -> None:
    """Delete what no later run will load. Other Pythons and machines may share the folder."""
    for name in _listing(folder):
        with contextlib.suppress(OSError):
            path = folder / name
            if match := _ENTRY.fullmatch(name):
                scratch, toolchain, library = match.groups()
                age = time.time() - path.stat().st_mtime
                if scratch:
                    outdated = age > _SCRATCH_LIFE
                elif key.toolchain.startswith(toolchain):
                    outdated = not key.library.startswith(library)
                else:
                    outdated = age > _FOREIGN_LIFE
            else:
                outdated = path.suffix in (".nbi", ".nbc")  # Numba's format, used by release 0.1.
            if outdated:
                path.unlink()


class Cache(NullCache):
    """What a Numba dispatcher takes as its cache. `on_miss` runs before each compilation."""

    on_miss: Callable[[], None] | None = None

    def __init__(self, function: Any, variant: str = "") -> None:
        """`variant` tells apart the builds of one function."""
        self._label = re.sub(r"\W", "_", f"{function.__name__}_{variant}", flags=re.ASCII)[:80]
        self._function, self._variant = fingerprint.of_function(function), variant

    @property
    def cache_path(self) -> str | None:
        return cache_folder()

    def load_overload(self, sig: Any, target_context: Any) -> Any:
        target_context.refresh()
        key = self._key(sig, target_context.codegen())
        for content in _intact_copies(key) if key else ():
            # An argument's type may belong to a module that this process cannot import.
            with contextlib.suppress(AttributeError, ImportError):
                return CompileResult._rebuild(target_context, *pickle.loads(content))
        if self.on_miss is not None:
            self.on_miss()
        return None

    def save_overload(self, sig: Any, data: Any) -> None:
        key, (_, folder) = self._key(sig, data.codegen), _folders()
        # If the files changed since the import, the modules in memory may be of either version.
        if key is None or data.library.has_dynamic_globals or fingerprint.of_library() != _LIBRARY:
            return
        try:
            if folder is None:
                raise OSError("no cache folder is writable; set NUMBA_CACHE_DIR")
            content = dumps(data._reduce())
            folder.mkdir(parents=True, exist_ok=True)
            _prune(folder, key)
            with atomic_path(folder / key.file_name) as scratch:
                scratch.write_bytes(key.checksum(content) + content)
        except OSError as error:
            print(f"datatanumba: could not cache compiled code: {error}", file=sys.stderr)

    def _key(self, sig: Any, codegen: Any) -> _Key | None:
        if _LIBRARY is None or self._function is None:
            return None
        function = fingerprint.digest(self._function, self._variant, sig)
        return _Key(self._label, fingerprint.of_toolchain(codegen), _LIBRARY, function)


def _intact_copies(key: _Key) -> Iterator[bytes]:
    for folder in _folders()[0]:
        try:
            whole = (folder / key.file_name).read_bytes()
        except OSError:
            continue
        checksum, content = whole[:_CHECKSUM_BYTES], whole[_CHECKSUM_BYTES:]
        if checksum == key.checksum(content):
            yield content
