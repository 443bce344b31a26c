"""Walks the table of states, and turns the state into the pilot's order and set-point."""

import math
from collections import deque

import numpy as np
from pymavlink.dialects.v20 import common as mavlink

from firmware_sim._base.airframes import Motion
from firmware_sim._base.geometry import tilt
from firmware_sim._base.signals import Order, Reading, Setpoint
from firmware_sim._firmware.autopilot.airspace import Airspace
from firmware_sim._firmware.autopilot.mission import LOWEST
from firmware_sim._firmware.autopilot.navigator import CLIMBED, Navigator
from firmware_sim._firmware.autopilot.refusal import Refusal, not_now
from firmware_sim._firmware.autopilot.routes import NOWHERE
from firmware_sim._firmware.autopilot.settings import Settings
from firmware_sim._firmware.autopilot.states import TABLE, WARNINGS, Condition, Mode, Request, State
from firmware_sim._firmware.autopilot.vehicle import Vehicle
from firmware_sim._firmware.config import FirmwareConfig
from firmware_sim._firmware.setpoints import Setpoints

# A take-off must gain this many metres within this many seconds.
_LIFTED, _LIFT_OFF_TIME = 0.15, 10.0
# A slower climb or descent, in m/s, is not a wish to leave the ground or to land.
_CREEP = 0.05
_STEEPEST_PAD = math.radians(30)
# A sensor is healthy if it was of use within this many seconds.
FRESH = 0.25


