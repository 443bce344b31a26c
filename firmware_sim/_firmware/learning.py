"""The compiled flight code as a pilot. The controller's QP chooses every motor command."""

import logging
import math
import time
from dataclasses import replace

import numpy as np

import datatanumba as dn
from datatanumba._compiler.gate import gate
from firmware_sim._base.airframes import AIRFRAMES, Motion
from firmware_sim._base.geometry import DT, Array
from firmware_sim._base.signals import Decision, Order, Reading, Setpoint
from firmware_sim._firmware.assembly import gain_values, make_controller, make_state
from firmware_sim._firmware.config import FirmwareConfig, Gains
from firmware_sim._flight import layout
from firmware_sim._flight.tick import fly

# A diagnosis is passed on once the controller has gone this many ticks without a certificate.
_PATIENCE, _MOST_DIAGNOSES = 25, 3
_TROUBLES = {
    layout.TOO_HEAVY: "no lift-off: the vehicle is too heavy, or is held down.",
    layout.NO_ROTOR_SPEEDS: (
        "not certified: the rotor speeds have stopped, or are not from the instant of the IMU "
        "values. Send them so, or not at all."
    ),
}
_BAD_MEASUREMENT = int(dn.Status.BAD_MEASUREMENT)

_log = logging.getLogger(__name__)


