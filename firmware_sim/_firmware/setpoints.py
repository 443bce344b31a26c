"""Which set-point the firmware follows, and what it does when they stop coming."""

import math
from collections.abc import Hashable

import numpy as np
from numpy.typing import NDArray

from firmware_sim._base.geometry import GRAVITY, Array
from firmware_sim._base.signals import Setpoint
from firmware_sim._firmware.config import Gains
from firmware_sim._link.packets import Message, Reader
from firmware_sim._link.targets import LOCAL, Target

Axes = NDArray[np.bool_]

# How long a moving set-point goes on without news, less the rounding of a sum of periods.
_COAST = 0.5 - 1e-6
# A clock that goes back by more than this belongs to a sender that has restarted.
_RESTART_MS = 1000
# The most vertical acceleration that a client gets. The rotors must keep turning to steer.
_MOST_HEAVE = 0.7 * GRAVITY


class Setpoints:
    """The newest set-point. Once an outside sender has spoken, the plant's own are ignored."""

    def __init__(self, reader: Reader) -> None:
        self._reader = reader
        self.outside = False
        # The simulator's seconds since the newest one came.
        self.age = math.inf
        self._newest: tuple[Hashable, int, bytes] | None = None
        self._unread: Target | None = None
        self._setpoint: Setpoint | None = None
        # The heading for which a velocity along the body's axes was last turned into the world's.
        self._heading: float | None = None
        # The axes that have only an acceleration.
        self._pushed: Axes | None = None
        self._stopped = False
        # The axes whose position was taken from the vehicle's own.
        self._own: Axes | bool = False

    def engage(self) -> None:
        """Begin to be followed. An acceleration so far has not moved the vehicle."""
        self._pushed = None

    def shift(self, jump: Array) -> None:
        """Keep a place that was measured from the vehicle, when the odometry jumps."""
        if (setpoint := self._setpoint) is not None:
            self._setpoint = setpoint._replace(position=setpoint.position + self._own * jump)

    def restart(self) -> None:
        """Forget the flight so far. A set-point that came with the reset belongs to the new one."""
        self._newest = self._setpoint = None
        if self._unread is None:
            self.outside, self.age = False, math.inf

    def receive(self, message: Message, target: Target, sender: Hashable, from_plant: bool) -> None:
        """Take a SET_POSITION_TARGET_LOCAL_NED, and the target that was read from it."""
        if from_plant and self.outside:
            return
        stamp, packet = message.time_boot_ms, bytes(message.get_msgbuf())
        if self._newest is not None and self._newest[0] == sender:
            if packet == self._newest[2]:
                self._reader.reject("duplicate")
                # A script that never counts its packets up is alive all the same.
                self.age = 0.0
                if not target.frame.offset:
                    self._unread = target
                return
            if 0 < self._newest[1] - stamp < _RESTART_MS:
                self._reader.reject("out_of_order")
                return
        self._newest = sender, stamp, packet
        self._unread, self.age, self.outside = target, 0.0, not from_plant

    def advance(
        self, position: Array, velocity: Array, yaw: float, gains: Gains, dt: float
    ) -> Setpoint | None:
        """Return this tick's set-point, given the vehicle's motion in the world's axes.

        A moving set-point coasts on for half a second without news, and then stops.
        """
        setpoint, target = self._setpoint, self._unread
        if target is not None and (target.frame == LOCAL or not math.isnan(yaw)):
            setpoint = self._adopt(target, position, velocity, yaw, dt)
            self._unread, self._stopped = None, False
        elif setpoint is None or self._stopped:
            pass
        elif self.age >= _COAST:
            place = np.where(np.isnan(setpoint.position), position, setpoint.position)
            self._own = self._own | np.isnan(setpoint.position)
            heading = yaw if math.isnan(setpoint.yaw) else setpoint.yaw
            setpoint = Setpoint(place, np.zeros(3), np.zeros(3), heading, 0.0)
            self._pushed, self._stopped = None, not math.isnan(yaw)
        else:
            setpoint = self._coast(setpoint, yaw, dt)
        self.age += dt
        if setpoint is not None and self.outside:
            setpoint = _within_limits(setpoint, gains)
        self._setpoint = setpoint
        if setpoint is not None and self.outside:
            return _eased(setpoint, velocity, gains)
        return setpoint

    def _adopt(
        self, target: Target, position: Array, velocity: Array, yaw: float, dt: float
    ) -> Setpoint:
        frame, place, pace, push, heading, turn = target
        if frame.body_pose:
            place, heading = _turned(place, yaw), heading + yaw
        if frame.offset:
            place = place + position
        if frame.body_rates:
            pace, push = _turned(pace, yaw), _turned(push, yaw)
        self._heading, self._own = yaw if frame.body_rates else None, frame.offset
        was_pushed, self._pushed = self._pushed, None
        if math.isnan(sum(pace.tolist())):
            pushed = np.isnan(place) & np.isnan(pace) & ~np.isnan(push)
            if pushed.any():
                start = self._starting_velocity(push, velocity, was_pushed)
                pace = np.where(pushed, start + dt * push, pace)
                self._pushed = None if np.isnan(pace[pushed]).all() else pushed
        if math.isnan(sum(push.tolist())):
            push = np.where(np.isnan(push), 0.0, push)
        return Setpoint(place, pace, push, heading, 0.0 if math.isnan(turn) else turn)

    def _starting_velocity(self, push: Array, velocity: Array, was_pushed: Axes | None) -> Array:
        """Return the velocity to which an acceleration alone is added, on each axis.

        A push starts from the vehicle's velocity, and goes on from message to message. An axis
        that is not pushed keeps the velocity that it was told, so that noise sets nothing adrift.
        """
        last = self._setpoint
        if last is None or (was_pushed is None and not np.nan_to_num(push).any()):
            return np.where(push != 0, velocity, np.nan)
        told = np.where(np.isnan(last.position), last.velocity, np.nan)
        going_on = False if was_pushed is None else was_pushed & ~np.isnan(told)
        return np.where((push == 0) | going_on, told, velocity)

    def _coast(self, setpoint: Setpoint, yaw: float, dt: float) -> Setpoint:
        place, pace, push = setpoint[:3]
        if self._heading is not None:
            turn, self._heading = yaw - self._heading, yaw
            push = _turned(push, turn)
            pace = pace if self._pushed is not None else _turned(pace, turn)
        place = place + dt * np.where(np.isnan(pace), 0.0, pace)
        heading = setpoint.yaw + dt * setpoint.yaw_rate
        return Setpoint(place, pace + dt * push, push, heading, setpoint.yaw_rate)


