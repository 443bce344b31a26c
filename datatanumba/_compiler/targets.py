"""Machine code for another processor, from the module of an export. LLVM has the back ends."""

import os
import re
import subprocess
import sys
from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

import llvmlite.binding as llvm
from numba.core.compiler_lock import global_compiler_lock

from datatanumba._base.errors import Error


@dataclass(frozen=True)
class Target:
    """A processor. An empty `triple` is this machine."""

    triple: str = ""
    cpu: str = ""
    features: str = ""
    bare_metal: bool = False
    # What a call takes beyond the frame that LLVM reports: a return address, or alignment.
    call_overhead: int = 0


TARGETS = {
    "host": Target(call_overhead=256),
    "aarch64": Target("aarch64-unknown-linux-gnu", "generic", "+neon", call_overhead=128),
    "cortex-m7": Target(
        "thumbv7em-unknown-none-eabihf", "cortex-m7", "+fp-armv8d16,+fp64", True, 8
    ),
}
_FRAME = re.compile(r"stack frame size \((\d+)\) exceeds limit \(0\) in function '(.+)'")


@dataclass(frozen=True)
class Machine:
    """An object file, its sizes in bytes, and what it needs from other libraries."""

    content: bytes
    code: int
    constants: int
    stack: dict[str, int]  # For each visible function; without what other libraries take.
    symbols: list[str]


@global_compiler_lock
def assemble(module: Any, name: str) -> Machine:
    """Optimise `module` for the target called `name`, and generate its object file."""
    target = TARGETS[name]
    machine = _target_machine(target)
    text = str(module)
    if target.triple:
        text = _for_arm(text)
    if target.bare_metal:
        # Without a vector unit, aligning the stack for vectors only wastes it.
        text = re.sub(r"\balign (16|32|64|128|256)\b", "align 8", text)
    module = llvm.parse_assembly(_with_attributes(text, target))
    module.triple, module.data_layout = machine.triple, str(machine.target_data)
    tuning = llvm.create_pipeline_tuning_options(speed_level=2)
    tuning.loop_vectorization = tuning.loop_interleaving = tuning.slp_vectorization = False
    tuning.loop_unrolling = target.bare_metal  # There, a loop's 64-bit counter is costly.
    builder = llvm.create_pass_builder(machine, tuning)
    builder.getModulePassManager().run(module, builder)
    calls = _call_graph(module)
    visible = [name for name in calls if module.get_function(name).linkage == llvm.Linkage.external]
    content, frames = _emit_elsewhere(module, name)

    def stack(name: str) -> int:
        own = frames.get(name, 0) + target.call_overhead
        return own + max(map(stack, calls[name]), default=0)

    sections = [(s.name() or b"", s.size(), s.is_text()) for s in _sections(content)]
    code = sum(size for _, size, is_text in sections if is_text)
    constants = sum(size for name, size, _ in sections if re.search(rb"rodata|const|literal", name))
    return Machine(content, code, constants, {name: stack(name) for name in visible}, visible)


def _sections(content: bytes) -> Iterator[Any]:
    file = llvm.ObjectFileRef.from_data(content)
    yield from file.sections()


def _target_machine(target: Target) -> Any:
    llvm.initialize_all_targets()
    llvm.initialize_all_asmprinters()
    cpu, features = target.cpu, target.features
    if not target.triple:
        cpu, features = llvm.get_host_cpu_name(), llvm.get_host_cpu_features().flatten()
    found = llvm.Target.from_triple(target.triple or llvm.get_process_triple())
    relocation = "static" if target.bare_metal else "pic"
    return found.create_target_machine(cpu, features, 2, relocation, "small")


def _for_arm(text: str) -> str:
    """Fuse every multiply-add, as a host does, and take minima and maxima in one instruction."""
    text = text.replace("@llvm.fmuladd.", "@llvm.fma.")
    operand = r"(<\d+ x double> %[\w.]+)"
    pattern = rf"(%(minnum|maxnum)[\w.]*) = select <(\d+) x i1> %[\w.]+, {operand}, {operand}"
    for name, lanes in {(found[1], found[2]) for found in re.findall(pattern, text)}:
        vector = f"<{lanes} x double>"
        text += f"\ndeclare {vector} @llvm.{name}.v{lanes}f64({vector}, {vector})"
    return re.sub(pattern, r"\1 = call <\3 x double> @llvm.\2.v\3f64(\4, \5)", text)


def _with_attributes(text: str, target: Target) -> str:
    """Mark every definition, so that LLVM tells the size of its frame, and spares flash."""
    wanted = "optsize minsize " * target.bare_metal + 'nounwind "warn-stack-size"="0"'
    return re.sub(r"^(define .*\)(?: local_unnamed_addr)?)", rf"\1 {wanted}", text, flags=re.M)


def _call_graph(module: Any) -> dict[str, set[str]]:
    """Kernels call one another by name, and never in a circle."""
    bodies = {f.name: str(f) for f in module.functions if not f.is_declaration}
    pattern = re.compile(r'\bcall [^@\n]*@"?([^"(]+)"?\(')
    return {name: set(pattern.findall(body)) & bodies.keys() for name, body in bodies.items()}


def _emit_elsewhere(module: Any, name: str) -> tuple[bytes, dict[str, int]]:
    """Return the object file and the size of each frame, from a process of their own.

    LLVM tells the frames on standard error alone, and a back end that fails ends its process.
    """
    command = [sys.executable, "-c", f"from {__name__} import _emit; _emit({name!r})"]
    environment = os.environ | {"PYTHONPATH": os.pathsep.join(map(os.path.abspath, sys.path))}
    done = subprocess.run(command, input=module.as_bitcode(), capture_output=True, env=environment)
    notes = done.stderr.decode(errors="replace")
    if done.returncode:
        reason = [line for line in notes.splitlines() if not _FRAME.search(line)][-3:]
        raise Error(f"LLVM could not generate code for {name}: {' '.join(reason)}")
    return done.stdout, {function: int(size) for size, function in _FRAME.findall(notes)}


def _emit(name: str) -> None:
    module = llvm.parse_bitcode(sys.stdin.buffer.read())
    sys.stdout.buffer.write(_target_machine(TARGETS[name]).emit_object(module))
