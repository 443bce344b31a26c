"""The standard MAVLink messages that carry each signal, in their own frames and units."""

import math
from collections.abc import Sequence

import numpy as np
from pymavlink.dialects.v20 import common as mavlink

from firmware_sim._base.airframes import PLANAR, Airframe, Motion
from firmware_sim._base.geometry import Array, quaternion, wrap
from firmware_sim._base.signals import Answer, Decision, Reading, Rejected, Setpoint
from firmware_sim._link.packets import FIRMWARE_COMPONENT, SYSTEM, Message

REPORT_NAME = "DTN_CERT"
_REPORT_VERSION = 1
_REPORT_HEAD = 12
_REPORT_SIZE = 58
# What follows the largest box. A zero in any of these says nothing, as the first release's did.
_BETWEEN, _JITTER, _SAFE_FOR, _TUBE = 36, 37, 38, slice(39, 45)
_LANDING, _INSTRUCTIONS = 45, 46

_ACCELEROMETER_BITS, _GYRO_BITS = 0b000111, 0b111000
# The bits of `type_mask` for position, velocity, acceleration, yaw and yaw rate, in order.
_MASK_BITS = [1 << bit for bit in (0, 1, 2, 3, 4, 5, 6, 7, 8, 10, 11)]
# HIL_ACTUATOR_CONTROLS_FLAGS_LOCKSTEP, which pymavlink names only from 2.4.50 on.
_LOCKSTEP = 1
_UNKNOWN_COVARIANCE = [math.nan] + [0.0] * 20
# No vehicle reports a value this large, and arithmetic on smaller ones cannot overflow.
_ABSURD = 1e9


def vehicle_type(airframe: Airframe) -> int:
    """Return the MAV_TYPE that stands for an airframe."""
    return mavlink.MAV_TYPE_GENERIC if airframe is PLANAR else mavlink.MAV_TYPE_QUADROTOR


def heartbeat(airframe: Airframe, firmware: bool, leaving: bool = False) -> Message:
    """Say that this side is running, or that it is shutting down."""
    return mavlink.MAVLink_heartbeat_message(
        vehicle_type(airframe),
        mavlink.MAV_AUTOPILOT_GENERIC if firmware else mavlink.MAV_AUTOPILOT_INVALID,
        mavlink.MAV_MODE_FLAG_HIL_ENABLED | mavlink.MAV_MODE_FLAG_SAFETY_ARMED,
        0,
        mavlink.MAV_STATE_POWEROFF if leaving else mavlink.MAV_STATE_ACTIVE,
        3,
    )


def is_leaving(message: Message) -> bool:
    """Tell whether a heartbeat announces a shutdown."""
    return message.system_status == mavlink.MAV_STATE_POWEROFF


def hil_sensor(time_us: int, motion: Motion, updated: bool) -> Message:
    """The accelerometer and the gyro. It is also the firmware's clock."""
    values = [*motion.force.tolist(), *motion.rates.tolist()] if updated else [0.0] * 6
    fields = _ACCELEROMETER_BITS | _GYRO_BITS if updated else 0
    return mavlink.MAVLink_hil_sensor_message(time_us, *values, *[0.0] * 7, fields, 0)


def velocity_frame(airframe: Airframe) -> int:
    """Return the `child_frame_id` of an airframe's odometry."""
    return mavlink.MAV_FRAME_BODY_FRD if airframe.body_velocity else mavlink.MAV_FRAME_LOCAL_NED


def odometry(time_us: int, motion: Motion, airframe: Airframe) -> Message:
    """Position, attitude and velocity."""
    return mavlink.MAVLink_odometry_message(
        time_us,
        mavlink.MAV_FRAME_LOCAL_NED,
        velocity_frame(airframe),
        *motion.position.tolist(),
        quaternion(motion.euler.tolist()).tolist(),
        *motion.velocity.tolist(),
        *motion.rates.tolist(),
        _UNKNOWN_COVARIANCE,
        _UNKNOWN_COVARIANCE,
        0,
        mavlink.MAV_ESTIMATOR_TYPE_MOCAP,
        0,
    )


def rotor_speeds(time_us: int, motion: Motion) -> Message:
    """The measured rotor speeds, as shares of the top speed."""
    speeds = motion.rotors.tolist()
    return mavlink.MAVLink_actuator_output_status_message(
        time_us, (1 << len(speeds)) - 1, speeds + [0.0] * (32 - len(speeds))
    )


def has_imu(message: Message) -> bool:
    """Tell whether a HIL_SENSOR brings any accelerometer or gyro value."""
    return bool(message.fields_updated & (_ACCELEROMETER_BITS | _GYRO_BITS))


def is_usable(pose: Message) -> bool:
    """Tell whether an ODOMETRY reports no failure, and has an attitude."""
    return pose.quality >= 0 and 0.9 < math.hypot(*pose.q) < 1.1


def read_sensors(
    imu: Message | None, pose: Message | None, rotors: Message | None, motors: int
) -> Reading:
    """Join one tick's sensor messages. What is absent, not updated or absurd becomes NaN."""
    values = np.full(16 + motors, np.nan)
    if imu is not None and imu.fields_updated & _ACCELEROMETER_BITS == _ACCELEROMETER_BITS:
        values[:3] = imu.xacc, imu.yacc, imu.zacc
    if imu is not None and imu.fields_updated & _GYRO_BITS == _GYRO_BITS:
        values[3:6] = imu.xgyro, imu.ygyro, imu.zgyro
    if pose is not None and is_usable(pose):
        values[6:16] = pose.x, pose.y, pose.z, pose.vx, pose.vy, pose.vz, *pose.q
    if rotors is not None and ~rotors.active & ((1 << motors) - 1) == 0:
        values[16:] = [s if -0.1 < s < 1.1 else math.nan for s in rotors.actuator[:motors]]
    values[np.abs(values) > _ABSURD] = np.nan
    return Reading(values[:3], values[3:6], values[6:9], values[9:12], values[12:16], values[16:])


