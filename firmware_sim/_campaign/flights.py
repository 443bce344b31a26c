"""One campaign flight: a random vehicle, mission and fault, flown by each controller."""

from dataclasses import replace
from typing import Any

import numpy as np

from firmware_sim._base.schema import FORMAT
from firmware_sim._firmware.boot import boot
from firmware_sim._firmware.config import FirmwareConfig, Nominal
from firmware_sim._report.summary import summarise
from firmware_sim._runs.flight import fly_in_process
from firmware_sim._scenario import Scenario
from firmware_sim._scenario.faults import (
    Fault,
    LatePackets,
    PacketFault,
    Payload,
    RotorLoss,
    SensorFault,
    Wind,
)
from firmware_sim._scenario.missions import Waypoints
from firmware_sim._scenario.vehicles import QuadrotorVehicle
from firmware_sim._world.world import World

Result = dict[str, Any]

# A fixed mixer cannot fly shuffled motors at all, so the baseline also flies with that one hint.
CONTROLLERS = {
    "learning": "learning",
    "geometric": "geometric, nominal model",
    "geometric_ordered": "geometric, told the rotor order",
}
_KEPT = (
    "completed",
    "outcome",
    "reason",
    "ticks",
    "certified_share_after_1s",
    "enclosure_violations",
    "model_changes",
    "changes",
    "final_error_m",
    "max_error_m",
    "rms_error_m",
    "max_tilt_deg",
)


def flight_seed(seed: int, number: int) -> int:
    """Return the seed of one flight. It does not depend on how many flights there are."""
    return int(np.random.SeedSequence([seed, number]).generate_state(1)[0])


def draw(seed: int, number: int, firmware: FirmwareConfig) -> Scenario:
    """Return a flight's scenario. The firmware's configuration is the same in all of them."""
    rng = np.random.default_rng(flight_seed(seed, number))
    nominal = QuadrotorVehicle()
    mass, size = 2.0 ** rng.uniform(-0.5, 0.5, 2)
    vehicle = replace(
        nominal,
        mass=float(nominal.mass * mass),
        inertia=_tuple(size * rng.uniform(0.97, 1.03, 3) * nominal.inertia),
        rotor_gains=_tuple(rng.uniform(0.8, 1.2, 4)),
        rotor_order=_tuple(rng.permutation(4) + 1),
    )
    points = rng.uniform((-1.5, -1.5, 2.0), (1.5, 1.5, 4.0), (2, 3))
    mission = Waypoints(
        start=(0.0, 0.0, 3.0),
        points=tuple(map(_tuple, points)),
        yaw_deg=_tuple(rng.uniform(-60, 60, 2)),
    )
    return Scenario(
        name=f"flight-{number:04d}",
        vehicle=vehicle,
        mission=mission,
        faults=(_fault(rng, at=round(rng.uniform(1.5, mission.length - 2.5), 2)),),
        firmware=firmware,
    )


def _tuple(values: Any) -> Any:
    return tuple(values.tolist())


def _fault(rng: np.random.Generator, at: float) -> Fault:
    """Draw a fault. The weakest rotor on the heaviest vehicle keeps 1.36 times its share."""
    heading, wind = rng.uniform(0, 2 * np.pi), rng.uniform(1, 3)
    sensor: Any = str(rng.choice(["all", "imu", "odometry", "rotors"]))
    outage = round(rng.uniform(0.05, 0.3), 2)
    choices: list[tuple[float, Fault]] = [
        (0.4, RotorLoss(at=at, rotor=int(rng.integers(1, 5)), fraction=rng.uniform(0.1, 0.4))),
        (0.2, Payload(at=at, fraction=rng.uniform(0.1, 0.4))),
        (0.1, Wind(at=at, velocity=_tuple(wind * np.array([np.cos(heading), np.sin(heading), 0])))),
        (0.075, SensorFault(kind="sensor-dropout", at=at, duration=outage, sensor=sensor)),
        (0.075, SensorFault(kind="nan-readings", at=at, duration=outage, sensor=sensor)),
        (0.075, PacketFault(kind="packet-loss", at=at, probability=rng.uniform(0.02, 0.1))),
        (0.075, LatePackets(at=at, probability=rng.uniform(0.05, 0.2), delay=0.03)),
    ]
    return choices[rng.choice(len(choices), p=[weight for weight, _ in choices])][1]


def fly_all(seed: int, number: int, firmware: FirmwareConfig) -> Result:
    """Fly one scenario with each controller, in this process."""
    scenario, noise_seed = draw(seed, number, firmware), flight_seed(seed, number)
    assert isinstance(scenario.vehicle, QuadrotorVehicle)
    baseline = FirmwareConfig(controller="geometric")
    ordered = replace(baseline, nominal=Nominal(rotor_order=scenario.vehicle.rotor_order))
    result: Result = {"format": FORMAT, "number": number, "seed": noise_seed}
    result["fault"] = scenario.faults[0].kind
    for name, config in zip(CONTROLLERS, (firmware, baseline, ordered), strict=True):
        world = World(replace(scenario, firmware=config), noise_seed)
        summary = summarise(world, fly_in_process(world, boot(config, noise_seed)))
        result[name] = {key: summary[key] for key in _KEPT}
    return result
