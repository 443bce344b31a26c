"""What the firmware asks of a controller."""

from typing import Protocol

from firmware_sim._base.airframes import Motion
from firmware_sim._base.geometry import Array
from firmware_sim._base.signals import Decision, Setpoint


class Pilot(Protocol):
    """Turns motion and a set-point into motor commands, once per tick."""

    # The thrust per unit mass and the angular accelerations expected over the coming tick.
    expected: Array

    def arm(self, motion: Motion, setpoint: Setpoint) -> None:
        """Get ready to fly, from the first whole reading."""

    def step(self, motion: Motion, measured: bool, setpoint: Setpoint) -> Decision:
        """Decide a tick. Unless `measured`, part of the motion is dead-reckoned."""

    def skip(self) -> None:
        """Let a tick pass whose reading never came. The last command still acts."""
