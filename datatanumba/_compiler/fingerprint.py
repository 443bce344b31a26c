"""Digests of everything that machine code is made from."""

import hashlib
import os
import pkgutil
import sys
from collections.abc import Iterator
from pathlib import Path
from types import CodeType
from typing import Any

import llvmlite
import numba
import numpy as np
from numba.core.serialize import dumps

PACKAGE = Path(os.path.abspath(__file__)).parents[1]

# Compiled code can refer to nothing else, as the import rules see to.
_COMPILED = ("_base", "_compiler", "compiled", "interval", "kernels")
_UNREADABLE = (AttributeError, EOFError, ImportError, OSError, SyntaxError, ValueError)
_CODE_PARTS = (
    "co_name", "co_code", "co_names", "co_varnames", "co_freevars", "co_cellvars", "co_argcount",
    "co_kwonlyargcount", "co_flags", "co_exceptiontable",
)  # fmt: skip
_SETTINGS = (
    "BOUNDSCHECK", "DEBUGINFO_DEFAULT", "DEBUG_NRT", "ENABLE_AVX", "LOOP_VECTORIZE", "OPT",
    "SLP_VECTORIZE", "USING_SVML",
)  # fmt: skip


def digest(*parts: Any) -> str:
    """Hash values by their `repr`."""
    return hashlib.sha256(ascii(parts).encode()).hexdigest()


def _meaning(value: Any) -> Any:
    """Describe code without its file name and line numbers, the same way in every process."""
    if isinstance(value, CodeType):
        return [getattr(value, part) for part in _CODE_PARTS], [*map(_meaning, value.co_consts)]
    return sorted(map(repr, value)) if isinstance(value, frozenset) else value


def _modules(folder: Path, package: str, only: tuple[str, ...] = ()) -> Iterator[tuple[str, Any]]:
    for finder, name, is_package in pkgutil.iter_modules([str(folder)]):
        if name in only or not only:
            full_name = f"{package}.{name}"
            spec: Any = finder.find_spec(full_name, None)
            yield full_name, _meaning(spec.loader.get_code(full_name))
            if is_package:
                yield from _modules(folder / name, full_name)


def of_library() -> str | None:
    """Hash the code that an import would run now, or return `None` if it cannot be read.

    Asking the importer covers a zip, an install without sources, and bytecode that Python takes
    for fresh although its source has changed.
    """
    try:
        modules = dict(_modules(PACKAGE, PACKAGE.name, _COMPILED))
    except _UNREADABLE:
        return None
    complete = all(modules.get(f"{PACKAGE.name}.{name}") for name in _COMPILED)
    return digest(sorted(modules.items())) if complete else None


def of_function(function: Any) -> str | None:
    """Hash what `of_library` does not say about `function`; `None` if that cannot be read.

    A package of kernels outside the library says `__kernels__ = True`, and is hashed whole.
    """
    package, _, module = function.__module__.partition(".")
    home = sys.modules.get(function.__module__.rpartition(".")[0])
    surroundings: Any = b""
    try:
        if home is not None and getattr(home, "__kernels__", False):
            surroundings = sorted(_modules(Path(home.__path__[0]), home.__name__))
        elif package != PACKAGE.name or module.partition(".")[0] not in _COMPILED:
            surroundings = Path(function.__code__.co_filename).read_bytes()
    except _UNREADABLE:
        return None
    cells = [dumps(cell.cell_contents) for cell in function.__closure__ or ()]
    name = function.__module__, function.__qualname__
    return digest(name, _meaning(function.__code__), cells, surroundings)


def of_toolchain(codegen: Any) -> str:
    """Hash the compilers, their settings and the processor."""
    versions = sys.version, numba.__version__, llvmlite.__version__, np.__version__
    settings = [getattr(numba.config, name, None) for name in _SETTINGS]
    return digest(versions, sys.flags.optimize, settings, codegen.magic_tuple())
