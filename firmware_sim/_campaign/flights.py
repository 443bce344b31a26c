"""One campaign flight: a random vehicle, mission and fault, flown by each controller."""

from dataclasses import replace
from typing import Any

from firmware_sim._base.schema import FORMAT
from firmware_sim._campaign.draws import Campaign
from firmware_sim._firmware.boot import boot
from firmware_sim._firmware.config import FirmwareConfig, Nominal
from firmware_sim._report.summary import summarise
from firmware_sim._runs.flight import fly_in_process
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
    "takeoff_drift_m",
    "touchdown_speed_m_s",
)


def fly_all(campaign: Campaign, number: int) -> Result:
    """Fly one scenario with each controller, in this process."""
    scenario, noise_seed = campaign.draw(number), campaign.flight_seed(number)
    assert isinstance(scenario.vehicle, QuadrotorVehicle)
    firmware = scenario.firmware
    baseline = FirmwareConfig(controller="geometric", start=firmware.start)
    ordered = replace(baseline, nominal=Nominal(rotor_order=scenario.vehicle.rotor_order))
    result: Result = {"format": FORMAT, "number": number, "seed": noise_seed}
    result["fault"] = scenario.faults[0].kind
    for name, config in zip(CONTROLLERS, (firmware, baseline, ordered), strict=True):
        world = World(replace(scenario, firmware=config), noise_seed)
        summary = summarise(world, fly_in_process(world, boot(config, noise_seed)))
        result[name] = {key: summary[key] for key in _KEPT}
    return result
