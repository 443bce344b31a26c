"""A MuJoCo quadrotor that the firmware flies over MAVLink, written from docs/link.md alone.

    firmware-sim firmware hover     # and then, in another terminal:
    python examples/mujoco_quadrotor.py --rate 250 --jitter 30

    firmware-sim firmware parked
    python examples/mujoco_quadrotor.py --parked

It flies to a point and turns, and checks every certified box against its own true state.
"""

import argparse
import json
import math
import socket
import sys
import time
from collections.abc import Iterator
from typing import Any, NamedTuple

import mujoco
import numpy as np
from numpy.typing import NDArray
from pymavlink.dialects.v20 import common as mavlink

Array = NDArray[np.float64]

MASS, MAX_THRUST, MOTOR_LAG, LEGS = 1.3, 11.0, 0.03, 0.12
GOAL, GOAL_YAW = (1.0, -1.0, -2.5), 0.8
# Forward, left and spin of each motor, in an order that the firmware is never told.
ROTORS = [(0.16, 0.16, 1), (-0.16, -0.16, 1), (-0.16, 0.16, -1), (0.16, -0.16, -1)]
# MuJoCo has y to the left and z up, and MAVLink has y to the right and z down.
FLIP = np.array([1.0, -1.0, -1.0])
POSITION_AND_YAW = 0b1001_1111_1000
# Places in the certificate's data.
SIZE, BOUNDS, BETWEEN_TICKS, JITTER = 1, slice(12, 36), 36, 37


def build_model() -> Any:
    parts = motors = ""
    for i, (x, y, spin) in enumerate(ROTORS):
        foot = f"{0.8 * x} {0.8 * y} {0.01 - LEGS}"
        parts += f'<site name="rotor{i}" pos="{x} {y} 0"/>'
        parts += f'<geom type="capsule" size="0.01" fromto="0 0 0 {x} {y} 0"/>'
        parts += f'<geom type="capsule" size="0.01" fromto="{x / 2} {y / 2} 0 {foot}"/>'
        motors += f'<motor site="rotor{i}" gear="0 0 1 0 0 {0.02 * spin}"/>'
    return mujoco.MjModel.from_xml_string(f"""
    <mujoco>
      <option integrator="RK4" density="1.2"/>
      <worldbody>
        <geom type="plane" size="0 0 1" pos="0 0 {-LEGS}"/>
        <body>
          <freejoint/> <site name="imu"/> {parts}
          <inertial pos="0 0 0" mass="{MASS}" diaginertia="0.012 0.012 0.023"/>
        </body>
      </worldbody>
      <actuator>{motors}</actuator>
      <sensor><accelerometer site="imu"/> <gyro site="imu"/> <velocimeter site="imu"/></sensor>
    </mujoco>""")


class Quadrotor:
    """The physics. Its origin is where its centre is when it stands on the floor."""

    def __init__(self, parked: bool) -> None:
        self.model = build_model()
        self.data = mujoco.MjData(self.model)
        self.data.qpos[2] = 0.0 if parked else 2.0
        self.rotors = np.full(4, 0.0 if parked else math.sqrt(MASS * 9.81 / 4 / MAX_THRUST))
        self.command = self.rotors.copy()
        self.advance(0.3 if parked else 1e-6)

    def advance(self, seconds: float) -> None:
        steps = math.ceil(seconds / 0.001)
        self.model.opt.timestep = seconds / steps
        half_decay = math.exp(-seconds / steps / 2 / MOTOR_LAG)
        self.touched = False
        for _ in range(steps):
            gap = (self.rotors - self.command) * half_decay
            self.data.ctrl = MAX_THRUST * (self.command + gap) ** 2
            mujoco.mj_step(self.model, self.data)
            self.rotors = self.command + gap * half_decay
            self.touched |= self.data.ncon > 0
        self.data.ctrl = MAX_THRUST * self.rotors**2
        mujoco.mj_forward(self.model, self.data)

    def sense(self) -> tuple[Array, Array]:
        """Return the certificate's twelve states, and the specific force."""
        force, rates, velocity = self.data.sensordata.reshape(3, 3) * FLIP
        w, x, y, z = self.data.qpos[3:] * (1, *FLIP)
        roll = math.atan2(2 * (w * x + y * z), 1 - 2 * (x * x + y * y))
        pitch = math.asin(min(max(2 * (w * y - x * z), -1), 1))
        yaw = math.atan2(2 * (w * z + x * y), 1 - 2 * (y * y + z * z))
        return np.r_[self.data.qpos[:3] * FLIP, velocity, roll, pitch, yaw, rates], force


