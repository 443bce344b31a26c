"""The messages that describe the vehicle to a client, and how often each is streamed."""

import math
from collections.abc import Callable

from pymavlink.dialects.v20 import common as mavlink

from datatanumba import __version__
from firmware_sim._base.geometry import quaternion, wrap
from firmware_sim._base.signals import Order
from firmware_sim._firmware.autopilot.states import Mode, State
from firmware_sim._firmware.autopilot.supervisor import FRESH, Supervisor
from firmware_sim._link.messages import vehicle_type
from firmware_sim._link.packets import Message

_TEXT = 50
_UNKNOWN = 65535
# MISSION_STATE, which old versions of pymavlink do not name.
_NO_MISSION, _NOT_STARTED, _ACTIVE, _PAUSED, _COMPLETE = range(1, 6)


def heartbeat(supervisor: Supervisor, leaving: bool = False) -> Message:
    """The armed bit and the mode. Clients read PX4's modes only from an autopilot of that kind."""
    main, sub = supervisor.row.mode.value
    flags = (
        mavlink.MAV_MODE_FLAG_CUSTOM_MODE_ENABLED
        | mavlink.MAV_MODE_FLAG_HIL_ENABLED
        | mavlink.MAV_MODE_FLAG_AUTO_ENABLED
        | mavlink.MAV_MODE_FLAG_GUIDED_ENABLED
        | mavlink.MAV_MODE_FLAG_STABILIZE_ENABLED
    )
    status = mavlink.MAV_STATE_STANDBY
    if supervisor.armed:
        flags |= mavlink.MAV_MODE_FLAG_SAFETY_ARMED
        blind = supervisor.state is State.BLIND_LAND
        status = mavlink.MAV_STATE_CRITICAL if blind else mavlink.MAV_STATE_ACTIVE
    return mavlink.MAVLink_heartbeat_message(
        vehicle_type(supervisor.vehicle.airframe),
        mavlink.MAV_AUTOPILOT_PX4,
        flags,
        main << 16 | sub << 24,
        mavlink.MAV_STATE_POWEROFF if leaving else status,
        3,
    )


def status_text(severity: int, text: str, number: int) -> list[Message]:
    """A text, in chunks that share `number` if it is long. A chunk that is not full ends it."""
    data = text.encode("ascii", "replace")
    if len(data) <= _TEXT:
        return [mavlink.MAVLink_statustext_message(severity, data)]
    chunks = [data[at : at + _TEXT] for at in range(0, len(data) + 1, _TEXT)][:256]
    return [
        mavlink.MAVLink_statustext_message(severity, chunk, number % _UNKNOWN + 1, index)
        for index, chunk in enumerate(chunks)
    ]


def _is_located(supervisor: Supervisor) -> bool:
    vehicle = supervisor.vehicle
    return vehicle.motion is not None and (
        vehicle.odometry_age <= supervisor.settings.odometry_timeout
    )


def _milliseconds(supervisor: Supervisor) -> int:
    return round(1e3 * supervisor.vehicle.clock) % 2**32


def _whole(value: float, bits: int) -> int:
    limit = 2 ** (bits - 1) - 1
    return round(min(max(value, -limit), limit))


def _on_globe(supervisor: Supervisor, north: float, east: float, down: float) -> list[int]:
    origin = supervisor.navigator.origin
    latitude, longitude = origin.to_global(north, east)
    return [
        round(1e7 * latitude),
        round(1e7 * longitude),
        _whole(1e3 * (origin.altitude - down), 32),
    ]


def _system_status(supervisor: Supervisor) -> Message:
    vehicle, located = supervisor.vehicle, _is_located(supervisor)
    # The odometry gives what a compass and a GPS would.
    health = {
        mavlink.MAV_SYS_STATUS_SENSOR_3D_GYRO: vehicle.gyro_age <= FRESH,
        mavlink.MAV_SYS_STATUS_SENSOR_3D_ACCEL: vehicle.accelerometer_age <= FRESH,
        mavlink.MAV_SYS_STATUS_SENSOR_3D_MAG: located,
        mavlink.MAV_SYS_STATUS_SENSOR_GPS: located,
        mavlink.MAV_SYS_STATUS_PREARM_CHECK: supervisor.arming_problem() is None,
    }
    present, healthy = sum(health), sum(bit for bit, good in health.items() if good)
    return mavlink.MAVLink_sys_status_message(
        present, present, healthy, 0, _UNKNOWN, -1, -1, 0, 0, 0, 0, 0, 0
    )


def _landed_state(supervisor: Supervisor) -> Message:
    state = mavlink.MAV_LANDED_STATE_IN_AIR
    if not supervisor.vehicle.airborne:
        state = mavlink.MAV_LANDED_STATE_ON_GROUND
    elif supervisor.state is State.TAKEOFF:
        state = mavlink.MAV_LANDED_STATE_TAKEOFF
    elif supervisor.row.order is Order.LAND:
        state = mavlink.MAV_LANDED_STATE_LANDING
    return mavlink.MAVLink_extended_sys_state_message(mavlink.MAV_VTOL_STATE_UNDEFINED, state)


