"""Which samples of a faster clock start a tick, and how far the ticks' periods are off."""

import math
from collections import deque
from itertools import pairwise
from statistics import median_low

from firmware_sim._base.geometry import TICK_US

# To meet the odometry, a period may be this much longer or shorter than a tick.
_STRETCH_US = 2000
# How many ticks ahead such a meeting is looked for.
_LOOK_AHEAD = 12
# The allowance grows in steps of this size, so that a noisy clock changes it seldom.
_JITTER_STEP_US = 100
# At first, one period is enough to raise the allowance. Later it takes this many within the
# memory, so that a lost packet does not widen every box for good.
_OPENING, _HABIT, _MEMORY = 20, 4, 100


class Pacer:
    """Keeps the ticks at 100 Hz on average, on samples with their own odometry where it can."""

    def __init__(self) -> None:
        self._samples: deque[int] = deque(maxlen=10)
        self._poses: deque[int] = deque(maxlen=6)
        self._tick: int | None = None
        self._due = 0
        # By how much the periods that were stretched to meet the odometry are too long in all.
        self._debt = 0

    def offer(self, stamp: int, posed: bool, empty: bool) -> int | None:
        """Return the time since the last tick if a sample starts the next one.

        `posed` says that odometry of the same instant has come, and `empty` that the sample has no
        IMU values.
        """
        self._samples.append(stamp)
        first_pose = posed and not self._poses
        if posed:
            self._poses.append(stamp)
        if self._tick is None:
            self._tick, self._due = stamp, stamp + TICK_US
            return TICK_US
        period = stamp - self._tick
        spacing = median_low(b - a for a, b in pairwise(self._samples))
        if spacing > 0.95 * TICK_US or first_pose:
            if period < TICK_US / 2 and not first_pose:
                return None
            self._due = stamp
        elif empty and period < TICK_US + _STRETCH_US:
            return None
        elif (target := self._towards_a_pose(spacing, posed, period)) is not None:
            if period < target - spacing / 2:
                return None
            self._due = stamp
            self._debt += period - TICK_US * max(round(period / TICK_US), 1)
            self._debt = min(max(self._debt, -TICK_US), TICK_US)
        elif stamp < self._due - spacing / 2:
            return None
        elif stamp > self._due + max(spacing, TICK_US / 2):
            self._due = stamp  # After a gap the ticks do not race to catch up.
        self._tick, self._due = stamp, self._due + TICK_US
        return period

    def _towards_a_pose(self, spacing: int, posed: bool, elapsed: int) -> float | None:
        """Return the period that spreads the ticks evenly up to a sample with odometry, if any."""
        assert self._tick is not None
        shortest = spacing * math.ceil((TICK_US - _STRETCH_US) / spacing - 0.1)
        longest = spacing * math.floor((TICK_US + _STRETCH_US) / spacing + 0.1)
        gaps = [b - a for a, b in pairwise(self._poses)]
        if not gaps or shortest > longest:
            return None
        gap, newest = median_low(gaps), self._poses[-1] - self._tick
        if elapsed - newest > 3 * gap:
            return None
        # Odometry whose rate does not divide the samples' comes a sample early or late.
        uneven = any(spacing / 2 < abs(other - gap) < 1.5 * spacing for other in gaps)
        margin = spacing / 2
        soonest = elapsed - margin - spacing * uneven
        for count in range(1, _LOOK_AHEAD + 1):
            even = count * TICK_US - self._debt
            lo = max(count * shortest - margin, even - TICK_US, soonest)
            hi = min(count * longest + margin, even + TICK_US)
            first, last = math.ceil((lo - newest) / gap), math.floor((hi - newest) / gap)
            if first > last:
                continue
            best = round((even - newest) / gap)
            span = newest + gap * min(max(best, first), last)
            if count == 1 and uneven and gap > 3 * spacing:
                return max(span - spacing, shortest) if posed else min(span + spacing, longest)
            return span / count
        return None


class Allowance:
    """The jitter that a clock habitually has. It only grows."""

    def __init__(self, least: float) -> None:
        self.seconds = least
        self._errors: deque[int] = deque(maxlen=_MEMORY)

    def note(self, period_us: int, skewed: bool) -> None:
        """Take a tick's period, and whether its odometry's stamp was a little off the IMU's."""
        count = max(round(period_us / TICK_US), 1)
        # A longer gap is a fault, and says nothing about the clock.
        error = max(abs(period_us - count * TICK_US) if count <= 2 else 0, skewed)
        self._errors.append(error)
        if error / 1e6 <= self.seconds:
            return
        if len(self._errors) > _OPENING:
            error = sorted(self._errors)[-_HABIT]
        steps = min(math.ceil(error / _JITTER_STEP_US) * _JITTER_STEP_US, TICK_US // 2)
        self.seconds = max(self.seconds, steps / 1e6)
