"""What a timestamp means: the next sample, a late or stray one, or a simulator that was reset."""

from enum import Enum, auto

from firmware_sim._base.geometry import TICK_US

# No packet is taken to be later than this, and no longer gap is believed from one stamp alone.
_FAR_US = 1_000_000
# The stamps of one clock follow each other within this.
_NEXT_US = 100_000
# How many stamps in a row prove a new clock, when it is far from the old one and when it is near.
_PROOF_FAR, _PROOF_NEAR = 2, 3


class Verdict(Enum):
    """How a stamp stands to those before it."""

    NEXT = auto()
    DUPLICATE = auto()
    LATE = auto()
    DOUBTED = auto()  # A stray, or the first of a new clock: the stamps after it will tell.
    CORRECTED = auto()  # The newest stamp was a stray, and the clock goes on from the one before.
    RESET = auto()


class Timeline:
    """Follows one clock. Only a run of stamps, with none of the old clock between, changes it."""

    def __init__(self) -> None:
        self.now: int | None = None
        self._first = self._before = 0
        self._late: int | None = None
        self._run: list[int] = []

    def place(self, stamp: int) -> Verdict:
        """Judge a stamp, and move the clock if it is to be believed."""
        if self.now is None:
            self.now = self._first = self._before = stamp
            return Verdict.NEXT
        if stamp == self.now:
            self._late, self._run = None, []
            return Verdict.DUPLICATE
        if self.now < stamp <= self.now + _FAR_US:
            return self._move(stamp, self.now, Verdict.NEXT)

        run, far = self._run, abs(stamp - self.now) > _FAR_US
        if run and 0 <= stamp - run[-1] <= _NEXT_US:
            run += [stamp] * (stamp > run[-1])
        # Late packets come once. A sender in lockstep asks again.
        elif far or stamp <= self._first or stamp == self._late or self._resumes(stamp):
            run[:] = [stamp]
        else:
            self._late, self._run = stamp, []
            return Verdict.LATE
        if len(run) < (_PROOF_FAR if far else _PROOF_NEAR):
            return Verdict.DOUBTED
        if stamp > self.now:
            return self._move(stamp, self.now, Verdict.NEXT)
        if self._resumes(run[0]):
            return self._move(stamp, stamp, Verdict.CORRECTED)
        self._first = run[0]
        return self._move(stamp, stamp, Verdict.RESET)

    def _resumes(self, stamp: int) -> bool:
        """Tell whether a stamp goes on from the one before the newest, over which that leapt."""
        assert self.now is not None
        leapt = self.now - self._before > 1.5 * TICK_US
        return leapt and 0 < stamp - self._before <= _NEXT_US

    def _move(self, stamp: int, before: int, verdict: Verdict) -> Verdict:
        self.now, self._before, self._late, self._run = stamp, before, None, []
        return verdict
