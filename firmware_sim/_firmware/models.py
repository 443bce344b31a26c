"""The side information that the firmware gives the controller."""

import math
from typing import Any

import datatanumba as dn
from firmware_sim._base.airframes import AIRFRAMES, PLANAR, QUADROTOR
from firmware_sim._base.geometry import GRAVITY
from firmware_sim._base.schema import Table
from firmware_sim._firmware.config import FirmwareConfig, RowBounds

# A MAVLink float is rounded by at most half of this, relative to its size.
_FLOAT32 = 2.0**-23
# The error of an Euler angle read from a float32 quaternion, up to the largest allowed tilt.
_ANGLE_ROUNDING = 16 * _FLOAT32
# Where jitter is allowed, the odometry may be stamped this many seconds from the IMU.
SKEW = 1e-4
# Within that time the state may just leave the envelope, and so move a little faster.
_BEYOND_ENVELOPE = 1.05

# Rigid-body kinematics, gravity and the rotation terms. The last two take the body to be flat
# (Izz = Ixx + Iyy, Ixx = Iyy); what a real body adds to them is part of the unknown drift.
_DOWNWARD = "(v*sin(roll) + w*cos(roll))"
_FORWARD = f"(u*cos(pitch) + {_DOWNWARD}*sin(pitch))"
_RIGHTWARD = "(v*cos(roll) - w*sin(roll))"
_TURN = "(q*sin(roll) + r*cos(roll))"
_KNOWN = {
    "north": f"{_FORWARD}*cos(yaw) - {_RIGHTWARD}*sin(yaw)",
    "east": f"{_FORWARD}*sin(yaw) + {_RIGHTWARD}*cos(yaw)",
    "down": f"{_DOWNWARD}*cos(pitch) - u*sin(pitch)",
    "u": "r*v - q*w - g*sin(pitch)",
    "v": "p*w - r*u + g*sin(roll)*cos(pitch)",
    "w": "q*u - p*v + g*cos(roll)*cos(pitch)",
    "roll": f"p + {_TURN}*tan(pitch)",
    "pitch": "q*cos(roll) - r*sin(roll)",
    "yaw": f"{_TURN}/cos(pitch)",
    "p": "-q*r",
    "q": "p*r",
}
_COUPLING = {"p": "q*r", "q": "p*r", "r": "p*q"}

# The planar envelope and loose bounds: the paper gives Lipschitz bounds alone.
_PLANAR_DOMAIN = {"vx": 60.0, "vy": 60.0, "omega": 60.0}
_PLANAR_FORCE_GAIN, _PLANAR_TORQUE_GAIN = 0.9, 20.0
_PLANAR_DRIFT, _PLANAR_TORQUE_DRIFT = 30.0, 60.0


def model(config: FirmwareConfig) -> dn.Model:
    """Return the model for a configuration."""
    airframe = AIRFRAMES[config.airframe]
    table = _planar(config) if airframe is PLANAR else _quadrotor(config)
    limits = [airframe.full_input * share for share in config.throttle]
    speed_error = config.noise.scale * config.noise.rotor_speed + _FLOAT32
    input_error = speed_error * (2 * math.sqrt(config.throttle[1]) + speed_error)
    table["noise"]["input"] = dict.fromkeys(airframe.inputs, airframe.full_input * input_error)
    table |= {"states": list(airframe.states), "inputs": dict.fromkeys(airframe.inputs, limits)}
    if airframe.lagged and limits[0] > 0:
        # The bounds say nothing of a rotor that is still spinning up to its lowest throttle.
        room = 3 * airframe.full_input * input_error
        table["domain"] |= dict.fromkeys(airframe.inputs, (limits[0] - room, limits[1] + room))
    return dn.Model.from_dict(table)


def _skew(config: FirmwareConfig) -> float:
    return SKEW * _BEYOND_ENVELOPE if config.jitter > 0 else 0.0


def _fastest_odometry(config: FirmwareConfig) -> dict[str, float]:
    """Bound the rate of each state that the 3D odometry measures, inside the envelope."""
    bounds, turn = config.bounds, math.hypot(config.bounds.rate, config.bounds.yaw_rate)
    speed = math.hypot(bounds.speed, bounds.speed, bounds.vertical_speed)
    sideways = bounds.yaw_rate * bounds.speed + bounds.rate * bounds.vertical_speed

    def force(row: RowBounds) -> float:
        return GRAVITY + row.drift + 4 * row.gain * config.throttle[1] + row.disturbance

    return {
        **dict.fromkeys(("north", "east", "down"), speed),
        **dict.fromkeys(("u", "v"), sideways + force(bounds.lateral)),
        "w": 2 * bounds.rate * bounds.speed + force(bounds.vertical),
        "roll": bounds.rate + turn * math.tan(bounds.tilt),
        "pitch": turn,
        "yaw": turn / math.cos(bounds.tilt),
    }


