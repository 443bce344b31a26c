"""Tell random vehicles to fly through a fence, and count crossings and proven ticks.

python scripts/bench_fence.py [--flights 100] [--no-braking] [--faults] [--planar]

The exit status is 1 if a proof was wrong, or if a vehicle that brakes crossed the fence.
"""

import argparse
import sys
from dataclasses import replace
from pathlib import Path

import numpy as np
from joblib import Parallel, delayed

sys.path.insert(0, str(Path(__file__).resolve().parents[1]))

import datatanumba as dn
from firmware_sim._campaign.draws import Campaign
from firmware_sim._firmware.config import Fence, FirmwareConfig
from firmware_sim._firmware.learning import LearningPilot
from firmware_sim._firmware.node import Firmware
from firmware_sim._report.summary import Summary, summarise
from firmware_sim._runs.flight import fly_in_process
from firmware_sim._scenario import Scenario
from firmware_sim._scenario.faults import Wind
from firmware_sim._scenario.missions import Waypoints
from firmware_sim._scenario.vehicles import PlanarVehicle
from firmware_sim._world.world import World

FENCE = Fence(floor=1.0, ceiling=6.0, north=(-3.0, 3.0), east=(-3.0, 3.0))
_CENTRE, _HALF = np.array([0.0, 0.0, 3.5]), np.array([3.0, 3.0, 2.5])


def draw(number: int, planar: bool = False, faults: bool = False) -> Scenario:
    """Return a campaign's vehicle in a wind, sent beyond one face and then beyond a corner."""
    rng = np.random.default_rng([number, 7])
    scenario = Campaign(0, FirmwareConfig(fence=FENCE)).draw(number)
    axes = np.array([1.0, not planar, 1.0])
    face = np.eye(3)[rng.choice(np.flatnonzero(axes))] * rng.choice([-1, 1])
    corner = axes * rng.choice([-1, 1], 3)
    points = [_CENTRE + way * (_HALF + 0.85) for way in (face, corner)]
    mission = Waypoints(
        start=(0.0, 0.0, 3.5),
        points=tuple((north, east, height) for north, east, height in np.array(points).tolist()),
        yaw_deg=None if planar else tuple(rng.uniform(-90, 90, 2).tolist()),
        speed=4.0,
        pause=1.0,
    )
    north, east, _ = (axes * rng.uniform(-2, 2, 3)).tolist()
    scenario = replace(
        scenario,
        mission=mission,
        faults=(
            Wind(at=0, velocity=(north, east, 0.0)),
            *scenario.faults * (faults and not planar),
        ),
    )
    if planar:
        vehicle = PlanarVehicle(mass=rng.uniform(1.15, 1.6), inertia=rng.uniform(0.025, 0.05))
        return replace(scenario, vehicle=vehicle, firmware=FirmwareConfig("planar", fence=FENCE))
    return scenario


def fly(scenario: Scenario, seed: int, braking: bool = True) -> tuple[Summary, World]:
    """Fly in this process. Without `braking`, the guidance knows nothing of the fence."""
    world, pilot = World(scenario, seed), LearningPilot(scenario.firmware, seed)
    if not braking:
        pilot.state["settings.fence_lo"][:], pilot.state["settings.fence_hi"][:] = -np.inf, np.inf
    return summarise(world, fly_in_process(world, Firmware(scenario.firmware, pilot))), world


def _figures(number: int, arguments: argparse.Namespace) -> list[float]:
    scenario = draw(number, arguments.planar, arguments.faults)
    summary, world = fly(scenario, number, not arguments.no_braking)
    log, fence = world.log, summary["fence"]
    acted = np.nan_to_num(log["status"]).astype(int) & int(dn.Status.FALLBACK) > 0
    return [
        fence["crossings"] > 0,
        fence["broken_promises"],
        world.plant.crash is not None,
        float(np.mean(log["safe_for"] >= FENCE.horizon)),
        log["t"][np.argmax(log["safe_for"] > 0)] if fence["promises"] else np.inf,
        acted.mean(),
        fence["least_margin_m"],
        *np.nanpercentile(log["step_us"], [50, 99]),
    ]


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--flights", type=int, default=100)
    parser.add_argument("--no-braking", action="store_true", help="leave the fence to the guard")
    parser.add_argument("--faults", action="store_true", help="add the campaign's fault, in 3D")
    parser.add_argument("--planar", action="store_true", help="fly planar vehicles")
    parser.add_argument("--jobs", type=int, default=1, help="processes for the flights")
    arguments = parser.parse_args()
    rows = Parallel(arguments.jobs)(
        delayed(_figures)(number, arguments) for number in range(1, arguments.flights + 1)
    )
    crossed, broken, crashed, proven, first, acted, margin, median, slow = np.transpose(rows)
    print(f"Flights: {len(rows)}; crossed {crossed.sum():.0f}; crashed {crashed.sum():.0f}")
    print(f"Broken promises: {broken.sum():.0f}")
    print(f"Ticks proven {FENCE.horizon} s ahead: {proven.mean():.1%}; least {proven.min():.1%}")
    print(f"First promise: median {np.median(first):.2f} s; latest {first.max():.2f} s")
    print(f"Ticks on which the guard changed the command: {acted.mean():.1%}")
    print(f"Nearest to the fence: median {np.median(margin):.2f} m; least {margin.min():.2f} m")
    print(f"Tick: median {np.median(median):.0f} µs; 99th percentile {np.median(slow):.0f} µs")
    return int(broken.any() or (crossed.any() and not arguments.no_braking))


if __name__ == "__main__":
    sys.exit(main())
