"""The certified controller as a pilot. Its QP chooses every motor command."""

import logging
import math
import time
from typing import Any

import numpy as np

import datatanumba as dn
from firmware_sim._base.airframes import AIRFRAMES, PLANAR, Motion
from firmware_sim._base.geometry import DT, GRAVITY, Array
from firmware_sim._base.signals import Decision, Setpoint
from firmware_sim._firmware import models
from firmware_sim._firmware.config import FirmwareConfig
from firmware_sim._firmware.guidance import Guidance
from firmware_sim._firmware.response import Response

# Weights on squared errors of acceleration. Saturation gives up yaw first and tilt last.
_WEIGHTS = {"w": 1.0, "p": 0.05, "q": 0.05, "r": 0.02, "vx": 1.0, "vy": 1.0, "omega": 0.05}
# The weight that ties a command to its motor's present value, where the model says little.
_INPUT_WEIGHT = 0.5
# A diagnosis is passed on once the controller has gone this many ticks without a certificate.
_PATIENCE, _MOST_DIAGNOSES = 25, 3

_log = logging.getLogger(__name__)


class LearningPilot:
    """Hands the outer loop's wishes to `dn.Controller` as a one-step cost."""

    def __init__(self, config: FirmwareConfig, seed: int) -> None:
        self._config = config
        self._airframe = airframe = AIRFRAMES[config.airframe]
        self._model = models.model(config)
        self._guidance = Guidance(config.gains, airframe)
        self._rng = np.random.default_rng([seed, 3])
        # The shares of a step in its command that a motor has made by the end of a tick, and on
        # average over it.
        lag = config.motor_time_constant / DT
        reached = 1 - math.exp(-1 / lag) if airframe.lagged else 1.0
        self._mean_share = 1 - lag * reached if airframe.lagged else 1.0
        self._end_weight = self._mean_share / reached
        # Asking for the whole change within one tick would make a lagged motor ring.
        self._approach = 1 - math.exp(-config.gains.acceleration * DT)

        n = len(airframe.states)
        # How the thrust per unit mass and the three angular accelerations enter the derivative.
        self._effect = np.zeros((n, 4))
        self._effect[airframe.index(airframe.rates), 1 + np.flatnonzero(airframe.turns)] = 1.0
        self._velocities = airframe.index(airframe.velocities)
        self._unknown = np.full(n, np.nan)
        self._last_known: Array | None = None
        self._ticks = self._model_changes = self._uncertified = 0
        self._diagnoses: set[str] = set()
        self.expected = np.array([GRAVITY, 0.0, 0.0, 0.0])

        # Constructing a controller compiles it. Do that now, before a plant is waiting.
        self._trim = airframe.full_input * sum(config.throttle) / 2
        self._cost = self._flight_cost()
        self._sent: Array | None = None  # The command of the last box, while that is still open.
        self.controller = self.make_controller()
        self._response = Response(np.zeros(len(airframe.inputs)), self._end_weight)

    def make_controller(self, capacity: int | None = None, **overrides: Any) -> dn.Controller:
        """Return a new controller with an empty memory."""
        options: dict[str, Any] = {
            "trim": self._trim,
            "probe": self._config.probe * self._trim,
            "differenced": list(self._airframe.rates),
            "horizon": self._config.horizon,
        }
        inclusion = dn.Inclusion(self._model, capacity=capacity or self._config.capacity)
        return dn.Controller(inclusion, self._cost, DT, **(options | overrides))

    def arm(self, motion: Motion, setpoint: Setpoint) -> None:
        """Start from an empty memory. Without a set trim, take the speed the rotors now have."""
        config, airframe = self._config, self._airframe
        lo, hi = config.throttle
        share = float(np.mean(motion.rotors**2)) if config.trim is None else config.trim
        margin = 0.05 * (hi - lo)
        self._trim = airframe.full_input * min(max(share, lo + margin), hi - margin)
        if config.cost == "paper":
            self._cost = dn.Cost.tracking(self._model, _paper_targets(setpoint))
        self.controller, self._sent = self.make_controller(), None
        self._response = Response(airframe.input_of(motion.rotors), self._end_weight)

    def _flight_cost(self) -> dn.Cost:
        airframe = self._airframe
        scale = (DT * self._mean_share) ** -2
        weights = {name: scale * _WEIGHTS[name] for name in airframe.states if name in _WEIGHTS}
        weights |= dict.fromkeys(airframe.inputs, _INPUT_WEIGHT / airframe.full_input**2)
        return dn.Cost.tracking(self._model, dict.fromkeys(weights, 0.0), weights)

    def skip(self) -> None:
        """Tell the controller that a tick has passed unseen."""
        self._response.interrupt()
        self.controller.step(self._unknown, None)
        self._sent = None

    def step(self, motion: Motion, measured: bool, setpoint: Setpoint) -> Decision:
        """Learn from the tick if it was measured, and command the motors either way."""
        airframe, controller = self._airframe, self.controller
        x, xdot = airframe.state(motion), airframe.derivative(motion)
        acting = airframe.input_of(motion.rotors)
        if measured:
            self._response.observe(motion, acting)
        else:
            self._response.interrupt()
        if self._config.cost == "flight":
            controller.set_target(x + DT * self._wanted_slope(motion, xdot, setpoint), acting)

        slope = xdot if measured else self._unknown
        started = time.perf_counter_ns()
        # Saying what was sent rules out a hidden override as the excuse for a missed box.
        command = controller.step(x, slope, u=acting, applied=self._sent)
        step_us = (time.perf_counter_ns() - started) / 1e3

        status = int(controller.status)
        self._model_changes += bool(status & dn.Status.MODEL_CHANGED.value)
        self._ticks += 1
        box = self._sent = None
        if self._ticks <= self._config.opening_samples:
            command, status = self._opening_command(), status | dn.Status.LEARNING.value
        elif measured and controller.certified:
            enclosure = controller.next_state
            box, self._sent = (enclosure.lo, enclosure.hi), command
        if measured:
            self._explain(certified=box is not None)
        else:
            # A dead-reckoned state has no error bound. The NaN derivative kept it out of the
            # memory, and this keeps the next tick from being differenced against it.
            self.skip()
        return Decision(airframe.rotors_of(command), status, box, self._model_changes, step_us)

    def _explain(self, certified: bool) -> None:
        """Say why certificates have stopped, such as bounds that do not fit the vehicle."""
        self._uncertified = 0 if certified else self._uncertified + 1
        if self._uncertified == _PATIENCE and len(self._diagnoses) < _MOST_DIAGNOSES:
            diagnosis = self.controller.diagnosis
            if diagnosis and diagnosis not in self._diagnoses:
                self._diagnoses.add(diagnosis)
                _log.warning("not certified: %s See [firmware] in the scenario.", diagnosis)

    def _opening_command(self) -> Array:
        """Random inputs: around the trim, or from nothing up to a throttle for each motor."""
        config, limits = self._config, self._model.input_limits
        draws = self._rng.random(len(self._airframe.inputs))
        if config.opening_throttle is None:
            command = self._trim * (1 + config.probe * (2 * draws - 1))
        else:
            command = self._airframe.full_input * draws * config.opening_throttle
        return np.clip(command, limits.lo, limits.hi)

    def _wanted_slope(self, motion: Motion, xdot: Array, setpoint: Setpoint) -> Array:
        """The mean derivative to ask for: what holding the motors would give, plus a change."""
        f, G = self.controller.estimate
        acting = self._airframe.input_of(motion.rotors)
        holding = f + G @ acting
        if self._airframe is PLANAR:
            phi = motion.euler[1]
            self._effect[self._velocities, 0] = -math.sin(phi), math.cos(phi)
        else:
            self._effect[self._velocities[2], 0] = -1.0
            # The estimate is a tick old, and gravity and the rotation terms have moved on.
            known = xdot[self._velocities] - motion.force
            if self._last_known is not None:
                holding[self._velocities] += known - self._last_known
            self._last_known = known
        present = self._response.under(acting, self._effect.T @ G)
        change = (
            self._end_weight * self._approach * (self._guidance.wanted(motion, setpoint) - present)
        )
        self.expected = present + change
        return holding + self._effect @ change


def _paper_targets(setpoint: Setpoint) -> dict[str, float]:
    """The states that a set-point names, for the paper's plain squared error."""
    north, _, down = setpoint.position.tolist()
    targets = {"px": north, "py": -down}
    if math.isnan(north):
        targets["vx"] = float(setpoint.velocity[0])
    return {name: value for name, value in targets.items() if not math.isnan(value)}
