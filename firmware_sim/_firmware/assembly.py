"""From a configuration to the controller and the state that the flight code runs on."""

import math
from dataclasses import asdict
from typing import Any

import numpy as np

import datatanumba as dn
from datatanumba._compiler.workspace import Workspace
from firmware_sim._base.airframes import AIRFRAMES, PLANAR
from firmware_sim._base.geometry import DT
from firmware_sim._firmware import fence, models
from firmware_sim._firmware.config import FirmwareConfig, Gains
from firmware_sim._flight.settings import ADVISING, DIRECT, GUIDED
from firmware_sim._flight.state import Flight

# The rounding of a MAVLink float near 1.
_FLOAT32 = 2.0**-23
_ENVELOPE_SHARE = 0.85
_PLANAR_TILT_GAIN = 400.0


def make_controller(
    config: FirmwareConfig,
    inclusion: dn.Inclusion | None = None,
    cost: dn.Cost | None = None,
    **overrides: Any,
) -> dn.Controller:
    """Return the controller. By default its memory is empty, and each tick sets its cost."""
    if inclusion is None:
        inclusion = dn.Inclusion(models.model(config), capacity=config.capacity)
    model = inclusion.model
    options: dict[str, Any] = {
        "probe": 0.0,
        "differenced": list(AIRFRAMES[config.airframe].rates),
        "horizon": config.horizon,
        "delay": config.delay,
        "jitter": config.jitter,
    }
    cost = cost or dn.Cost.tracking(model, dict.fromkeys(model.inputs, 0.0))
    return dn.Controller(inclusion, cost, DT, **(options | fence.options(config) | overrides))


def make_state(config: FirmwareConfig, controller: dn.Controller) -> Workspace:
    """Return the flight code's state before its first reading."""
    state = Workspace(Flight, controller._control.build)
    airframe, noise, bounds = AIRFRAMES[config.airframe], config.noise, config.bounds
    whole, part = divmod(round(config.delay / DT, 9), 1)
    lags = config.lag_range if airframe.lagged else (0.0, 0.0)
    pilot = DIRECT if config.cost == "paper" else GUIDED
    lo, hi = np.array(config.fence.corners if config.fence else [[-math.inf] * 3, [math.inf] * 3])
    margin = np.minimum(fence.MARGIN, (hi - lo) / 2)
    has_floor = math.isfinite(hi[2])
    settings = {
        "pilot": ADVISING if config.controller == "geometric" else pilot,
        "planar": airframe is PLANAR,
        "motors": len(airframe.inputs),
        "full_input": airframe.full_input,
        "dt": DT,
        "parked": config.start == "parked",
        "clearance": config.clearance + 2 * noise.scale * noise.position,
        "lowest": config.throttle[0],
        "highest": config.throttle[1],
        "trim": math.nan if config.trim is None else config.trim,
        "probe": config.probe,
        "opening_samples": config.opening_samples,
        "opening_throttle": config.opening_throttle or [math.nan] * 4,
        "shortest_lag": lags[0],
        "longest_lag": lags[1],
        "whole_delay": whole,
        "part_delay": part,
        "jitter": config.jitter,
        "skew": models.SKEW if config.jitter else 0.0,
        "rates_alone": _rates_stand_alone(controller.inclusion.model, airframe.rates),
        "force_noise": noise.scale * noise.accelerometer,
        "rate_noise": noise.scale * noise.gyro,
        "speed_noise": noise.scale * noise.velocity,
        "rotor_noise": noise.scale * noise.rotor_speed + _FLOAT32,
        "tilt_gain": _PLANAR_TILT_GAIN if airframe is PLANAR else bounds.roll_pitch.gain,
        "yaw_gain": bounds.yaw.gain,
        "speed": math.inf if airframe is PLANAR else _ENVELOPE_SHARE * bounds.speed,
        "climb": math.inf if airframe is PLANAR else _ENVELOPE_SHARE * bounds.vertical_speed,
        "fence_lo": lo + margin,
        "fence_hi": hi - margin,
        "floor_row": 0 if has_floor else -1,
    }
    for name, value in settings.items():
        state[f"settings.{name}"] = value
    for name, value in gain_values(config.gains).items():
        state[f"gains.{name}"] = value
    return state


def _rates_stand_alone(model: dn.Model, rates: tuple[str, ...]) -> bool:
    """Say whether the rows of the rates can be learned without knowing any other state."""
    rows = {model.states.index(name) for name in rates}
    read = {p for _, p, k in model._tape.slopes if k in rows}
    for (_, k), entry in model._entries.items():
        read |= set(entry.free.states) if k in rows and entry.free is not None else set()
    return read <= rows


def gain_values(gains: Gains) -> dict[str, float]:
    """Return the gains by the names of the flight code's record."""
    values = asdict(gains)
    values["max_slope"] = math.tan(math.radians(values.pop("max_tilt_deg")))
    return values