class Link:
    """MAVLink 2 in lockstep."""

    def __init__(self, port: int, patience: float) -> None:
        self.udp = socket.socket(type=socket.SOCK_DGRAM)
        self.udp.connect(("127.0.0.1", port))
        self.udp.settimeout(0.05)
        self.mav = mavlink.MAVLink(None, srcSystem=1, srcComponent=mavlink.MAV_COMP_ID_USER1)
        self.accepted: set[int] = set()
        deadline = time.monotonic() + patience
        while True:
            try:
                self.send([self.heartbeat()])
                if self.receive():
                    return
            except ConnectionError:
                time.sleep(0.1)
            if time.monotonic() > deadline:
                sys.exit(f"no firmware answers on port {port}: start `firmware-sim firmware`")

    def heartbeat(self, state: int = mavlink.MAV_STATE_ACTIVE) -> Any:
        kind, autopilot = mavlink.MAV_TYPE_QUADROTOR, mavlink.MAV_AUTOPILOT_INVALID
        return self.mav.heartbeat_encode(kind, autopilot, 0, 0, state)

    def send(self, messages: list[Any]) -> None:
        datagram = b""
        for message in messages:
            datagram += message.pack(self.mav)
            self.mav.seq = (self.mav.seq + 1) % 256
        self.udp.send(datagram)

    def receive(self) -> list[Any]:
        try:
            return self.mav.parse_buffer(self.udp.recv(65535)) or []
        except TimeoutError:
            return []

    def ask(self, stamp: int, messages: list[Any]) -> tuple[Array, list[float]]:
        """Send a sample until it is answered. Return the command and the certificate."""
        self.send(messages)
        certificate = [0.0] * 58
        while True:
            if not (received := self.receive()):
                self.send(messages)
            for message in received:
                kind = message.get_type()
                if kind == "COMMAND_ACK" and message.result == mavlink.MAV_RESULT_ACCEPTED:
                    self.accepted.add(message.command)
                elif kind == "DEBUG_FLOAT_ARRAY" and message.time_usec == stamp:
                    certificate = message.data
                elif kind == "HIL_ACTUATOR_CONTROLS" and message.time_usec == stamp:
                    return np.array(message.controls[:4]), certificate


def sensors(mav: Any, stamp: int, vehicle: Quadrotor, posed: bool, rng: Any) -> list[Any]:
    """One sample, with noise within the firmware's default bounds. HIL_SENSOR goes last."""
    state, force = vehicle.sense()
    state = state + np.repeat([0.004, 0.015, 0.002, 0.004], 3) * rng.uniform(-1, 1, 12)
    force = force + rng.uniform(-0.15, 0.15, 3)
    attitude, unknown = np.empty(4), [math.nan] * 21
    mujoco.mju_euler2Quat(attitude, state[6:9], "XYZ")
    frames = mavlink.MAV_FRAME_LOCAL_NED, mavlink.MAV_FRAME_BODY_FRD
    pose = (*state[:3], attitude, *state[3:6], *state[9:], unknown, unknown)
    return [
        *[mav.odometry_encode(stamp, *frames, *pose)] * posed,
        mav.actuator_output_status_encode(stamp, 0b1111, [*vehicle.rotors, *[0] * 28]),
        mav.hil_sensor_encode(stamp, *force, *state[9:], *[0] * 7, 0b111111),
    ]


