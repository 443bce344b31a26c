"""A C library from workspaces and functions: its archive, its header and its sizes."""

import json
import os
import re
import shutil
import sys
import tempfile
import textwrap
import time
from collections.abc import Callable, Mapping, Sequence
from dataclasses import asdict, dataclass, field
from importlib import resources
from pathlib import Path
from string import Template

import numpy as np

from datatanumba._base import checks as check
from datatanumba._base.errors import ModelError
from datatanumba._base.status import Status
from datatanumba._compiler.c_functions import Function, Image, link
from datatanumba._compiler.exact import Specialised
from datatanumba._compiler.targets import TARGETS, assemble
from datatanumba._export.archive import archive

FORMAT = 1
STATUS_MACROS: dict[str, tuple[int | float, str]] = {
    **{str(flag.name): (int(flag), "A flag of the status.") for flag in Status},
    "UNCERTIFIED": (
        int(Status.NO_ENCLOSURE | Status.BAD_MEASUREMENT),
        "With either of these flags, the next state has no box.",
    ),
}
_C_TYPES = {int: "int", float: "double", None: "void"}


@dataclass(frozen=True)
class Report:
    """What an export takes on its target, in bytes. The C library's own functions come on top."""

    target: str
    code: int
    constants: int  # Also read-only: the model, and the state that `init` restores.
    state: int
    stack: int  # In the deepest chain of calls.

    @property
    def ram(self) -> int:
        """The state and the stack."""
        return self.state + self.stack

    def __str__(self) -> str:
        return (
            f"{self.target}: code {self.code / 1e3:.1f} kB, constants {self.constants / 1e3:.1f} "
            f"kB; RAM {self.ram / 1e3:.1f} kB, of which {self.stack / 1e3:.1f} kB is stack"
        )


@dataclass(frozen=True)
class Interface:
    """What the header says. `name` starts every identifier, and `state` ends that of the struct."""

    name: str
    state: str
    summary: str
    functions: Sequence[Function]
    # The end of a macro's name, with its value and its meaning.
    macros: Mapping[str, tuple[int | float, str]] = field(default_factory=dict)


def check_options(folder: str | os.PathLike[str], target: str, name: str) -> None:
    """Raise for a mistake in the arguments of an export, before the work starts."""
    check.choice(target, "target", tuple(TARGETS))
    if not (isinstance(name, str) and re.fullmatch(r"[a-z][a-z0-9_]{0,31}", name)):
        raise ModelError(
            f"name must be a lower-case letter and up to 31 more, digits or _, not {name!r}"
        )
    if Path(folder).exists() and not Path(folder).is_dir():
        raise ModelError(f"cannot export into {os.fspath(folder)}, which is not a folder")


def initial_state(exact: Specialised) -> Image:
    """Return the function `init`, which restores the workspaces as they are now."""
    content = np.concatenate([workspace.buffer for workspace in exact.workspaces])
    return Image("init", "Restore the state as it was at the export. Call this first.", content)


def progress(steps: int) -> Callable[[str], None]:
    """Return a function that names the next of so many steps on standard error."""
    start, numbers = time.monotonic(), iter(range(1, steps + 1))

    def say(what: str) -> None:
        seconds = time.monotonic() - start
        note = f"datatanumba: export {next(numbers)}/{steps}, {seconds:3.0f} s: {what}"
        print(note, file=sys.stderr, flush=True)

    return say


def build_library(
    interface: Interface, exact: Specialised, target: str, say: Callable[[str], None]
) -> tuple[dict[str, bytes], Report]:
    """Return the header, the archive and the report as files by name. This makes two steps."""
    name = interface.name
    say("compiling the kernels for this model")
    module = link(name, exact, interface.functions)
    say(f"generating code for {target}")
    machine = assemble(module, target)
    state = sum(workspace.buffer.nbytes for workspace in exact.workspaces)
    report = Report(target, machine.code, machine.constants, state, max(machine.stack.values()))
    figures = {
        "format": FORMAT,
        **asdict(report),
        "ram": report.ram,
        "stack_by_function": machine.stack,
    }
    files = {
        f"{name}.h": _header(interface, report).encode(),
        f"lib{name}.a": archive({"kernels.o": (machine.content, machine.symbols)}),
        f"{name}_report.json": (json.dumps(figures, indent=2) + "\n").encode(),
    }
    return files, report


def template(file: str, package: str = __package__, **values: object) -> bytes:
    """Fill in one of the files in a package's folder `c`. Its own `${...}` stay as they are."""
    text = resources.files(package).joinpath("c", file).read_text(encoding="utf-8")
    return _Template(text).substitute(values).encode()


class _Template(Template):
    delimiter = "@"


def write_all(folder: str | os.PathLike[str], files: Mapping[str, bytes]) -> None:
    """Write the files beside any others in `folder`. None appears until all are on the disk."""
    destination = Path(folder).absolute()
    base = next(path for path in (destination, *destination.parents) if path.exists())
    for name in files:
        if (destination / name).is_dir():
            raise IsADirectoryError(f"cannot write {destination / name}, which is a folder")
    scratch = Path(tempfile.mkdtemp(prefix=".export-", dir=base))
    try:
        for name, content in files.items():
            (scratch / name).write_bytes(content)
        destination.mkdir(parents=True, exist_ok=True)
        for name in files:
            (scratch / name).replace(destination / name)
    finally:
        shutil.rmtree(scratch, ignore_errors=True)


def comment(text: str) -> str:
    """Make a C comment that no text can end early, and that any compiler can read."""
    plain = text.encode("ascii", "backslashreplace").decode().replace("\\", "_")
    plain = plain.replace("*/", "* /").replace("/*", "/ *").replace("??", "? ?")
    lines = [line for part in plain.split("\n") for line in textwrap.wrap(part, 94) or [""]]
    return "/* " + "\n * ".join(lines).replace(" * \n", " *\n") + " */"


def _header(interface: Interface, report: Report) -> str:
    name, state = interface.name, f"{interface.name}_{interface.state}"
    macros = [
        f"#define {name.upper()}_{key} {value!r} {comment(meaning)}"
        for key, (value, meaning) in interface.macros.items()
    ]
    declarations = []
    for function in interface.functions:
        # An array's length would promise the compiler that it is not NULL.
        arrays = [
            f"{'const ' * (not p.written)}double "
            + (f"*{p.name}" if p.optional else f"{p.name}[{p.length}]")
            for p in function.parameters
        ]
        call = f"{name}_{function.name}({', '.join([f'{state} *c', *arrays])})"
        declarations.append(f"{comment(function.doc)}\n{_C_TYPES[function.result]} {call};")
    return template(
        "library.h",
        summary=comment(f"{interface.summary}\n\nFor {report}."),
        guard=f"{name.upper()}_H",
        macros="\n".join(macros),
        state=state,
        words=report.state // 8,
        declarations="\n\n".join(declarations),
    ).decode()