class LearningPilot:
    """Lays each tick out in arrays, and calls the flight code once."""

    def __init__(self, config: FirmwareConfig, seed: int) -> None:
        self._config, self._seed = config, seed
        self._airframe = AIRFRAMES[config.airframe]
        self.reading = np.full(layout.READING.length, np.nan)
        self.orders = np.full(layout.ORDERS.length, np.nan)
        self.result = np.full(layout.RESULT.length, np.nan)
        self._news: list[str] = []
        # This compiles. Do it now, before a plant is waiting.
        self.restart()

    @property
    def motion(self) -> Motion | None:
        """The last tick's motion, measured or dead-reckoned; `None` until a reading is whole."""
        if math.isnan(self.result[layout.CONTROLS]):
            return None
        v = self.result[layout.MOTION : layout.MOTION + 15 + len(self._airframe.inputs)].copy()
        return Motion(v[:3], v[3:6], v[6:9], v[9:12], v[12:15], v[15:])

    def restart(self) -> None:
        """Be as at the start, with nothing learned."""
        self._rng = np.random.default_rng([self._seed, 3])
        self._trouble = layout.FINE
        self._diagnoses: set[str] = set()
        self.result[:] = np.nan
        self._load()

    def allow_jitter(self, seconds: float) -> None:
        """From now on, certify for periods that are off by up to `seconds`.

        A firmware that was built for an exact clock stays so, since the other build would have to
        be compiled in flight. It learns nothing from an irregular period.
        """
        seconds = min(seconds, DT / 2)
        if self._config.jitter and seconds > self._config.jitter:
            self._config = replace(self._config, jitter=seconds)
            self._rebuild()
            self.state["settings.jitter"] = seconds

    def tune(self, gains: Gains) -> None:
        """Fly with other gains."""
        self._config = replace(self._config, gains=gains)
        self._set_gains(gain_values(gains))

    def news(self) -> list[str]:
        """Return the diagnoses that are new since the last call."""
        news, self._news = self._news, []
        return news

    def step(self, reading: Reading, order: Order, setpoint: Setpoint) -> Decision:
        """Decide a tick."""
        motors, result = len(self._airframe.inputs), self.result
        np.concatenate(reading[:6], out=self.reading[: layout.ROTORS + motors])
        self.reading[layout.PERIOD :] = reading[6:]
        self.orders[layout.ORDER] = order
        np.concatenate(setpoint[:3], out=self.orders[layout.GOAL : layout.HEADING])
        self.orders[layout.HEADING : layout.DRAWS] = setpoint[3:]
        if self._config.opening_samples:
            self.orders[layout.DRAWS : layout.DRAWS + motors] = self._rng.random(motors)
        if self._config.cost == "paper" and self.motion is None:
            self._take_the_papers_cost(reading.rotors, setpoint)

        status, step_us = self._run()
        self._explain(status)
        n, box, tube = len(self._airframe.states), None, None
        if result[layout.CERTIFIED]:
            box = result[layout.LO : layout.LO + n].copy(), result[layout.HI : layout.HI + n].copy()
        if safe_for := result.item(layout.SAFE_FOR):
            corners = result[layout.TUBE : layout.TUBE + 6].copy()
            tube = corners[:3], corners[3:]
        controls = result[layout.CONTROLS : layout.CONTROLS + motors].copy()
        changes, airborne = int(result[layout.CHANGES]), bool(result[layout.AIRBORNE])
        return Decision(controls, status, box, changes, step_us, airborne, safe_for, tube)

    def _load(self) -> None:
        self._use(make_controller(self._config))
        self.state = make_state(self._config, self.controller)

    def _set_gains(self, values: dict[str, float]) -> None:
        for name, value in values.items():
            self.state[f"gains.{name}"] = value

    def _run(self) -> tuple[int, float]:
        """Make the compiled call, and return its status and its microseconds."""
        started = time.perf_counter_ns()
        status = self._fly(*self._handle, self.state.buffer, self.reading, self.orders, self.result)
        return status, (time.perf_counter_ns() - started) / 1e3

    def _use(self, controller: dn.Controller) -> None:
        self.controller, self._handle = controller, (controller._memory_buffer, controller._buffer)
        self._fly = gate(fly, controller._control.build)

    def _rebuild(self, cost: dn.Cost | None = None) -> None:
        """Put a new controller on the same memory."""
        options = {}
        if self._config.cost == "paper":
            trim = self._airframe.full_input * self._trim
            cost, options = (
                cost or self.controller.cost,
                {"trim": trim, "probe": self._config.probe * trim},
            )
        self._use(make_controller(self._config, self.controller.inclusion, cost, **options))
        self.state["exchange.linked"] = False

    def _take_the_papers_cost(self, rotors: Array, setpoint: Setpoint) -> None:
        """Track the states that the first set-point names, and probe around the first speeds."""
        lo, hi = self._config.throttle
        share = self._config.trim or float(np.nan_to_num(np.mean(rotors**2), nan=(lo + hi) / 2))
        self._trim = min(max(share, lo + 0.05 * (hi - lo)), hi - 0.05 * (hi - lo))
        north, _, down = setpoint.position.tolist()
        targets = {"px": north, "py": -down}
        if math.isnan(north):
            targets["vx"] = float(setpoint.velocity[0])
        named = {name: value for name, value in targets.items() if not math.isnan(value)}
        self._rebuild(dn.Cost.tracking(self.controller.inclusion.model, named))

    def _explain(self, status: int) -> None:
        """Say why certificates have stopped, such as bounds that do not fit the vehicle."""
        before, self._trouble = self._trouble, int(self.result[layout.TROUBLE])
        if self._trouble != before and self._trouble in _TROUBLES:
            self._tell(_TROUBLES[self._trouble])
        is_due = self.result[layout.UNPROVEN] == _PATIENCE and not status & _BAD_MEASUREMENT
        if not is_due or len(self._diagnoses) >= _MOST_DIAGNOSES:
            return
        if self._trouble == layout.WRONG_LAG:
            diagnosis: str | None = (
                "The rotors do not follow their commands as motor_time_constant and delay say. "
                f"Their time constant seems to be {self.result[layout.LAG]:.2g} s; a range will do."
            )
        elif self._trouble == layout.LATE:
            diagnosis = "The commands keep acting later than delay says."
        else:
            diagnosis = self._diagnosis()
        if diagnosis and diagnosis not in self._diagnoses:
            self._diagnoses.add(diagnosis)
            self._tell(f"not certified: {diagnosis} See [firmware] in the scenario.")

    def _diagnosis(self) -> str | None:
        return self.controller.diagnosis

    def _tell(self, words: str) -> None:
        self._news.append(words)
        _log.warning("%s", words)
