"""The one interpreter that evaluates every expression, and its derivatives, over intervals."""

from typing import Any

from datatanumba import interval
from datatanumba._base.limits import CEILING
from datatanumba._compiler.jit import inline, kernel
from datatanumba._compiler.lanes import LANES, Box
from datatanumba.interval import Interval


@inline
def _read(tape: Any, r: int) -> Interval:
    return tape.register[0][r >> 4, r & (LANES - 1)]


@inline
def _read_output(tape: Any, r: int) -> tuple[Interval, bool]:
    """Return a result that is safe for the lanes, and whether it was defined and finite.

    An infinite end is cut, and an empty value becomes the widest one.
    """
    lo, hi = _read(tape, r)
    if -CEILING < lo <= hi < CEILING:
        return (lo, hi), True
    if not lo <= hi:
        return (-CEILING, CEILING), False
    return (min(max(lo, -CEILING), CEILING), max(min(hi, CEILING), -CEILING)), False


@kernel
def _run(tape: Any, first: int, end: int) -> None:
    for r in range(first, end):
        step = tape.code[r]
        result = interval.apply(step[0], _read(tape, step[1]), _read(tape, step[2]))
        tape.register[0][r >> 4, r & (LANES - 1)] = result


@inline
def evaluate(tape: Any, variables: Box, out: Any) -> bool:
    """Enclose every expression over `variables`. Return whether all are defined and finite."""
    tape.register[0, 0] = variables
    if tape.first_slope_step > tape.first_step:
        _run(tape, tape.first_step, tape.first_slope_step)
    finite = True
    for i in range(tape.outputs):
        output = tape.output[i]
        value, usable = _read_output(tape, output[0])
        finite &= usable
        out[output[1], output[2]] = value
    return finite


@inline
def differentiate(tape: Any) -> bool:
    """Enclose the derivatives over the box last evaluated. Return whether all are finite."""
    if tape.end_step > tape.first_slope_step:
        _run(tape, tape.first_slope_step, tape.end_step)
    finite = True
    for i in range(tape.slope_outputs):
        output = tape.slope_output[i]
        value, usable = _read_output(tape, output[0])
        finite &= usable
        tape.slope[output[1], output[2], output[3]] = value
    return finite
