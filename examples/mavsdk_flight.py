"""Arm, take off, fly offboard, fly a mission and land, with MAVSDK. The script is plain PX4 fare.

pip install mavsdk
firmware-sim fly parked --realtime --ground-station 14540
python examples/mavsdk_flight.py
"""

import math
import sys
import time

from mavsdk import ComponentType, Configuration, Mavsdk
from mavsdk.plugins.action import Action
from mavsdk.plugins.mission import Mission, MissionItem, MissionPlan
from mavsdk.plugins.offboard import Offboard, PositionNedYaw
from mavsdk.plugins.telemetry import FlightMode, Telemetry

METRES_PER_DEGREE = 111_195


def wait_until(what, condition, patience=60):
    deadline = time.monotonic() + patience
    while not condition():
        if time.monotonic() > deadline:
            sys.exit(f"gave up waiting for: {what}")
        time.sleep(0.05)
    print(what, flush=True)


def fly(drone):
    action, telemetry = Action(drone), Telemetry(drone)
    offboard, mission = Offboard(drone), Mission(drone)

    def is_at(*goal):
        here = telemetry.position_velocity_ned().position
        return math.dist((here.north_m, here.east_m, here.down_m), goal) < 0.2

    wait_until("ready", telemetry.health_all_ok)
    home = telemetry.position()
    action.set_takeoff_altitude(1.5)
    action.arm()
    action.takeoff()
    wait_until("took off", lambda: is_at(0, 0, -1.5))

    offboard.set_position_ned(PositionNedYaw(0, 2, -1.5, 45))
    offboard.start()
    wait_until("flew offboard", lambda: is_at(0, 2, -1.5))
    offboard.stop()

    def waypoint(north, height):
        latitude = home.latitude_deg + north / METRES_PER_DEGREE
        return MissionItem(latitude, home.longitude_deg, height, speed_m_s=1.5)

    mission.upload_mission(MissionPlan([waypoint(1, 2.0), waypoint(0, 1.0)]))
    mission.start_mission()
    wait_until("began the mission", lambda: telemetry.flight_mode() == FlightMode.MISSION)
    wait_until("flew the mission", mission.is_mission_finished)

    action.land()
    wait_until("landed", lambda: not telemetry.in_air())
    wait_until("disarmed", lambda: not telemetry.armed())


if __name__ == "__main__":
    with Mavsdk(Configuration.create_with_component_type(ComponentType.GROUND_STATION)) as sdk:
        sdk.add_any_connection(sys.argv[1] if sys.argv[1:] else "udpin://127.0.0.1:14540")
        # The firmware's first start compiles it.
        fly(sdk.first_autopilot(timeout_s=600) or sys.exit("no autopilot was heard"))
