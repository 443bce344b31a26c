"""A campaign's random vehicles, missions and faults."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from firmware_sim._base.geometry import GRAVITY
from firmware_sim._firmware.config import FirmwareConfig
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

# After any fault, the weakest rotor can still make this many times its share of the weight.
_RESERVE = 1.15
# From the ground, a fault comes this much later, so that it does not strike the take-off.
_TAKEOFF = 2.0


@dataclass(frozen=True)
class Campaign:
    """What fixes every flight. The firmware's configuration is the same in all of them."""

    seed: int = 0
    firmware: FirmwareConfig = FirmwareConfig()  # noqa: RUF009
    wide: bool = False
    from_ground: bool = False

    def flight_seed(self, number: int) -> int:
        """Return the seed of one flight. It does not depend on how many flights there are."""
        return int(np.random.SeedSequence([self.seed, number]).generate_state(1)[0])

    def draw(self, number: int) -> Scenario:
        """Return a flight's scenario."""
        rng = np.random.default_rng(self.flight_seed(number))
        vehicle = _any_vehicle(rng) if self.wide else _ordinary_vehicle(rng)
        points = rng.uniform((-1.5, -1.5, 2.0), (1.5, 1.5, 4.0), (2, 3))
        mission = Waypoints(
            start=(0.0, 0.0, 3.0),
            points=tuple(map(_tuple, points)),
            yaw_deg=_tuple(rng.uniform(-60, 60, 2)),
            land=self.from_ground,
        )
        at = rng.uniform(1.5, mission.length - 2.5) + _TAKEOFF * self.from_ground
        return Scenario(
            name=f"flight-{number:04d}",
            vehicle=vehicle,
            mission=mission,
            faults=(_survivable(_fault(rng, round(at, 2)), vehicle),),
            firmware=replace(self.firmware, start="parked" if self.from_ground else "flying"),
        )


def _tuple(values: Any) -> Any:
    return tuple(values.tolist())


def _ordinary_vehicle(rng: np.random.Generator) -> QuadrotorVehicle:
    nominal = QuadrotorVehicle()
    mass, size = 2.0 ** rng.uniform(-0.5, 0.5, 2)
    return replace(
        nominal,
        mass=float(nominal.mass * mass),
        inertia=_tuple(size * rng.uniform(0.97, 1.03, 3) * nominal.inertia),
        rotor_gains=_tuple(rng.uniform(0.8, 1.2, 4)),
        rotor_order=_tuple(rng.permutation(4) + 1),
    )


def _any_vehicle(rng: np.random.Generator) -> QuadrotorVehicle:
    """Draw from 30 g to 5 kg. The arm grows with the cube root of the mass."""
    mass = float(np.exp(rng.uniform(np.log(0.03), np.log(5.0))))
    arm = 0.2 * mass ** (1 / 3) * rng.uniform(0.7, 1.2)
    inertia = mass * arm**2 * rng.uniform(0.15, 0.35)
    gains = rng.uniform(0.85, 1.15, 4)
    return QuadrotorVehicle(
        mass=mass,
        inertia=_tuple(inertia * rng.uniform((0.97, 0.97, 1.75), (1.03, 1.03, 1.95))),
        arm=arm,
        max_thrust=mass * GRAVITY * rng.uniform(1.5, 5.0) / 4,
        torque_ratio=arm * rng.uniform(0.06, 0.2),
        drag=mass * rng.uniform(0.1, 0.29),
        angular_drag=inertia * rng.uniform(0.1, 0.4),
        motor_time_constant=rng.uniform(0.02, 0.1),
        rotor_gains=_tuple(gains / gains.mean()),
        rotor_order=_tuple(rng.permutation(4) + 1),
    )


def _fault(rng: np.random.Generator, at: float) -> Fault:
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


def _survivable(fault: Fault, vehicle: QuadrotorVehicle) -> Fault:
    """Cut a loss or a load to what leaves the reserve. No ordinary vehicle needs that."""
    spare = 4 * vehicle.max_thrust / (vehicle.mass * GRAVITY * _RESERVE)
    if isinstance(fault, RotorLoss):
        most = 1 - 1 / (spare * vehicle.rotor_gains[fault.rotor - 1])
    elif isinstance(fault, Payload):
        most = spare * min(vehicle.rotor_gains) - 1
    else:
        return fault
    return replace(fault, fraction=min(fault.fraction, most))