def mission(link: Link, vehicle: Quadrotor, parked: bool, result: dict[str, Any]) -> Iterator[Any]:
    """Yield what to send with each sample, as any client could."""
    data, mav = vehicle.data, link.mav

    def command(number: int, *parameters: float, beside: Any = None) -> Iterator[list[Any]]:
        while number not in link.accepted:
            yield [mav.command_long_encode(1, 1, number, 0, *parameters), *(beside or [])]

    def target() -> list[Any]:
        head = int(1000 * data.time), 1, 1, mavlink.MAV_FRAME_LOCAL_NED, POSITION_AND_YAW
        return [mav.set_position_target_local_ned_encode(*head, *GOAL, *[0] * 6, GOAL_YAW, 0)]

    if parked:
        yield from command(mavlink.MAV_CMD_COMPONENT_ARM_DISARM, 1, *[0] * 6)
        yield from command(mavlink.MAV_CMD_NAV_TAKEOFF, 0, 0, 0, *[math.nan] * 3, 2.0)
        while data.qpos[2] < 1.9:
            drift = math.hypot(*data.qpos[:2])
            result["takeoff_drift_m"] = max(result.get("takeoff_drift_m", 0.0), drift)
            yield []
        yield from command(mavlink.MAV_CMD_DO_SET_MODE, 1, 6, *[0] * 5, beside=target())
    began = data.time
    while data.time < began + 5:
        yield target() if parked or data.time > 1 else []
    result["final_error_m"] = math.dist(data.qpos[:3] * FLIP, GOAL)
    if parked:
        yield from command(mavlink.MAV_CMD_NAV_LAND, 0, 0, 0, *[math.nan] * 4)
        while not vehicle.touched:
            result["touchdown_speed_m_s"] = math.hypot(*data.qvel[:3])
            yield []
        while vehicle.command.any():
            yield []


class Box(NamedTuple):
    """Bounds on the state within `window` microseconds of `due`, up to the next tick."""

    due: int
    window: float
    lo: Array
    hi: Array

    def holds(self, state: Array) -> bool:
        turns = np.rint(((self.lo + self.hi)[6:9] / 2 - state[6:9]) / math.tau)
        state = np.r_[state[:6], state[6:9] + math.tau * turns, state[9:]]
        return bool(np.all((self.lo <= state) & (state <= self.hi)))


def fly(link: Link, options: argparse.Namespace) -> dict[str, Any]:
    vehicle, rng = Quadrotor(options.parked), np.random.default_rng(options.seed)
    result: dict[str, Any] = {"completed": False, "ticks_in_flight": 0}
    checked, missed = set(), set()
    t, box, poses = 0.0, None, 0
    for sample, requests in enumerate(mission(link, vehicle, options.parked, result)):
        stamp, state = int(t * 1e6), vehicle.sense()[0]
        if box is not None and abs(stamp - box.due) <= box.window and not vehicle.touched:
            checked.add(box.due)
            missed |= set() if box.holds(state) else {box.due}
        if t > 40 or abs(state[6:8]).max() > 1.4:
            break
        posed = poses <= sample * (options.odometry_rate or options.rate) / options.rate
        poses += posed
        messages = requests + sensors(link.mav, stamp, vehicle, posed, rng)
        command, certificate = link.ask(stamp, messages)
        if np.isfinite(command).all():
            vehicle.command = command
        if not certificate[BETWEEN_TICKS]:
            result["ticks_in_flight"] += not vehicle.touched
            lo, hi = np.reshape(certificate[BOUNDS], (2, 12))
            box = Box(stamp + 10_000, certificate[JITTER], lo, hi) if certificate[SIZE] else None
        then = (sample + 1) / options.rate + 1e-6 * options.jitter * rng.uniform(-1, 1)
        vehicle.advance(then - t)
        t = then
    else:
        result["completed"] = result["final_error_m"] < 0.1
    return result | {"boxes_checked": len(checked), "violations": len(missed)}


def main(arguments: list[str] | None = None) -> dict[str, Any]:
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    add = parser.add_argument
    add("--port", type=int, default=14560, help="the firmware's, on loopback (default: 14560)")
    add("--rate", type=float, default=100, help="of the IMU, 100 to 1000 Hz (default: 100)")
    add("--odometry-rate", type=float, metavar="HZ", help="default: that of the IMU")
    add("--jitter", type=float, default=0, metavar="US", help="of each sample's time, either way")
    add("--parked", action="store_true", help="take off and land")
    add("--seed", type=int, default=0)
    add("--wait", type=float, default=600, metavar="SECONDS", help="for the firmware to start")
    options = parser.parse_args(arguments)
    if not (100 <= options.rate <= 1000 and 0 <= options.jitter < 5e5 / options.rate):
        parser.error("use a --rate of 100 to 1000, and a --jitter under half of its period")
    link = Link(options.port, options.wait)
    with link.udp:
        try:
            result = fly(link, options)
            link.send([link.heartbeat(mavlink.MAV_STATE_POWEROFF)])
        except ConnectionError:
            sys.exit("the firmware has gone")
    print(json.dumps(result, indent=2))
    return result


if __name__ == "__main__":
    outcome = main()
    sys.exit(not outcome["completed"] or outcome["violations"] > 0)
