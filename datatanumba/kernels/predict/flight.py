"""Commands in flight: what acts when, under a delay and an uncertain period.

Time from a measurement onward is cut into pieces. During one piece the command is one of a few
consecutive ones, named by their ages, and so lies in their hull. A span is a run of pieces.
"""

from datatanumba._compiler.build import feature
from datatanumba._compiler.jit import inline, kernel
from datatanumba._compiler.lanes import (
    Box,
    Vec,
    box,
    fma,
    hi,
    hull,
    lo,
    mag,
    maximum,
    pad,
    point,
    root,
    splat,
    where,
)
from datatanumba._compiler.records import Array, Constants, Matrix, Record, sized
from datatanumba.kernels.learn.side import Side
from datatanumba.kernels.predict.actuator import Actuators, blend, bow, mix, swing

TIMED = feature("timed")

# The spans: the shortest period; from there to the longest; then the delay, a period at a time.
SHORTEST, TAIL, FIRST_STRIDE = range(3)


class Schedule(Constants):
    """The pieces and the spans. Age 0 is the last command issued."""

    jitter: float
    longest: float  # The longest period.
    tail_share: float  # The most of a period that lies in the tail.
    switches: bool  # Whether the command can change within a period.
    ages: int  # How many commands matter.
    youngest: int  # Of those that can act in a period.
    main: int  # The age that acts for most of a period.
    overlap: Array[float] = sized("ages")  # Bounds the time for which each other one acts in it.
    spans: int
    span: Matrix[int] = sized("spans", 2)  # First piece, end of pieces.
    duration: Array[float] = sized("spans")
    age: Matrix[int] = sized("slices", 2)  # Youngest, oldest.
    share: Matrix[float] = sized("slices", 2)  # Encloses the piece's share of its span.
    end_weights: Matrix[Box] = sized("slices", 2)
    mean_weights: Matrix[Box] = sized("slices", 2)


class Flight(Record):
    """The last commands, and the actuators at the last measurement. Lanes are inputs."""

    sent: Array[Box] = sized("ages")
    known: int  # The older ones can be anywhere within the limits.
    value: Box


@inline
def send(schedule: Schedule, command: Box, flight: Flight) -> None:
    """Make every command one period older, and `command` the youngest."""
    for age in range(schedule.ages - 1, 0, -1):
        flight.sent[age] = flight.sent[age - 1]
    flight.sent[0], flight.known = command, min(flight.known + 1, schedule.ages)


@kernel
def over_span(
    side: Side, actuators: Actuators, schedule: Schedule, flight: Flight, span: int, value: Box
) -> tuple[Box, Box, Box]:
    """Enclose the mean, the range and the end of actuators that enter `span` at `value`."""
    first, mean, whole = schedule.span[span, 0], point(0.0), value
    for i in range(first, schedule.span[span, 1]):
        goal = flight.sent[schedule.age[i, 0]]
        for age in range(schedule.age[i, 0], schedule.age[i, 1]):
            goal = hull(goal, flight.sent[age + 1])
        share = box(schedule.share[i, 0], schedule.share[i, 1])
        mean += blend(side, actuators, value, goal, schedule.mean_weights[i]) * share
        end = blend(side, actuators, value, goal, schedule.end_weights[i])
        passed = swing(side, value, end)
        whole, value = passed if i == first else hull(whole, passed), end
    return mean & whole, whole, value


@kernel
def over_period(
    side: Side, actuators: Actuators, schedule: Schedule, flight: Flight
) -> tuple[Box, Box, Box]:
    """Like `over_span`, from the last measurement to the next, whenever that comes."""
    mean, whole, end = over_span(side, actuators, schedule, flight, SHORTEST, flight.value)
    if schedule.jitter > 0.0:
        end = over_span(side, actuators, schedule, flight, TAIL, end)[1]
        whole = hull(whole, end)
        mean = hull(mean, mix(mean, end, point(schedule.tail_share))) & whole
    return mean, whole, end


@kernel
def detour(side: Side, schedule: Schedule, flight: Flight, whole: Box) -> Vec:
    """Bound how far a lagging actuator strays from the path of a constant command with its ends.

    That is over the last period, in which both paths stayed in `whole`.
    """
    main, squared, area = flight.sent[schedule.main], side.squared > 0.0, splat(0.0)
    for age in range(schedule.ages):
        other = flight.sent[age]
        gap = where(squared, root(hi(bow(main, other))), mag(other - main))
        area = fma(gap, schedule.overlap[age], area)
    slope = where(squared, 2.0 * root(mag(whole)), 1.0)
    return pad(area * slope / maximum(lo(side.lag_range), 1e-100))