def _unknown(lipschitz: float, depends_on: tuple[str, ...], lo: float, hi: float) -> Table:
    return {"lipschitz": lipschitz, "depends_on": list(depends_on), "bounds": [lo, hi]}


def has_linear_drag(config: FirmwareConfig) -> bool:
    """Say whether the model takes the drift to be linear drag and gyroscopic coupling.

    A fence needs that. Gains that vary with the state tell of aerodynamics that it would not cover.
    """
    bounds = config.bounds
    rows = bounds.lateral, bounds.vertical, bounds.roll_pitch, bounds.yaw
    stated = config.fence is not None and config.fence.linear_drag
    return stated and not any(row.gain_lipschitz for row in rows)


def _drag(name: str, config: FirmwareConfig) -> Table:
    """Return a row's terms, each with all the coefficients that its Lipschitz bound allows."""
    bounds = config.bounds
    row = {"w": bounds.vertical, "p": bounds.roll_pitch, "q": bounds.roll_pitch, "r": bounds.yaw}
    steepest = row.get(name, bounds.lateral).drift_lipschitz
    terms = {name: [-steepest, 0.0]}
    if name in _COUPLING:
        most = steepest / math.hypot(bounds.rate, bounds.rate if name == "r" else bounds.yaw_rate)
        terms[_COUPLING[name]] = [-most, most]
    return {"terms": terms}


def _quadrotor(config: FirmwareConfig) -> Table:
    bounds, noise, frame = config.bounds, config.noise, QUADROTOR
    reach = dict.fromkeys(("north", "east", "down"), bounds.distance)
    reach |= {"u": bounds.speed, "v": bounds.speed, "w": bounds.vertical_speed}
    reach |= {"roll": bounds.tilt, "pitch": bounds.tilt}
    reach |= {"p": bounds.rate, "q": bounds.rate, "r": bounds.yaw_rate}
    sensors = [noise.position] * 3 + [noise.velocity] * 3 + [noise.attitude] * 3 + [noise.gyro] * 3
    state_noise = {
        name: noise.scale * error
        + (_ANGLE_ROUNDING if name in frame.angles else _FLOAT32 * reach[name])
        for name, error in zip(frame.states, sensors, strict=True)
    }
    for name, rate in _fastest_odometry(config).items():
        state_noise[name] += _skew(config) * rate
    # Each row's bounds, and the states that its drift and its gains depend on.
    rows: dict[str, tuple[RowBounds, tuple[str, ...], tuple[str, ...]]] = {
        "u": (bounds.lateral, frame.velocities, ("u",)),
        "v": (bounds.lateral, frame.velocities, ("v",)),
        "w": (bounds.vertical, frame.velocities, ("w",)),
        "p": (bounds.roll_pitch, frame.rates, ("w", "p", "q")),
        "q": (bounds.roll_pitch, frame.rates, ("w", "p", "q")),
        "r": (bounds.yaw, frame.rates, ("u", "v", "r")),
    }
    f: Table = {name: {"known": text} for name, text in _KNOWN.items()}
    G: Table = {}
    derivative_noise = dict.fromkeys(frame.states[:9], 1e-9)
    disturbance = {}
    for name, (row, drift_on, gain_on) in rows.items():
        drift = _unknown(row.drift_lipschitz, drift_on, -row.drift, row.drift)
        f[name] = f.get(name, {}) | (_drag(name, config) if has_linear_drag(config) else drift)
        if row.gain > 0:
            # Thrust points up the body axis. No other sign is known, so neither is the rotor order.
            entry = _unknown(row.gain_lipschitz, gain_on, -row.gain, 0 if name == "w" else row.gain)
            G[name] = dict.fromkeys(frame.inputs, entry)
        disturbance[name] = row.disturbance + 4 * row.gain * 2 * _FLOAT32
        if name in frame.velocities:
            # The firmware adds the known part at the measured state to the accelerometer. That is
            # the derivative at the measured state, but for how the unknown part differs there.
            slip = row.drift_lipschitz * math.hypot(*(state_noise[s] for s in drift_on))
            slip += 4 * row.gain_lipschitz * math.hypot(*(state_noise[s] for s in gain_on))
            rounding = _FLOAT32 * (row.drift + 4 * row.gain + row.disturbance)
            derivative_noise[name] = noise.scale * noise.accelerometer + slip + rounding
    lag = {"time_constant": config.motor_time_constant, "squared": True}
    return {
        "constants": {"g": GRAVITY},
        "f": f,
        "G": G,
        "domain": {name: [-size, size] for name, size in reach.items()},
        "noise": {"state": state_noise, "derivative": derivative_noise},
        "disturbance": disturbance,
        "lag": dict.fromkeys(frame.inputs, lag),
    }