class Supervisor:
    """Each tick is `steer`, then the pilot's step, then `observe`. Requests come between ticks."""

    def __init__(self, config: FirmwareConfig, setpoints: Setpoints) -> None:
        self._config, self._setpoints = config, setpoints
        self.settings = Settings(config.gains, config.takeoff_height, config.takeoff_height)
        self.airspace, self.vehicle = Airspace(config), Vehicle(config)
        self.navigator = Navigator(self.vehicle, self.settings, self.airspace)
        # Each has a MAV_SEVERITY. They wait here for a client, the newest longest.
        self.notices: deque[tuple[int, str]] = deque(maxlen=16)
        self.restart()

    def restart(self) -> None:
        """Be as at the start. The settings and the stored mission are kept."""
        self.vehicle.restart()
        self.navigator.restart()
        self.state = State.WAIT if self._config.start == "flying" else State.DISARMED
        self.row = TABLE[self.state]
        self._since = 0.0
        self._lifting_since: float | None = None
        self._wish: Setpoint | None = None
        self._told: set[str] = set()

    @property
    def armed(self) -> bool:
        """Whether the motors may turn."""
        return self.row.order is not Order.OFF

    def arming_problem(self) -> str | None:
        """Return what stands in the way of arming, if anything."""
        vehicle = self.vehicle
        if vehicle.motion is None or vehicle.odometry_age > self.settings.odometry_timeout / 2:
            return "no position yet" if vehicle.motion is None else "no odometry"
        if max(vehicle.accelerometer_age, vehicle.gyro_age) > FRESH:
            return "no IMU"
        if self.armed:
            return None
        if vehicle.airborne:
            return "not on the ground"
        if tilt(vehicle.motion.euler) > _STEEPEST_PAD:
            return "tilted by over 30 degrees"
        try:
            self.airspace.require(vehicle.position * (1, 1, math.nan))
        except Refusal as refusal:
            return str(refusal)
        return None

    def request(self, request: Request) -> None:
        """Carry out a request, or raise a `Refusal`. Asking again for what is under way is fine."""
        state = self._vet(request)
        if state is not self.state:
            self._enter(state)

    def take_off(self, down: float) -> None:
        """Take off to a level, which is NaN for the default, or raise a `Refusal`."""
        self._vet(Request.TAKEOFF)
        if down > self.vehicle.ground - LOWEST:
            raise Refusal(f"less than {LOWEST} m above the ground")
        self.airspace.require(np.array([math.nan, math.nan, down]))
        self.request(Request.TAKEOFF)
        self.navigator.climb(down)

    def replan(self) -> None:
        """Act on a change of the mission's items, or of the current one."""
        if self.row.mode is Mode.MISSION:
            self._enter(self.state if self.navigator.mission.items else self._held())

    def steer(self, dt: float) -> tuple[Order, Setpoint]:
        """Make the change of state that is due, and return what the pilot is to do."""
        vehicle = self.vehicle
        self._wish = self._setpoints.advance(
            vehicle.position, vehicle.velocity, vehicle.yaw, self.settings.gains, dt
        )
        for condition, state in self.row.conditions.items():
            if self._holds(condition):
                before = self.state
                self._enter(state, stop=condition is not Condition.ARRIVED)
                if condition in WARNINGS and before is not State.FOLLOW:
                    now = self.row.mode.name.lower() if self.armed else "disarmed"
                    self.warn(f"Failsafe, {WARNINGS[condition]}: {now}")
                break
        setpoint = self._aim(dt)
        return self.row.order, setpoint

    def observe(self, reading: Reading, motion: Motion | None, airborne: bool) -> None:
        """Take in what the pilot made of the tick."""
        vehicle, navigator = self.vehicle, self.navigator
        position, velocity, yaw = vehicle.position, vehicle.velocity, vehicle.yaw
        vehicle.update(reading, motion, airborne, self.armed)
        if motion is None:
            return
        if math.isnan(yaw):
            navigator.home[:2] = vehicle.position[:2]
            navigator.anchor = NOWHERE._replace(position=vehicle.position, yaw=vehicle.yaw)
        elif reading.relocated:
            jump = vehicle.position - position - reading.period * velocity
            navigator.shift(jump, vehicle.yaw - yaw)
            self._setpoints.shift(jump)
            vehicle.ground += jump[2] if vehicle.airborne else 0.0
            if self.state in (State.MISSION, State.RETURN) and not navigator.arrived:
                self._enter(self.state)
        # At once, so that a client that is told of the touchdown may disarm.
        if not vehicle.airborne and (landed := self.row.conditions.get(Condition.ON_GROUND)):
            self._enter(landed)
        if not self.armed and not vehicle.airborne:
            navigator.home = vehicle.position
        if self._lifting_since is not None and vehicle.height > _LIFTED:
            self._lifting_since = None

    def warn(self, text: str) -> None:
        """Tell the clients."""
        self.notices.append((mavlink.MAV_SEVERITY_WARNING, text))

    def warn_once(self, text: str) -> None:
        """Tell the clients, unless they have been told in this state."""
        if text not in self._told:
            self._told.add(text)
            self.warn(text)

    def _held(self) -> State:
        return self.row.requests[Request.HOLD]

    def _vet(self, request: Request) -> State:
        """Return the state that a request leads to, if it can be granted."""
        state = self.row.requests.get(request)
        if state is None:
            raise not_now(self._why_not(request))
        if state is self.state:
            return state
        row = TABLE[state]
        if row.order is not Order.OFF and not self.armed and (problem := self.arming_problem()):
            raise not_now(problem)
        if row.order is not Order.OFF and self.vehicle.motion is None:
            raise not_now("no position yet")
        if row.mode is Mode.OFFBOARD and self._holds(Condition.SILENT):
            raise not_now("send set-points first")
        if row.mode is Mode.MISSION:
            self._vet_mission()
        return state

    def _vet_mission(self) -> None:
        """Home may have moved since the upload. In the air there is time for one item a tick."""
        items = self.navigator.mission.items
        if not items:
            raise not_now("upload a mission first")
        try:
            for number, item in enumerate(() if self.vehicle.airborne else items):
                self.navigator.check(number, item)
        except Refusal as refusal:
            raise Refusal(str(refusal)) from None

    def _why_not(self, request: Request) -> str:
        if not self.armed:
            return "arm first"
        if request is Request.DISARM:
            return "in the air; land, or force it"
        if self.state is State.BLIND_LAND:
            return "no odometry"
        return "on the ground" if self.row.order is Order.IDLE else "already in the air"

    def _enter(self, state: State, stop: bool = True) -> None:
        navigator, row = self.navigator, TABLE[state]
        if row.order is not Order.FLY:
            self._lifting_since = None
        elif not self.vehicle.airborne:
            self._lifting_since = self.vehicle.clock
        if row.mode is Mode.OFFBOARD and self.row.mode is not Mode.OFFBOARD:
            self._setpoints.engage()
        self.state, self.row, self._since = state, row, self.vehicle.clock
        self._told.clear()
        if stop and self.vehicle.motion is not None:
            navigator.stop()
        if state is State.MISSION:
            navigator.start_mission()
        elif state is State.RETURN:
            navigator.start_return()

    def _holds(self, condition: Condition) -> bool:
        vehicle, settings = self.vehicle, self.settings
        match condition:
            case Condition.SILENT:
                return self._setpoints.age > settings.offboard_timeout
            case Condition.SPOKEN_TO:
                return self._setpoints.age <= settings.offboard_timeout
            case Condition.BLIND:
                return vehicle.odometry_age > settings.odometry_timeout
            case Condition.SIGHTED:
                return vehicle.odometry_age < FRESH
            case Condition.STUCK:
                since = self._lifting_since
                return since is not None and vehicle.clock - since > _LIFT_OFF_TIME
            case Condition.LED_UP:
                return self._is_led(+1, LOWEST)
            case Condition.LED_DOWN:
                low = self._setpoints.outside and vehicle.height < 2 * LOWEST
                return low and self._is_led(-1, LOWEST / 2)
            case Condition.ARRIVED if self.state is State.TAKEOFF:
                return abs(vehicle.position[2] - self.navigator.anchor.position[2]) < CLIMBED
            case Condition.ARRIVED:
                return self.navigator.arrived
            case Condition.ON_GROUND:
                return not vehicle.airborne
            case Condition.SETTLED:
                return 0 < settings.disarm_after_landing <= vehicle.clock - self._since
            case Condition.UNUSED:
                return 0 < settings.disarm_if_unused <= vehicle.clock - self._since

    def _is_led(self, up: int, height: float) -> bool:
        """Tell whether the set-point lies beyond a height, or else moves that way."""
        if self._wish is None:
            return False
        wanted = self.vehicle.ground - self._wish.position[2]
        if math.isnan(wanted):
            return bool(-up * self._wish.velocity[2] > _CREEP)
        return bool(up * (wanted - height) > 0)

    def _aim(self, dt: float) -> Setpoint:
        mode, navigator = self.row.mode, self.navigator
        if self._wish is not None and (mode is Mode.OFFBOARD or self.state is State.WAIT):
            return self._follow(self._wish) if self.row.order >= Order.FLY else NOWHERE
        if self._setpoints.outside and self._setpoints.age <= dt and self.state is State.HOLD:
            self.warn_once("Set-points are followed only in offboard mode")
        if self.row.order < Order.FLY:
            return NOWHERE
        if self.state not in (State.MISSION, State.RETURN):
            return navigator.anchor
        try:
            setpoint, then = navigator.advance(dt)
        except Refusal as refusal:  # Home or the origin has moved since the upload.
            self.warn(f"Item {navigator.mission.current}: {refusal}")
            setpoint, then = navigator.anchor, Request.HOLD
        if then is not None:
            self._enter(self.row.requests[then], stop=False)
        return setpoint

    def _follow(self, wish: Setpoint) -> Setpoint:
        if self._lifting_since is not None:
            # Straight up, until the vehicle is clear of the ground.
            level = np.fmin(wish.position[2], self.vehicle.ground - 2 * LOWEST)
            anchor = self.navigator.anchor
            return anchor._replace(position=np.array([*anchor.position[:2], level]))
        if not self._setpoints.outside:
            return wish
        if self._config.fence is not None and self.airspace.beyond_fence(wish.position):
            self.warn_once("The set-point is outside the fence")
        lowest = self.vehicle.ground - LOWEST
        lowest = math.inf if math.isnan(lowest) else lowest
        return self.airspace.confine(wish, self.vehicle.position, lowest)
