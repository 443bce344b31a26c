"""Commands on their way to the motors, and whether each acts when the firmware expects it to."""

from collections import defaultdict

import numpy as np

from firmware_sim._base.geometry import TICK_US, Array, finite


class Actuation:
    """A delay line. A command is named by the tick of the reading that it answers."""

    def __init__(self, delay: float) -> None:
        self._ticks, part = divmod(round(1e6 * delay), TICK_US)
        # The seconds at the start of each tick for which the command before still acts.
        self.lead = part / 1e6
        self._arriving: dict[int, list[tuple[int, Array]]] = defaultdict(list)
        # The commands that the firmware has sent, or must have, and whose time has not yet come.
        self._issued: set[int] = set()
        self._acting = self._due = self._answered = -1

    def expect(self, tick: int) -> None:
        """Note a reading that got through: its command is due, even if it is never heard."""
        self._issued.add(tick)

    def send(self, tick: int, controls: Array, arrival: int | None) -> None:
        """Take the answer to a tick. Less the delay, it comes on the tick `arrival`, or never."""
        if not finite(controls):
            self._issued.discard(tick)
            return
        self._issued.add(tick)
        self._answered = tick
        if arrival is not None:
            self._arriving[arrival + self._ticks].append((tick, controls))

    def take(self, tick: int, held: Array) -> tuple[Array, bool]:
        """Return the command that acts from `lead` into a tick on, and whether all was as due.

        All was if the tick was answered, and each command that acts in it is the one that the
        firmware counted on.
        """
        lead_as_due = not self.lead or self._acting == self._due
        for name, controls in self._arriving.pop(tick, ()):
            if name > self._acting:
                self._acting, held = name, np.minimum(np.maximum(controls, 0.0), 1.0)
        ripe = {name for name in self._issued if name <= tick - self._ticks}
        self._issued -= ripe
        self._due = max(ripe | {self._due})
        return held, self._answered == tick and lead_as_due and self._acting == self._due