def _attitude(supervisor: Supervisor) -> Message | None:
    if (motion := supervisor.vehicle.motion) is None:
        return None
    angles = map(wrap, motion.euler.tolist())
    return mavlink.MAVLink_attitude_message(
        _milliseconds(supervisor), *angles, *motion.rates.tolist()
    )


def _local_position(supervisor: Supervisor) -> Message | None:
    if (vehicle := supervisor.vehicle).motion is None:
        return None
    return mavlink.MAVLink_local_position_ned_message(
        _milliseconds(supervisor), *vehicle.position.tolist(), *vehicle.velocity.tolist()
    )


def _global_position(supervisor: Supervisor) -> Message | None:
    if (vehicle := supervisor.vehicle).motion is None:
        return None
    return mavlink.MAVLink_global_position_int_message(
        _milliseconds(supervisor),
        *_on_globe(supervisor, *vehicle.position.tolist()),
        _whole(1e3 * float(supervisor.navigator.home[2] - vehicle.position[2]), 32),
        *(_whole(100 * part, 16) for part in vehicle.velocity.tolist()),
        round(100 * math.degrees(vehicle.yaw)) % 36000,
    )


def _home(supervisor: Supervisor) -> Message | None:
    if supervisor.vehicle.motion is None:
        return None
    home = supervisor.navigator.home.tolist()
    level = quaternion((0.0, 0.0, 0.0)).tolist()
    return mavlink.MAVLink_home_position_message(
        *_on_globe(supervisor, *home), *home, level, 0, 0, 0, 1000 * _milliseconds(supervisor)
    )


def _origin(supervisor: Supervisor) -> Message:
    return mavlink.MAVLink_gps_global_origin_message(*_on_globe(supervisor, 0.0, 0.0, 0.0))


def _progress(supervisor: Supervisor) -> Message:
    mission, active = supervisor.navigator.mission, supervisor.state is State.MISSION
    total, state = len(mission.items), _NOT_STARTED
    if mission.finished:
        state = _COMPLETE if total else _NO_MISSION
    elif mission.started:
        state = _ACTIVE if active else _PAUSED
    current = max(min(mission.current, total - 1), 0)
    in_mode = 1 if supervisor.row.mode is Mode.MISSION else 2
    return mavlink.MAVLink_mission_current_message(current, total or _UNKNOWN, state, in_mode)


def _version(supervisor: Supervisor) -> Message:
    abilities = (
        mavlink.MAV_PROTOCOL_CAPABILITY_MISSION_FLOAT
        | mavlink.MAV_PROTOCOL_CAPABILITY_PARAM_FLOAT
        | mavlink.MAV_PROTOCOL_CAPABILITY_MISSION_INT
        | mavlink.MAV_PROTOCOL_CAPABILITY_COMMAND_INT
        | mavlink.MAV_PROTOCOL_CAPABILITY_SET_POSITION_TARGET_LOCAL_NED
        | mavlink.MAV_PROTOCOL_CAPABILITY_MAVLINK2
    )
    major, minor, patch = map(int, __version__.split(".")[:3])
    version, blank = major << 24 | minor << 16 | patch << 8, [0] * 8
    return mavlink.MAVLink_autopilot_version_message(
        abilities, version, 0, 0, 0, blank, blank, blank, 0, 0, 0
    )


# By message number: what makes it, which gives None until there is a position, and the ticks
# between two in the stream, or 0 if it is only sent on request.
MESSAGES: dict[int, tuple[Callable[[Supervisor], Message | None], int]] = {
    mavlink.MAVLINK_MSG_ID_HEARTBEAT: (heartbeat, 100),
    mavlink.MAVLINK_MSG_ID_SYS_STATUS: (_system_status, 50),
    mavlink.MAVLINK_MSG_ID_EXTENDED_SYS_STATE: (_landed_state, 20),
    mavlink.MAVLINK_MSG_ID_ATTITUDE: (_attitude, 2),
    mavlink.MAVLINK_MSG_ID_LOCAL_POSITION_NED: (_local_position, 2),
    mavlink.MAVLINK_MSG_ID_GLOBAL_POSITION_INT: (_global_position, 10),
    mavlink.MAVLINK_MSG_ID_HOME_POSITION: (_home, 100),
    mavlink.MAVLINK_MSG_ID_MISSION_CURRENT: (_progress, 100),
    mavlink.MAVLINK_MSG_ID_GPS_GLOBAL_ORIGIN: (_origin, 0),
    mavlink.MAVLINK_MSG_ID_AUTOPILOT_VERSION: (_version, 0),
}


def describe(supervisor: Supervisor, *numbers: int) -> list[Message]:
    """Return those of the numbered messages that have something to say."""
    messages = (MESSAGES[number][0](supervisor) for number in numbers)
    return [message for message in messages if message is not None]
