"""Fly the wide campaign's vehicles with RAPTOR, a learned policy, beside the learning firmware.

RAPTOR is by Jonas Eschmann and others (MIT licence): pip install foundation-policy. It is told the
rotor order, and gets the same sensors, missions and faults. Both start in the air.
"""

import argparse
import math
import sys
from pathlib import Path
from typing import Any

import joblib
import numpy as np

sys.path.insert(0, str(Path(__file__).resolve().parents[1]))

from firmware_sim import _scenario
from firmware_sim._base.geometry import Array, rotation
from firmware_sim._base.signals import Decision, Order, Reading, Setpoint
from firmware_sim._campaign.draws import Campaign
from firmware_sim._firmware.boot import boot
from firmware_sim._firmware.config import FirmwareConfig
from firmware_sim._firmware.learning import LearningPilot
from firmware_sim._firmware.node import Firmware
from firmware_sim._report.summary import summarise
from firmware_sim._runs.flight import fly_in_process
from firmware_sim._scenario.vehicles import QuadrotorVehicle
from firmware_sim._world.world import World

# RAPTOR's axes are forward, left and up, and its motors go clockwise from the front right.
_FLIP = np.array([1.0, -1.0, -1.0])
_MOTOR_OF_PLACE = {2: 0, 3: 1, 4: 2, 1: 3}
_FARTHEST = 0.5  # It was trained near its goal.


class RaptorPilot(LearningPilot):
    """Our navigation, with its dead reckoning, and RAPTOR's commands."""

    def __init__(self, rotor_order: tuple[int, ...], lag: float) -> None:
        from foundation_policy import Raptor

        super().__init__(FirmwareConfig(controller="geometric", motor_time_constant=lag), 0)
        self._policy, self._action = Raptor(), np.zeros(4)
        self._motors = [_MOTOR_OF_PLACE[place] for place in rotor_order]

    def step(self, reading: Reading, order: Order, setpoint: Setpoint) -> Decision:
        """Give the policy the errors, in the frame of the wanted heading."""
        decision, motion = super().step(reading, order, setpoint), self.motion
        if motion is None:
            return decision
        heading = rotation(np.array([0.0, 0.0, np.nan_to_num(setpoint.yaw)])).T
        to_world = rotation(motion.euler)

        def error(actual: Array, wanted: Array) -> Array:
            return _FLIP * (heading @ np.nan_to_num(actual - wanted))

        observation = [
            np.clip(error(motion.position, setpoint.position), -_FARTHEST, _FARTHEST),
            (np.outer(_FLIP, _FLIP) * (heading @ to_world)).ravel(),
            error(to_world @ motion.velocity, np.nan_to_num(setpoint.velocity)),
            _FLIP * motion.rates,
            self._action,
        ]
        self._action = np.clip(
            self._policy.evaluate_step(np.concatenate(observation)[None])[0], -1, 1
        )
        controls = (self._action[self._motors] + 1) / 2
        self.state["command"][:] = self.state["motors.sent"][0] = controls
        return Decision(controls)


def fly_both(campaign: Campaign, number: int) -> list[dict[str, Any]]:
    """Return the summaries of one flight, ours first."""
    scenario, seed = campaign.draw(number), campaign.flight_seed(number)
    vehicle = scenario.vehicle
    assert isinstance(vehicle, QuadrotorVehicle)
    raptor = RaptorPilot(vehicle.rotor_order, vehicle.motor_time_constant)
    summaries = []
    for firmware in (boot(scenario.firmware, seed), Firmware(scenario.firmware, raptor)):
        world = World(scenario, seed)
        summaries.append(summarise(world, fly_in_process(world, firmware)))
    return summaries


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--flights", type=int, default=100)
    parser.add_argument("--seed", type=int, default=0)
    parser.add_argument("--jobs", type=int, default=1)
    options = parser.parse_args()
    campaign = Campaign(options.seed, _scenario.load("any-vehicle").firmware, wide=True)
    flights = joblib.Parallel(options.jobs)(
        joblib.delayed(fly_both)(campaign, number) for number in range(1, options.flights + 1)
    )
    print("| Pilot | Crashed | Ends within 0.05 m | RMS error (m) | Final error (m) |")
    for name, summaries in zip(("Ours", "RAPTOR"), zip(*flights, strict=True), strict=True):
        flown = [each for each in summaries if not each["crashed"]]
        rms, final = (
            np.median([each[key] for each in flown] or math.nan)
            for key in ("rms_error_m", "final_error_m")
        )
        completed = sum(each["completed"] for each in flown)
        print(f"| {name} | {len(summaries) - len(flown)} | {completed} | {rms:.3f} | {final:.3f} |")


if __name__ == "__main__":
    main()
