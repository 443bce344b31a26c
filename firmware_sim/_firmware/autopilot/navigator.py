"""Where to go in the states that need no client: holding, the mission and the way home."""

import math
from contextlib import suppress

import numpy as np
from pymavlink.dialects.v20 import common as mavlink

from firmware_sim._base.geometry import Array
from firmware_sim._base.signals import Setpoint
from firmware_sim._firmware.autopilot.airspace import Airspace
from firmware_sim._firmware.autopilot.globe import Origin
from firmware_sim._firmware.autopilot.mission import LOWEST, Item, Mission, Step, interpret
from firmware_sim._firmware.autopilot.refusal import Refusal
from firmware_sim._firmware.autopilot.routes import NOWHERE, Leg, stay
from firmware_sim._firmware.autopilot.settings import Settings
from firmware_sim._firmware.autopilot.states import Request
from firmware_sim._firmware.autopilot.vehicle import Vehicle

# A climb is over this near to its height, in metres.
CLIMBED = 0.1
# However slow the route, a vehicle that is pushed off it may return at this many m/s.
_RECOVERY = 1.0


class Navigator:
    """Holds an anchor, and moves it along a route."""

    def __init__(self, vehicle: Vehicle, settings: Settings, airspace: Airspace) -> None:
        self._vehicle, self._settings, self._airspace = vehicle, settings, airspace
        self.origin, self.mission = Origin(), Mission()
        # The mission's items that were reached, until someone reports them.
        self.reached: list[int] = []
        self._leg: Leg | None = None
        self._speed: float | None = None
        self.restart()

    def restart(self) -> None:
        """Forget where the vehicle has been. The mission is kept, and starts from its top."""
        self.home = np.array([math.nan, math.nan, 0.0])
        self.anchor = NOWHERE
        self.mission.current, self.mission.started = 0, False
        self._plan([], on_mission=False)

    @property
    def arrived(self) -> bool:
        """Whether the route is over."""
        more = self._steps or (self._on_mission and not self.mission.finished)
        return self._leg is None and not more

    def check(self, number: int, item: Item) -> None:
        """Raise a `Refusal` that names an item, if it cannot be flown."""
        try:
            self._interpret(item)
        except Refusal as refusal:
            raise Refusal(f"item {number}: {refusal}", refusal.code) from None

    def stop(self) -> None:
        """Anchor where the vehicle can come to rest without turning back, clear of the ground."""
        vehicle = self._vehicle
        place = vehicle.position + vehicle.velocity / max(self._settings.gains.position, 1.0)
        place[2] = np.fmin(place[2], vehicle.ground - LOWEST)
        self.anchor = stay(place, vehicle.yaw)

    def climb(self, down: float) -> None:
        """Anchor straight above the vehicle, at a level that is NaN for the take-off height."""
        vehicle = self._vehicle
        down = vehicle.ground - self._settings.takeoff_height if math.isnan(down) else down
        goal = self._airspace.nearest(np.array([*vehicle.position[:2], down]))
        self.anchor = stay(goal, vehicle.yaw)

    def shift(self, jump: Array, turn: float) -> None:
        """Keep the anchor and home at their true places, when the odometry jumps."""
        self.home = self.home + jump
        self.anchor = stay(self.anchor.position + jump, self.anchor.yaw + turn)

    def start_mission(self) -> None:
        """Fly on from the current item. From the ground, climb first."""
        mission, steps = self.mission, []
        if mission.finished:
            mission.current = 0
        mission.started = True
        if self._vehicle.height < LOWEST:
            item, level = mission.items[mission.current], math.nan
            if item.command == mavlink.MAV_CMD_NAV_TAKEOFF:
                with suppress(Refusal):  # It is refused again, aloud, when its turn comes.
                    level = self._interpret(item).goal[2]
            self.climb(level)
            steps.append(Step(self.anchor.position))
        self._plan(steps, on_mission=True)

    def start_return(self) -> None:
        """Climb to the return height if below it, and fly to above home."""
        level = min(self.home[2] - self._settings.return_height, self.anchor.position[2])
        goals = [math.nan, math.nan, level], [*self.home[:2], level]
        self._plan([Step(np.array(goal)) for goal in goals], on_mission=False)

    def advance(self, dt: float) -> tuple[Setpoint, Request | None]:
        """Move along the route. Return the set-point, and what an item that ends now asks for."""
        if self.arrived:
            return self.anchor, None
        leg, settings, position = (
            self._leg or self._next_leg(),
            self._settings,
            self._vehicle.position,
        )
        speed = min(self._speed or settings.cruise_speed, settings.gains.max_speed)
        setpoint = leg.advance(position, speed, settings.cruise_acceleration, dt)
        step = self._step
        radius = settings.acceptance_radius if math.isnan(step.radius) else step.radius
        if self._waited or leg.is_over(position, radius):
            self._waited += dt
        if self._waited <= step.dwell:
            top_speed = min(max(speed, _RECOVERY), settings.gains.max_speed)
            return setpoint._replace(top_speed=top_speed), None
        self._leg = None
        if self._is_item:
            self.reached.append(self.mission.current)
            self.mission.current += 1
        return setpoint, step.then

    def _plan(self, steps: list[Step], on_mission: bool) -> None:
        self._steps, self._on_mission = steps, on_mission
        self._leg = None

    def _next_leg(self) -> Leg:
        self._is_item, self._waited = not self._steps, 0.0
        mission = self.mission
        step = (
            self._steps.pop(0) if self._steps else self._interpret(mission.items[mission.current])
        )
        start = self.anchor.position
        goal = np.where(np.isnan(step.goal) | (self._airspace.moves == 0), start, step.goal)
        goal = self._airspace.nearest(goal)
        self._speed = mission.speed() if self._on_mission else None
        self.anchor = stay(goal, self.anchor.yaw if math.isnan(step.yaw) else step.yaw)
        self._step, self._leg = step, Leg(start, goal, self.anchor.yaw)
        return self._leg

    def _interpret(self, item: Item) -> Step:
        return interpret(item, self.origin, self.home, self._airspace)
