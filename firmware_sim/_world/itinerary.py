"""The plant as the firmware's client: it asks to take off, leads the route and asks to land."""

import math
from enum import IntEnum
from typing import NamedTuple

import numpy as np
from pymavlink.dialects.v20 import common as mavlink

from firmware_sim._base.airframes import Motion
from firmware_sim._base.geometry import DT, Array, ticks
from firmware_sim._base.signals import Setpoint
from firmware_sim._scenario import Scenario

_RESEND = ticks(0.1)
# The take-off is over within this many metres of its height, and below this speed.
_NEAR, _SLOW = 0.1, 0.2
# The firmware may stop this far short, to keep clear of a fence.
_SHORT = 0.5
# Such a take-off is over after this long in a hover, and a landing after this long on the ground.
_SETTLED = ticks(1.0)
_PX4_OFFBOARD = 6


class Stage(IntEnum):
    """The parts of a flight, as the log numbers them."""

    TAKEOFF = 0
    ROUTE = 1
    LANDING = 2


class Request(NamedTuple):
    """A COMMAND_LONG."""

    number: int
    parameters: tuple[float, ...]
    attempt: int = 0


_ARM = Request(mavlink.MAV_CMD_COMPONENT_ARM_DISARM, (1, 0, 0, 0, 0, 0, 0))
_OFFBOARD = Request(
    mavlink.MAV_CMD_DO_SET_MODE,
    (mavlink.MAV_MODE_FLAG_CUSTOM_MODE_ENABLED, _PX4_OFFBOARD, 0, 0, 0, 0, 0),
)
_LAND = Request(mavlink.MAV_CMD_NAV_LAND, (0, 0, 0, *[math.nan] * 4))


class Itinerary:
    """A stage ends by what the vehicle does, or when its time is up."""

    def __init__(self, scenario: Scenario) -> None:
        self._scenario, self._mission = scenario, scenario.mission
        self._limits = scenario.takeoff_ticks, scenario.route_ticks, scenario.landing_ticks
        self.over = False
        self.stage = Stage.ROUTE
        # Why the command that is wanted has not been accepted.
        self.refusal: str | None = None
        self._just_refused = False
        self._requests: list[Request] = []
        self._age = self._still = self._wait = 0
        self._spot = self._mission.origin[:3]
        if scenario.takes_off:
            climb = (0, 0, 0, *[math.nan] * 3, self._mission.start[2])
            self._begin(Stage.TAKEOFF, [_ARM, Request(mavlink.MAV_CMD_NAV_TAKEOFF, climb)])

    def guide(self) -> tuple[Setpoint | None, Array]:
        """Return this tick's set-point, if the plant sends one, and the place to be judged by.

        The firmware chooses how fast to take off and land, so there the height is NaN.
        """
        if self.stage != Stage.ROUTE:
            return None, self._spot * (1, 1, np.nan)
        if self._mission.kind == "external":
            return None, np.full(3, np.nan)
        setpoint = self._mission.setpoint(self._age * DT)
        return setpoint, setpoint.position

    def request(self) -> Request | None:
        """Return the command to send on this tick. Each is repeated until it is accepted."""
        if not self._requests or self._wait > 0:
            return None
        request, self._wait = self._requests[0], _RESEND
        self._requests[0] = request._replace(attempt=request.attempt + 1)
        self.refusal = self.refusal or f"{_name(request.number)} was not answered"
        return request

    def acknowledge(self, number: int, result: int) -> None:
        """Take a COMMAND_ACK."""
        if not self._requests or self._requests[0].number != number:
            return
        if result == mavlink.MAV_RESULT_ACCEPTED:
            self._requests, self._wait, self.refusal = self._requests[1:], 0, None
        else:
            self.refusal = f"{_name(number)} was refused with result {result}"
            self._just_refused = True

    def explain(self, text: str) -> None:
        """Take a STATUSTEXT, which gives the reason for a refusal that came just before it."""
        if self.refusal and self._requests and self._just_refused:
            self.refusal = f"{_name(self._requests[0].number)} was refused: {text}"
        self._just_refused = False

    def advance(self, true: Motion, grounded: bool) -> None:
        """Move on by a tick, given how it ended."""
        self._age, self._wait = self._age + 1, self._wait - 1
        timed_out = self._age >= self._limits[self.stage]
        if self.stage == Stage.TAKEOFF:
            short = abs(true.position[2] - self._spot[2])
            hovers = short < _SHORT and math.hypot(*true.velocity) < _SLOW and not grounded
            self._still = self._still + 1 if hovers else 0
            if hovers and (short < _NEAR or self._still >= _SETTLED):
                self._begin(Stage.ROUTE, [] if self._mission.kind == "external" else [_OFFBOARD])
            else:
                self.over = timed_out
        elif self.stage == Stage.LANDING:
            self._still = self._still + 1 if grounded else 0
            self.over = timed_out or self._still >= _SETTLED
        elif timed_out and self._mission.land:
            self._spot = true.position
            self._begin(Stage.LANDING, [_LAND])
        else:
            self.over = timed_out

    def _begin(self, stage: Stage, requests: list[Request]) -> None:
        self.stage, self._requests, self.refusal = stage, requests, None
        self._age = self._still = self._wait = 0


def _name(command: int) -> str:
    return str(mavlink.enums["MAV_CMD"][command].name)
