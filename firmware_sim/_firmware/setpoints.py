"""Which set-point the firmware follows, and what it does when they stop coming."""

import math
from collections.abc import Hashable

import numpy as np

from firmware_sim._base.airframes import Motion
from firmware_sim._base.geometry import DT, ticks
from firmware_sim._base.signals import Setpoint
from firmware_sim._link.messages import read_position_target
from firmware_sim._link.packets import Message, Reader

_TIMEOUT_TICKS = ticks(0.5)
# A clock that goes back by more than this belongs to a sender that has restarted.
_RESTART_MS = 1000


class Setpoints:
    """The newest set-point. Once an outside sender has spoken, the plant's own are ignored."""

    def __init__(self, reader: Reader) -> None:
        self._reader = reader
        self._setpoint: Setpoint | None = None
        self._newest: tuple[Hashable, int, bytes] | None = None
        self._outside = False
        self._age = 0

    def receive(self, message: Message, sender: Hashable, from_plant: bool) -> None:
        """Take a SET_POSITION_TARGET_LOCAL_NED."""
        setpoint = read_position_target(message)
        if setpoint is None:
            self._reader.reject("foreign")
            return
        if from_plant and self._outside:
            return
        stamp, packet = message.time_boot_ms, bytes(message.get_msgbuf())
        if self._newest is not None and self._newest[0] == sender:
            if packet == self._newest[2]:
                self._reader.reject("duplicate")
                return
            if 0 < self._newest[1] - stamp < _RESTART_MS:
                self._reader.reject("out_of_order")
                return
        self._newest = sender, stamp, packet
        self._setpoint, self._age, self._outside = setpoint, 0, not from_plant

    def current(self, motion: Motion | None) -> Setpoint:
        """Return this tick's set-point. Call it once per tick.

        A moving set-point coasts on for half a second without news, and then stops. Before the
        first one, the vehicle holds its place.
        """
        setpoint = self._setpoint
        if motion is None:
            return setpoint or Setpoint(np.full(3, np.nan), np.zeros(3), np.zeros(3), math.nan, 0.0)
        if setpoint is None:
            yaw = float(motion.euler[2])
            setpoint = Setpoint(motion.position, np.zeros(3), np.zeros(3), yaw, 0.0)
        elif self._age == _TIMEOUT_TICKS:
            position = np.where(np.isnan(setpoint.position), motion.position, setpoint.position)
            yaw = float(motion.euler[2]) if math.isnan(setpoint.yaw) else setpoint.yaw
            setpoint = Setpoint(position, np.zeros(3), np.zeros(3), yaw, 0.0)
        elif 0 < self._age < _TIMEOUT_TICKS:
            setpoint = setpoint._replace(
                position=setpoint.position + DT * np.nan_to_num(setpoint.velocity),
                velocity=setpoint.velocity + DT * setpoint.acceleration,
                yaw=setpoint.yaw + DT * setpoint.yaw_rate,
            )
        self._setpoint = setpoint
        self._age += 1
        return setpoint
