"""Turn a delay and a jitter into the schedule of the commands in flight.

Times are exact fractions, counted from a measurement. The command of age `i` was issued `i`
periods earlier, so it starts to act at `delay - i dt`, give or take `i` jitters.
"""

import decimal
import itertools
import math
from dataclasses import dataclass
from fractions import Fraction
from typing import Any, NamedTuple

import numpy as np

from datatanumba._base import checks as check
from datatanumba._base.errors import ModelError
from datatanumba._compiler.workspace import Workspace

MAX_DELAY = 64  # Periods.
# A delay this close to whole periods, relative to their number, is meant to be whole.
_WHOLE = 1e-13
# Each share and weight is widened by this, which covers times that are rounded decimals.
_SLACK = 2.0**-44


class _Piece(NamedTuple):
    length: Fraction
    youngest: int
    oldest: int


@dataclass(frozen=True)
class Timing:
    """A period, with the delay of a command and the bound on the period's error."""

    dt: Fraction
    delay: Fraction
    jitter: Fraction

    @classmethod
    def checked(cls, dt: Any, delay: Any, jitter: Any) -> "Timing":
        """Read the three options."""
        period = Fraction(check.period(dt))
        late = Fraction(check.non_negative(delay, "delay"))
        error = Fraction(check.non_negative(jitter, "jitter"))
        periods = round(late / period)
        if abs(late / period - periods) <= periods * max(_WHOLE, 2 * check.precision_of(dt, delay)):
            late = periods * period
        if late > MAX_DELAY * period:
            raise ModelError(
                f"delay is in seconds, and {delay} s is {float(late / period):.4g} periods; the "
                f"limit is {MAX_DELAY}"
            )
        if error > period / 2:
            raise ModelError(f"jitter is in seconds, and must be at most half of dt, not {jitter}")
        return cls(period, late, error)

    def __bool__(self) -> bool:
        return bool(self.delay or self.jitter)

    @property
    def switches(self) -> bool:
        """Whether the command can change within a period."""
        return bool(self.delay % self.dt or (self.delay and self.jitter))

    def shortest_hold(self, differenced: bool) -> int:
        """Return for how many ticks a command must be held, for one sample to see it alone."""
        if not self.switches:
            return 1
        shortest, tail = self._period()
        pieces = shortest + tail if differenced else tail or shortest[-1:]
        return 1 + max(p.oldest for p in pieces) - min(p.youngest for p in pieces)

    def sizes(self) -> dict[str, int]:
        """Return the lengths that a workspace needs."""
        spans = self._spans() if self else []
        ages = max((piece.oldest + 1 for span in spans for piece in span), default=0)
        return {"spans": len(spans), "slices": sum(map(len, spans)), "ages": ages}

    def write(self, control: Workspace, lags: np.ndarray, squared: np.ndarray) -> None:
        """Fill the schedule. `lags` holds each input's shortest time constant, and its longest."""
        if not self:
            return
        spans, longest = self._spans(), self.dt + self.jitter
        ends = np.cumsum([len(span) for span in spans])
        overlap = [
            sum(p.length for p in spans[0] + spans[1] if p.youngest <= age <= p.oldest)
            for age in range(self.sizes()["ages"])
        ]
        main = overlap.index(max(overlap))
        overlap[main] = 0
        fields = {
            "jitter": float(self.jitter),
            "longest": math.nextafter(float(longest), math.inf),
            "tail_share": float(2 * self.jitter / longest) + _SLACK,
            "switches": self.switches,
            "ages": len(overlap),
            "main": main,
            "overlap": [float(time) * (1 + _SLACK) for time in overlap],
            "youngest": min(piece.youngest for piece in spans[0] + spans[1]),
            "spans": len(spans),
            "span": np.column_stack([[0, *ends[:-1]], ends]),
            "duration": [float(_length(span)) for span in spans],
            "age": [piece[1:] for span in spans for piece in span],
            "share": [_around(p.length / _length(span)) for span in spans for p in span],
        }
        for name, value in fields.items():
            control["schedule." + name] = value
        control["past.jitter"] = float(self.jitter)
        for i, piece in enumerate(itertools.chain(*spans)):
            for l in np.flatnonzero(lags[1]):
                both = np.array([_weights(piece.length, lag, squared[l] > 0) for lag in lags[:, l]])
                end, mean = np.stack([both[..., 0].min(axis=0), both[..., 1].max(axis=0)], axis=-1)
                control["schedule.end_weights"][i, :, :, l] = end
                control["schedule.mean_weights"][i, :, :, l] = mean

    def _spans(self) -> list[list[_Piece]]:
        # The strides are taken before the new command is issued, when all others are one younger.
        edges = [self.delay - i * self.dt for i in range(math.ceil(self.delay / self.dt))]
        strides = [self._pieces(*ends) for ends in itertools.pairwise([Fraction(0), *edges[::-1]])]
        return self._period() + [
            [_Piece(length, youngest - 1, oldest - 1) for length, youngest, oldest in stride]
            for stride in strides
        ]

    def _period(self) -> list[list[_Piece]]:
        times = Fraction(0), self.dt - self.jitter, self.dt + self.jitter
        spans = [self._pieces(*ends) for ends in itertools.pairwise(times)]
        periods, rest = divmod(self.delay, self.dt)
        if rest:
            return spans
        # Whole periods may also be a queue, which moves on at the ticks, whenever they come.
        return [
            [_Piece(p.length, min(p.youngest, periods), max(p.oldest, periods)) for p in span]
            for span in spans
        ]

    def _pieces(self, start: Fraction, end: Fraction) -> list[_Piece]:
        """Cut the time from `start` to `end` wherever a command can start to act."""
        ages = range(math.ceil(self.delay / (self.dt - self.jitter)) + 1)
        earliest = [self.delay - i * (self.dt + self.jitter) for i in ages]
        latest = [self.delay - i * (self.dt - self.jitter) for i in ages]
        cuts = sorted({start, end, *(t for t in earliest + latest if start < t < end)})
        return [
            _Piece(b - a, sum(t > a for t in earliest), sum(t > a for t in latest))
            for a, b in itertools.pairwise(cuts)
        ]


def _length(span: list[_Piece]) -> Fraction:
    return sum((piece.length for piece in span), Fraction(0))


def _around(value: Fraction | decimal.Decimal) -> tuple[float, float]:
    return max(float(value) - _SLACK, 0.0), min(float(value) + _SLACK, 1.0)


def _weights(time: Fraction, lag: float, squared: bool) -> list[list[tuple[float, float]]]:
    """Enclose the end and mean weights of `actuator.py`, after `time`."""
    if not lag:
        return [[(1.0, 1.0), (0.0, 0.0)]] * 2
    ratio = time / Fraction(lag)
    with decimal.localcontext(decimal.Context(prec=100)):
        z = max(decimal.Decimal(ratio.numerator) / ratio.denominator, decimal.Decimal("1e-40"))
        left = (-z).exp()
        first, second = (1 - left) / z, (1 - left * left) / (2 * z)
        pairs = (1 - left, left * (1 - left)), (1 - first, first - second)
    return [[_around(linear), _around(bow) if squared else (0.0, 0.0)] for linear, bow in pairs]
