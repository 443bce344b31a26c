"""Processor in the loop: the exported flight code, on bare metal under QEMU."""

import contextlib
import math
import os
import select
import subprocess
import tempfile
import weakref
from importlib import metadata
from pathlib import Path

import numpy as np

import datatanumba as dn
from datatanumba._base.files import atomic_path
from datatanumba._compiler import fingerprint
from datatanumba._compiler.cache import cache_folder
from datatanumba._export import library
from datatanumba._export.toolchains import TOOLCHAINS
from firmware_sim._base.errors import InputError, LinkError
from firmware_sim._base.geometry import Array
from firmware_sim._base.signals import Decision, Order, Reading, Setpoint
from firmware_sim._firmware.config import FirmwareConfig
from firmware_sim._firmware.export import build_flight_library, check_exportable
from firmware_sim._firmware.learning import LearningPilot
from firmware_sim._flight import layout

TARGETS = ("cortex-m7",)

# The calls of loop.c.
_FLY, _INIT, _SET_GAINS = range(3)
_PATIENCE = 30.0
_KEPT_PROGRAMS = 8


def check_target(config: FirmwareConfig, target: str) -> None:
    """Raise unless this firmware can fly on `target` here."""
    if target not in TARGETS:
        raise InputError(f"--target cannot be {target!r}: use host or {', '.join(TARGETS)}")
    check_exportable(config)
    if reason := TOOLCHAINS[target].missing():
        raise InputError(f"--target {target}: {reason}")


class EmulatedPilot(LearningPilot):
    """Makes each call of the flight code on the emulated processor, and none on the host."""

    def __init__(self, config: FirmwareConfig, seed: int, target: str) -> None:
        check_target(config, target)
        scratch = tempfile.TemporaryDirectory(prefix="firmware-sim-")
        errors = Path(scratch.name, "errors.txt")
        command = [*TOOLCHAINS[target].emulator, str(_program(config, target, Path(scratch.name)))]
        with errors.open("wb") as file:
            # It ends when its input closes, so it cannot outlive this process.
            self._emulator = subprocess.Popen(
                command,
                0,
                stdin=subprocess.PIPE,
                stdout=subprocess.PIPE,
                stderr=file,
                start_new_session=True,
            )
        self._errors, self._instructions = errors, math.nan
        weakref.finalize(self, _shut_down, self._emulator, scratch)
        super().__init__(config, seed)

    def allow_jitter(self, seconds: float) -> None:
        """The jitter is part of the exported code. It learns nothing from a period beyond it."""

    def step(self, reading: Reading, order: Order, setpoint: Setpoint) -> Decision:
        """Decide a tick, and count its instructions."""
        return super().step(reading, order, setpoint)._replace(instructions=self._instructions)

    def _load(self) -> None:
        self._call(_INIT)
        self.tune(self._config.gains)

    def _set_gains(self, values: dict[str, float]) -> None:
        self._call(_SET_GAINS, np.array(list(values.values())))

    def _run(self) -> tuple[int, float]:
        answer = self._call(_FLY, self.reading, self.orders)
        self._instructions, self.result[:] = float(answer[1]), answer[2:]
        return int(answer[0]), math.nan

    def _diagnosis(self) -> str:
        return "The target cannot say why; the same flight on the host can."

    def _call(self, call: int, *arrays: Array) -> Array:
        request = np.zeros(1 + layout.READING.length + layout.ORDERS.length, "<f8")
        given = np.concatenate([[call], *arrays])
        request[: len(given)] = given
        to_target, from_target = self._emulator.stdin, self._emulator.stdout
        assert to_target is not None and from_target is not None
        with contextlib.suppress(BrokenPipeError):
            to_target.write(request.tobytes())
        answer, size = b"", 8 * (2 + layout.RESULT.length)
        while len(answer) < size:
            if not select.select([from_target], [], [], _PATIENCE)[0]:
                raise LinkError(f"the emulated processor has been silent for {_PATIENCE:g} s")
            if not (more := from_target.read(size - len(answer))):
                words = self._errors.read_text(errors="replace").strip().rpartition("\n")[2]
                status = self._emulator.wait()
                raise LinkError(f"the emulated processor stopped with status {status}. {words}")
            answer += more
        return np.frombuffer(answer, "<f8")


def _shut_down(
    emulator: "subprocess.Popen[bytes]", scratch: "tempfile.TemporaryDirectory[str]"
) -> None:
    with emulator:
        emulator.kill()
    scratch.cleanup()


def _program(config: FirmwareConfig, target: str, scratch: Path) -> Path:
    """Return the linked program, which is built unless an earlier run has kept it."""
    program, kept = scratch / "loop.elf", _place_in_cache(config, target)
    with contextlib.suppress(OSError):
        whole = kept.read_bytes() if kept else b""
        if whole[:64].decode("ascii", "replace") == fingerprint.digest(whole[64:]):
            program.write_bytes(whole[64:])
            return program
    say, toolchain = library.progress(3), TOOLCHAINS[target]
    files, report = build_flight_library(config, target, "dtn", say)
    files |= toolchain.board_files() | {"loop.c": library.template("loop.c", __package__)}
    library.write_all(scratch, files)
    say(f"linking for {report}")
    try:
        toolchain.build(scratch, ["loop.c", "libdtn.a"], program)
    except dn.Error as error:
        raise InputError(str(error)) from None
    with contextlib.suppress(OSError):
        if kept is not None:
            content = program.read_bytes()
            with atomic_path(kept) as partial:
                partial.write_bytes(fingerprint.digest(content).encode() + content)
            for old in sorted(kept.parent.glob("*.flight"), key=os.path.getmtime)[:-_KEPT_PROGRAMS]:
                old.unlink()
    return program


def _place_in_cache(config: FirmwareConfig, target: str) -> Path | None:
    """Name the program after both packages' sources, the compilers and the configuration."""
    folder, packages = cache_folder(), (fingerprint.PACKAGE, Path(__file__).parents[1])
    sources = [
        path.read_bytes()
        for package in packages
        for path in sorted(package.rglob("*"))
        if path.suffix in (".py", ".c", ".h", ".ld")
    ]
    versions = [metadata.version(name) for name in ("numba", "llvmlite", "numpy")]
    if folder is None or not Path(__file__).is_file():
        return None
    return Path(folder, f"{target}-{fingerprint.digest(sources, versions, config)[:24]}.flight")
