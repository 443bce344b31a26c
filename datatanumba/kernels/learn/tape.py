"""The one interpreter that evaluates every expression, and its derivatives, over intervals."""

from datatanumba import interval
from datatanumba._base.limits import CEILING
from datatanumba._compiler.jit import inline, kernel
from datatanumba._compiler.lanes import Box, Interval, lane_of
from datatanumba._compiler.records import Array, Constants, Matrix, Record, packed, sized


class Program(Constants):
    """Straight-line code. Its registers are the variables, then constants, then results."""

    first_step: int
    first_slope_step: int
    end_step: int
    code: Matrix[int] = sized("registers", 3)  # The operation and operands of each register.
    outputs: int
    output: Matrix[int] = sized("outputs", 3)  # Register, column, row.
    slope_outputs: int
    slope_output: Matrix[int] = sized("slope_outputs", 4)  # Register, column, variable, row.


class Tape(Record):
    """A program, and its registers over the box last evaluated. Lanes are registers."""

    program: Program
    register: Array[Box] = packed("register_blocks")


@inline
def _read(tape: Tape, r: int) -> Interval:
    return tape.register[lane_of(r)]


@inline
def _read_output(tape: Tape, r: int) -> tuple[Interval, bool]:
    """Return a result that is safe for the lanes, and whether it was defined and finite.

    An infinite end is cut, and an empty value becomes the widest one.
    """
    lower, upper = _read(tape, r)
    if -CEILING < lower <= upper < CEILING:
        return (lower, upper), True
    if not lower <= upper:
        return (-CEILING, CEILING), False
    return (min(max(lower, -CEILING), CEILING), max(min(upper, CEILING), -CEILING)), False


@kernel
def _run(tape: Tape, first: int, end: int) -> None:
    for r in range(first, end):
        step = tape.program.code[r]
        result = interval.apply(step[0], _read(tape, step[1]), _read(tape, step[2]))
        tape.register[lane_of(r)] = result


@inline
def evaluate(tape: Tape, variables: Box, out: Array[Box]) -> bool:
    """Enclose every expression over `variables`. Return whether all are defined and finite."""
    program = tape.program
    tape.register[0] = variables
    if program.first_slope_step > program.first_step:
        _run(tape, program.first_step, program.first_slope_step)
    finite = True
    for i in range(program.outputs):
        output = program.output[i]
        value, usable = _read_output(tape, output[0])
        finite &= usable
        out[output[1], output[2]] = value
    return finite


@inline
def differentiate(tape: Tape, out: Matrix[Box]) -> bool:
    """Enclose the derivatives over the box last evaluated. Return whether all are finite.

    Those that are constant were written to `out` at set-up.
    """
    program = tape.program
    if program.end_step > program.first_slope_step:
        _run(tape, program.first_slope_step, program.end_step)
    finite = True
    for i in range(program.slope_outputs):
        output = program.slope_output[i]
        value, usable = _read_output(tape, output[0])
        finite &= usable
        out[output[1], output[2], output[3]] = value
    return finite