def position_target(time_us: int, setpoint: Setpoint) -> Message:
    """A set-point. Its NaN parts are masked out."""
    values = [*np.concatenate(setpoint[:3]).tolist(), wrap(setpoint.yaw), setpoint.yaw_rate]
    mask = sum(bit for bit, value in zip(_MASK_BITS, values, strict=True) if math.isnan(value))
    return mavlink.MAVLink_set_position_target_local_ned_message(
        time_us // 1000,
        SYSTEM,
        FIRMWARE_COMPONENT,
        mavlink.MAV_FRAME_LOCAL_NED,
        mask,
        *[0.0 if math.isnan(value) else value for value in values],
    )


def command(number: int, parameters: Sequence[float], attempt: int) -> Message:
    """A COMMAND_LONG for the firmware. `attempt` counts from 0."""
    return mavlink.MAVLink_command_long_message(
        SYSTEM, FIRMWARE_COMPONENT, number, min(attempt, 255), *parameters
    )


def actuator_controls(
    time_us: int, controls: Array, armed: bool = True, lockstep: bool = True
) -> Message:
    """The rotor speed commands, stamped with the time of the reading that they answer."""
    return mavlink.MAVLink_hil_actuator_controls_message(
        time_us,
        controls.tolist() + [0.0] * (16 - len(controls)),
        mavlink.MAV_MODE_FLAG_HIL_ENABLED | armed * mavlink.MAV_MODE_FLAG_SAFETY_ARMED,
        lockstep * _LOCKSTEP,
    )


def _outward(bound: Array, direction: float) -> list[float]:
    """Round to float32, one step further out than the nearest, so that a box only grows."""
    return np.nextafter(bound.astype(np.float32), np.float32(direction)).tolist()


def report(
    answer: Answer, between: bool = False, jitter: float = 0.0, landing: bool = False
) -> Message:
    """The certificate and the firmware's bookkeeping.

    `between` marks an answer between two ticks, and `jitter` is the seconds that a box allows.
    While `landing`, the fence has no floor.
    """
    decision = answer.decision
    box = []
    if decision.box is not None:
        box = _outward(decision.box[0], -math.inf) + _outward(decision.box[1], math.inf)
    data = [
        decision.status,
        len(box) // 2,
        decision.model_changes,
        decision.step_us,
        answer.previous_tick_us,
        *answer.rejected,
        *answer.target.tolist(),
        *box,
    ]
    data += [0.0] * (_REPORT_SIZE - len(data))
    data[_BETWEEN], data[_JITTER] = float(between), math.floor(1e6 * jitter + 1e-6)
    data[_LANDING] = float(landing)
    if decision.instructions > 0:
        data[_INSTRUCTIONS] = decision.instructions
    if decision.tube is not None and decision.safe_for > 0:
        data[_SAFE_FOR] = decision.safe_for
        data[_TUBE] = _outward(decision.tube[0], -math.inf) + _outward(decision.tube[1], math.inf)
    return mavlink.MAVLink_debug_float_array_message(
        answer.time_us, REPORT_NAME.encode(), _REPORT_VERSION, data
    )


def is_report(message: Message) -> bool:
    """Tell whether a DEBUG_FLOAT_ARRAY is a well-formed report."""
    counts = message.data[:3] + message.data[5:9]
    named = message.name == REPORT_NAME and message.array_id == _REPORT_VERSION
    return named and all(0 <= count < _ABSURD for count in counts)


def is_landing(certificate: Message) -> bool:
    """Tell whether a report announces a landing."""
    return certificate.data[_LANDING] == 1


def read_answer(controls: Message, certificate: Message | None, airframe: Airframe) -> Answer:
    """Join a command with its report. Another firmware may send none."""
    commands = np.array(controls.controls[: len(airframe.inputs)])
    if certificate is None or certificate.time_usec != controls.time_usec:
        decision = Decision(commands, step_us=math.nan)
        return Answer(controls.time_usec, decision, np.full(3, np.nan), math.nan, Rejected())
    status, size, changes, step_us, tick_us, *rest = certificate.data[:_REPORT_HEAD]
    n, box = len(airframe.states), None
    if size == n:
        bounds = np.array(certificate.data[_REPORT_HEAD : _REPORT_HEAD + 2 * n])
        box = bounds[:n], bounds[n:]
    decision = Decision(commands, int(status), box, int(changes), step_us)
    if 0 < (instructions := certificate.data[_INSTRUCTIONS]) < _ABSURD:
        decision = decision._replace(instructions=instructions)
    if 0 < (safe_for := certificate.data[_SAFE_FOR]) < _ABSURD:
        tube = np.array(certificate.data[_TUBE])
        decision = decision._replace(safe_for=round(safe_for, 6), tube=(tube[:3], tube[3:]))
    rejected = Rejected(*map(int, rest[:4]))
    return Answer(controls.time_usec, decision, np.array(rest[4:]), tick_us, rejected)