def _state_planar_form(f: Table, G: Table, disturbance: dict[str, float], wind: float) -> None:
    """A fence needs more than Lipschitz bounds: linear drag, and thrust along the body's axis."""
    gain = _PLANAR_FORCE_GAIN
    for name, thrust in (("vx", {"sin(phi)": [-gain, 0.0]}), ("vy", {"cos(phi)": [0.0, gain]})):
        drag = f[name]["lipschitz"]
        f[name] = {"known": -GRAVITY if name == "vy" else 0.0, "terms": {name: [-drag, 0.0]}}
        G[name] = {motor: {"terms": thrust} for motor in PLANAR.inputs}
        disturbance[name] += drag * wind
    f["omega"] = {"terms": {"omega": [-f["omega"]["lipschitz"], 0.0]}}
    torque = {"1": [-_PLANAR_TORQUE_GAIN, _PLANAR_TORQUE_GAIN]}
    G["omega"] = {motor: {"terms": torque} for motor in PLANAR.inputs}


def _planar(config: FirmwareConfig) -> Table:
    """The paper's side information, with noise bounds and an envelope added."""
    noise = config.noise
    reach = dict.fromkeys(("px", "py"), config.bounds.distance) | _PLANAR_DOMAIN
    sensors = [noise.position, noise.velocity] * 2 + [noise.attitude, noise.gyro]
    state_noise = {
        name: noise.scale * error + (_ANGLE_ROUNDING if name == "phi" else _FLOAT32 * reach[name])
        for name, error in zip(PLANAR.states, sensors, strict=True)
    }
    push = _PLANAR_DRIFT + 2 * PLANAR.full_input * _PLANAR_FORCE_GAIN
    fastest = {"px": reach["vx"], "py": reach["vy"], "phi": reach["omega"], "vx": push, "vy": push}
    for name, rate in fastest.items():
        state_noise[name] += _skew(config) * rate
    # The accelerometer is turned into the world frame by a noisy angle.
    largest_force = 2 * PLANAR.full_input * _PLANAR_FORCE_GAIN + 0.3 * _PLANAR_DOMAIN["vx"]
    force_noise = math.sqrt(2) * noise.scale * noise.accelerometer
    force_noise += largest_force * (state_noise["phi"] + _FLOAT32)
    f: dict[str, Any] = {"px": {"known": "vx"}, "py": {"known": "vy"}, "phi": {"known": "omega"}}
    G, disturbance = {}, {}
    for name, drift_lipschitz, drift, gain_lipschitz, gain in (
        ("vx", 0.3, _PLANAR_DRIFT, 0.9, _PLANAR_FORCE_GAIN),
        ("vy", 0.3, _PLANAR_DRIFT, 0.9, _PLANAR_FORCE_GAIN),
        ("omega", 0.9, _PLANAR_TORQUE_DRIFT, 0.01, _PLANAR_TORQUE_GAIN),
    ):
        f[name] = _unknown(drift_lipschitz, ("vx", "vy", "omega"), -drift, drift)
        G[name] = dict.fromkeys(PLANAR.inputs, _unknown(gain_lipschitz, ("phi",), -gain, gain))
        disturbance[name] = 2 * gain * PLANAR.full_input * _FLOAT32  # the command's rounding
    if config.fence is not None and config.fence.linear_drag:
        _state_planar_form(f, G, disturbance, config.fence.wind)
    derivative_noise = {"px": state_noise["vx"], "py": state_noise["vy"]}
    derivative_noise |= {"phi": state_noise["omega"], "vx": force_noise, "vy": force_noise}
    return {
        "f": f,
        "G": G,
        "domain": {name: [-size, size] for name, size in reach.items()},
        "noise": {"state": state_noise, "derivative": derivative_noise},
        "disturbance": disturbance,
    }
