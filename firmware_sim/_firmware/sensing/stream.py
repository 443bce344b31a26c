"""The odometry or the rotor speeds, which may come at their own rate, early or late."""

from firmware_sim._base.geometry import TICK_US
from firmware_sim._link.packets import Message

# Stamps this close are of one instant.
SKEW_US = 100
# An older sample is of no use, and one that is further ahead of the IMU waits for its time.
OLDEST_US, _AHEAD_US = 250_000, 1000
_MOST_WAITING = 32


class Stream:
    """Hands each sample over at most once."""

    def __init__(self) -> None:
        self._waiting: dict[int, Message] = {}
        self._taken = -1
        self._refused: Message | None = None
        # Whether a sample has come in time for a tick with its very stamp.
        self._punctual = False

    @property
    def used(self) -> bool:
        """Whether any sample has been handed over."""
        return self._taken >= 0

    def add(self, message: Message, now: int | None, exact: bool) -> str | None:
        """Keep a sample, or say what to count it as. `exact` is true of an exact 10 ms clock."""
        stamp, problem = message.time_usec, None
        # A stray stamp from the future must not make all that follow it look late.
        credible = (s for s in self._waiting if now is not None and s <= now + OLDEST_US)
        newest = max(credible, default=self._taken)
        if now is not None and (stamp < now - OLDEST_US or self._missed(stamp, now, exact)):
            problem = "out_of_order"
        elif stamp <= newest or stamp in self._waiting:
            problem = "out_of_order" if stamp < newest else "duplicate"
        if problem:
            self._refused = message
            return problem
        if len(self._waiting) == _MOST_WAITING:
            del self._waiting[next(iter(self._waiting))]
        self._waiting[stamp] = message
        return None

    def has(self, now: int) -> bool:
        """Tell whether a sample of this instant is waiting."""
        return any(abs(stamp - now) <= SKEW_US for stamp in self._waiting)

    def take(self, now: int, exact: bool) -> Message | None:
        """Hand over the sample that is nearest to a tick, and drop the older ones."""
        usable = [
            stamp
            for stamp in self._waiting
            if -_AHEAD_US <= now - stamp <= OLDEST_US and not self._missed(stamp, now, exact)
        ]
        message = None
        if usable:
            self._taken = min(usable, key=lambda stamp: abs(stamp - now))
            self._punctual |= self._taken == now
            message = self._waiting[self._taken]
        past = max(now, self._taken)
        self._waiting = {stamp: m for stamp, m in self._waiting.items() if stamp > past}
        return message

    def rewind(self) -> None:
        """Follow a clock that has gone back. The sample that was refused last may be of it."""
        refused, self._refused, self._taken = self._refused, None, -1
        self._waiting = {} if refused is None else {refused.time_usec: refused}

    def _missed(self, stamp: int, now: int, exact: bool) -> bool:
        """Where each tick brings its own sample, that of an earlier tick is a late packet."""
        return exact and self._punctual and stamp < now and (now - stamp) % TICK_US == 0
