"""The fence's model is true of the plants, and the guard holds the fence with it.

The flights are planar, which needs no build of its own. scripts/bench_fence.py flies in 3D.
"""

from dataclasses import replace

import numpy as np
import pytest
from sim.firmware.side_information import ROWS, STATES, unknown_accelerations

import datatanumba as dn
from firmware_sim import _scenario
from firmware_sim._firmware import models
from firmware_sim._firmware.config import FirmwareConfig
from firmware_sim._scenario.faults import RotorLoss
from firmware_sim._scenario.missions import Waypoints
from firmware_sim._scenario.vehicles import QuadrotorVehicle
from firmware_sim._world.plants import make_plant
from firmware_sim._world.plants.base import Conditions
from scripts.bench_fence import FENCE, draw, fly


def fit_the_3d_model(vehicle, wind):
    """The library refuses samples that no coefficients within the stated ranges explain."""
    table, rng = models.model(FirmwareConfig(fence=FENCE)).to_dict(), np.random.default_rng(0)
    table["f"] = {row: {"terms": table["f"][row]["terms"]} for row in ROWS}
    table["noise"] = {"derivative": dict.fromkeys(ROWS, 1e-9)}
    plant = make_plant(vehicle, np.array([0.0, 0.0, -9.0]), 0.0)
    plant.conditions = Conditions((0.6, 1, 1, 1), 1.0, wind)
    reach = np.array([table["domain"].get(name, [0, np.pi])[1] for name in STATES])
    X, U = 0.999 * reach * rng.choice([-1, -0.3, 0.3, 1], (60, 12)), rng.uniform(0, 1, (60, 4))
    Xdot = np.zeros_like(X)
    Xdot[:, np.isin(STATES, ROWS)] = [*map(unknown_accelerations, [plant] * 60, X, U)]
    dn.Inclusion(dn.Model.from_dict(table), 60).fit(X, Xdot, U)


@pytest.mark.parametrize("shape", [(1.03, 0.97, 0.97), (0.97, 1.03, 0.97), (0.97, 0.97, 1.03)])
def test_the_model_holds_for_the_campaigns_most_extreme_vehicles(shape):
    inertia = tuple(2**-0.5 * np.multiply(shape, QuadrotorVehicle().inertia))
    vehicle = QuadrotorVehicle(mass=2**-0.5, inertia=inertia, rotor_gains=(1.2,) * 4)
    fit_the_3d_model(vehicle, wind=(3.0, 0.0, 0.0))


@pytest.mark.parametrize("change", [{"drag": 0.8}, {"inertia": (0.008, 0.008, 0.011)}], ids=str)
def test_the_check_notices_a_vehicle_that_the_model_does_not_cover(change):
    with pytest.raises(dn.ContradictionError):
        fit_the_3d_model(QuadrotorVehicle(**change), wind=(0.0, 0.0, 0.0))


def test_a_vehicle_with_richer_aerodynamics_keeps_its_own_model():
    config = _scenario.load("rotorpy-damage").firmware
    assert models.model(replace(config, fence=FENCE)).to_dict() == models.model(config).to_dict()


@pytest.mark.parametrize("braking", [True, False])
def test_a_vehicle_that_is_sent_through_the_fence_stays_inside(braking):
    summary, world = fly(draw(1, planar=True), 1, braking)
    fence = summary["fence"]
    assert fence["crossings"] == fence["broken_promises"] == summary["enclosure_violations"] == 0
    assert fence["whole_horizon_share"] >= 0.9 and fence["least_margin_m"] < 1
    assert braking or (world.log["status"].astype(int) & int(dn.Status.FALLBACK)).any()


def test_a_take_off_has_no_promise_until_it_is_inside_and_a_damaged_rotor_gets_a_new_one():
    scenario = draw(2, planar=True)
    scenario = replace(
        scenario,
        mission=Waypoints(start=(0.0, 0.0, 3.0), points=((1.0, 0.0, 3.5),), duration=5.0),
        faults=(RotorLoss(at=5.0, rotor=1, fraction=0.4),),
        firmware=replace(scenario.firmware, start="parked"),
    )
    summary, world = fly(scenario, 2)
    height, promised = -world.log["position"][:, 2], world.log["safe_for"] > 0
    assert summary["completed"] and not promised[height < FENCE.floor].any()
    assert promised[450:500].all() and not promised[505:520].any() and promised[-50:].all()