def _turned(vector: Array, angle: float) -> Array:
    """Turn about the vertical. Of the two level parts, one that is masked alone counts as 0."""
    x, y, z = vector.tolist()
    if math.isnan(x) != math.isnan(y):
        x, y = (0.0, y) if math.isnan(x) else (x, 0.0)
    sin, cos = math.sin(angle), math.cos(angle)
    return np.array([cos * x - sin * y, sin * x + cos * y, z])


def _within_limits(setpoint: Setpoint, gains: Gains) -> Setpoint:
    """Shorten a client's velocity to `max_speed`, and its acceleration to what the tilt allows."""
    pace, push = setpoint.velocity, setpoint.acceleration
    speed = math.hypot(*(part for part in pace.tolist() if not math.isnan(part)))
    if speed > gains.max_speed:
        pace = pace * (gains.max_speed / speed)
    north, east, down = push.tolist()
    sideways = GRAVITY * math.tan(math.radians(gains.max_tilt_deg))
    excess = max(math.hypot(north, east) / sideways, abs(down) / _MOST_HEAVE)
    if excess > 1:
        push = push / excess
    return setpoint._replace(velocity=pace, acceleration=push, top_speed=gains.max_speed)


def _eased(setpoint: Setpoint, velocity: Array, gains: Gains) -> Setpoint:
    """Fade the acceleration along the path near `max_speed`, or it would push on beyond it."""
    speed = math.hypot(*velocity.tolist())
    if not speed > 0:
        return setpoint
    along = velocity / speed
    room = min(gains.velocity, gains.vertical_velocity) * max(gains.max_speed - speed, 0.0)
    excess = float(setpoint.acceleration @ along) - room
    if excess <= 0:
        return setpoint
    return setpoint._replace(acceleration=setpoint.acceleration - excess * along)
