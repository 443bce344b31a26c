"""Where a tick's time goes, by the processor's cycle counter, and what its assembly looks like."""

import re
from typing import Any

import numba
import numpy as np
from llvmlite import ir
from numba.core import cgutils
from numba.extending import intrinsic

from datatanumba._compiler.build import Build, specialise
from datatanumba._compiler.jit import VECTOR, program
from datatanumba._compiler.lanes import gather
from datatanumba.kernels.decide.certify import certify, issue
from datatanumba.kernels.decide.intake import take_in
from datatanumba.kernels.decide.relax import choose, model_next_state
from datatanumba.kernels.decide.state import open_control
from datatanumba.kernels.learn.cones import propagate, survey
from datatanumba.kernels.learn.joint import tighten_entries, weigh_samples
from datatanumba.kernels.learn.learner import open_learner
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


def _staged_tick(handle: Any, x: Any, xdot: Any, u: Any, has_u: bool, marks: Any) -> None:
    learner, control = open_learner(handle[0]), open_control(handle[1])
    marks[0] = _cycles()
    control.reading.x, control.reading.xdot = gather(x, len(x)), gather(xdot, len(x))
    take_in(learner, control, True, gather(u, len(u)), has_u)
    marks[1] = _cycles()
    model_next_state(learner, control)
    marks[2] = _cycles()
    choose(learner, control)
    marks[3] = _cycles()
    issue(control)
    certify(learner, control)
    marks[4] = _cycles()


def breakdown(recording: Recording) -> dict[str, float]:
    """Return the median microseconds of each stage."""
    marks, times = [], []
    staged = program(specialise(_staged_tick, recording.controller()._control.build))
    for controller, (_, x, xdot, u, command) in replay(recording):
        marks.append(np.zeros(5, np.int64))
        staged(controller.handle, x, xdot, command if u is None else u, u is not None, marks[-1])
        times.append(now())
    cycles_per_us = (marks[-1][4] - marks[0][4]) / (times[-1] - times[0]) * 1e3
    medians = np.median(np.diff(marks), axis=0) / cycles_per_us
    return dict(zip(STAGES, medians.tolist(), strict=True))


def _sample_loops(memory: Any) -> None:
    learner = open_learner(memory)
    side, samples, here = learner.side, learner.samples, learner.here
    survey(side, samples, here.start, False, here)
    weigh_samples(side, samples, here, learner.joint)
    tighten_entries(side, here, learner.joint)
    propagate(side, here, samples)


def instruction_mix() -> dict[str, int]:
    """Count the x86 floating-point instructions in the kernels that loop over samples."""
    loops = program(specialise(_sample_loops, Build.fitting(1, 1)))
    loops.compile((VECTOR,))
    assembly = next(iter(loops.inspect_asm().values()))
    operation = r"^\s+v?(?:add|sub|mul|div|min|max|sqrt|fn?m(?:add|sub)\d+)"
    patterns = {f"packed {r}": rf"pd\s.*%{r}" for r in ("zmm", "ymm", "xmm")} | {"scalar": r"sd\s"}
    return {
        name: len(re.findall(operation + end, assembly, re.M)) for name, end in patterns.items()
    }
