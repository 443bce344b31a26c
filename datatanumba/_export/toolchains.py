"""How C is built and run for each target. Exporting needs none of these tools."""

import shutil
import subprocess
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path

from datatanumba._base.errors import Error
from datatanumba._export.library import template


@dataclass(frozen=True)
class Toolchain:
    """A C compiler with its flags, and the emulator that runs what it makes."""

    compiler: str
    packages: str  # Debian's.
    system: str = ""  # CMake's name, when it is not this machine.
    flags: tuple[str, ...] = ()
    link_flags: tuple[str, ...] = ()  # {folder} is that of the export.
    board: tuple[str, ...] = ()  # The start-up files.
    emulator: tuple[str, ...] = ()

    def missing(self) -> str | None:
        """Say what to install, if anything."""
        tools = self.compiler, *self.emulator[:1]
        if all(map(shutil.which, tools)):
            return None
        return f"this needs {' and '.join(tools)}; on Debian: apt-get install {self.packages}"

    def board_files(self) -> dict[str, bytes]:
        """Return the start-up files by name."""
        return {name: template(name) for name in self.board}

    def cmake_file(self, name: str, target: str) -> bytes:
        """Return the CMakeLists.txt of an export."""
        settings = {"SYSTEM_NAME": self.system, "C_COMPILER": self.compiler}
        settings["TRY_COMPILE_TARGET_TYPE"] = "STATIC_LIBRARY"
        lines = [f"    set(CMAKE_{key} {value})" for key, value in settings.items() if self.system]
        return template(
            "CMakeLists.txt",
            name=name,
            target=target,
            toolchain="\n".join(lines),
            sources=" ".join(file for file in self.board if file.endswith(".c")),
            flags=" ".join(self.flags),
            link_flags=" ".join(
                f'"{flag.format(folder="${CMAKE_CURRENT_LIST_DIR}")}"' for flag in self.link_flags
            ),
        )

    def build(self, folder: Path, sources: Sequence[str | Path], program: Path) -> list[str]:
        """Link C files and libraries of `folder` into `program`. Return the command to run it."""
        if reason := self.missing():
            raise Error(reason)
        files = [
            folder / name
            for name in (*self.board, *sources)
            if not str(name).endswith((".h", ".ld"))
        ]
        link_flags = [flag.format(folder=folder) for flag in self.link_flags]
        command = [
            self.compiler,
            "-O1",
            "-Wall",
            "-Wextra",
            f"-I{folder}",
            *self.flags,
            *link_flags,
        ]
        done = subprocess.run(
            [*command, *files, "-lm", "-o", program], capture_output=True, text=True
        )
        if done.returncode:
            raise Error(f"{self.compiler} failed; it needs {self.packages}:\n{done.stderr}")
        return [*self.emulator, str(program)]


TOOLCHAINS = {
    "host": Toolchain("cc", "gcc"),
    "aarch64": Toolchain(
        "aarch64-linux-gnu-gcc",
        "gcc-aarch64-linux-gnu libc6-dev-arm64-cross qemu-user",
        "Linux",
        link_flags=("-static",),
        emulator=("qemu-aarch64",),
    ),
    "cortex-m7": Toolchain(
        "arm-none-eabi-gcc",
        "gcc-arm-none-eabi libnewlib-arm-none-eabi qemu-system-arm",
        "Generic",
        ("-mcpu=cortex-m7", "-mthumb", "-mfpu=fpv5-d16", "-mfloat-abi=hard", "-DMPS2_AN500"),
        ("--specs=rdimon.specs", "-Wl,--gc-sections", "-T{folder}/mps2.ld"),
        ("mps2.c", "mps2.h", "mps2.ld"),
        (
            "qemu-system-arm", "-M", "mps2-an500", "-nic", "none", "-display", "none",
            "-monitor", "none", "-serial", "none", "-semihosting", "-icount", "shift=0", "-kernel",
        ),
    ),
}  # fmt: skip
