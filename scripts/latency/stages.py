"""Where a tick's time goes, by the processor's cycle counter, and what its assembly looks like."""

import re
from typing import Any

import numba
import numpy as np
from llvmlite import ir
from numba.core import cgutils
from numba.extending import intrinsic

from datatanumba._compiler.jit import _jit
from datatanumba._compiler.linking import ProgramCompiler
from datatanumba.kernels import cones, joint, tick
from datatanumba.kernels.layout import open_controller, open_inclusion
from datatanumba.kernels.sense import gather
from firmware_sim._runs.controller_calls import Recording
from scripts.latency.clock import now
from scripts.latency.flights import replay

STAGES = ("learn", "enclose and linearise", "solve", "certify")


@intrinsic
def _cycles(typing_context: Any) -> Any:
    def lower(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        kind = ir.FunctionType(ir.IntType(64), [])
        counter = cgutils.get_or_insert_function(builder.module, kind, "llvm.readcyclecounter")
        builder.fence("seq_cst")
        return builder.call(counter, [])

    return numba.int64(), lower


def _program(function: Any) -> Any:
    return _jit(function, pipeline_class=ProgramCompiler)


@_program
def _staged_tick(handle: Any, x: Any, xdot: Any, u: Any, has_u: bool, marks: Any) -> None:
    w, c = open_inclusion(handle[0]), open_controller(handle[1])
    marks[0] = _cycles()
    tick.take_in(w, c, gather(x, w.n), gather(xdot, w.n), True, gather(u, w.m), has_u)
    marks[1] = _cycles()
    tick.model_next_state(w, c)
    marks[2] = _cycles()
    tick.choose(w, c)
    marks[3] = _cycles()
    tick.finish(w, c)
    marks[4] = _cycles()


def breakdown(recording: Recording) -> dict[str, float]:
    """Return the median microseconds of each stage."""
    marks, times = [], []
    for controller, (_, x, xdot, u, command) in replay(recording):
        marks.append(np.zeros(5, np.int64))
        _staged_tick(
            controller.handle, x, xdot, command if u is None else u, u is not None, marks[-1]
        )
        times.append(now())
    cycles_per_us = (marks[-1][4] - marks[0][4]) / (times[-1] - times[0]) * 1e3
    medians = np.median(np.diff(marks), axis=0) / cycles_per_us
    return dict(zip(STAGES, medians.tolist(), strict=True))


@_program
def _sample_loops(memory: Any) -> None:
    w = open_inclusion(memory)
    cones.survey(w, w.start)
    joint.weigh_samples(w)
    joint.tighten_entries(w)
    cones.propagate(w)


def instruction_mix() -> dict[str, int]:
    """Count the x86 floating-point instructions in the kernels that loop over samples."""
    _sample_loops.compile((numba.float64[::1],))
    assembly = next(iter(_sample_loops.inspect_asm().values()))
    operation = r"^\s+v?(?:add|sub|mul|div|min|max|sqrt|fn?m(?:add|sub)\d+)"
    patterns = {f"packed {r}": rf"pd\s.*%{r}" for r in ("zmm", "ymm", "xmm")} | {"scalar": r"sd\s"}
    return {
        name: len(re.findall(operation + end, assembly, re.M)) for name, end in patterns.items()
    }
