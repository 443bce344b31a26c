"""What the firmware asks of the flight code."""

from typing import Protocol

from firmware_sim._base.airframes import Motion
from firmware_sim._base.signals import Decision, Order, Reading, Setpoint
from firmware_sim._firmware.config import Gains


class Pilot(Protocol):
    """Turns a reading, an order and a set-point into motor commands, once per tick."""

    @property
    def motion(self) -> Motion | None:
        """The last tick's motion, measured or dead-reckoned; `None` until a reading is whole."""

    def step(self, reading: Reading, order: Order, setpoint: Setpoint) -> Decision:
        """Decide a tick. A `reading.period` of several ticks says that the last command held."""

    def restart(self) -> None:
        """Be as at the start, with nothing learned: the simulator was reset."""

    def allow_jitter(self, seconds: float) -> None:
        """From now on, certify for periods that are off by up to `seconds`."""

    def tune(self, gains: Gains) -> None:
        """Fly with other gains."""

    def news(self) -> list[str]:
        """Return the diagnoses that are new since the last call."""
