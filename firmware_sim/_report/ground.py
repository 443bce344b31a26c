"""Judge the take-off and the landing."""

import math
from typing import Any

import numpy as np

from firmware_sim._base.geometry import DT
from firmware_sim._world.itinerary import Stage
from firmware_sim._world.world import World

SOFT_LANDING = 0.5  # m/s
# Contacts before the vehicle was last this high belong to a take-off or to an earlier landing.
_CLEAR = 0.3
# A client's take-off has no stated end. It counts until the climb stops above that height.
_LEVEL = 0.05


def ground_report(world: World) -> dict[str, Any]:
    """Return the summary's figures about the ground, with NaN for those that do not exist."""
    log = world.log
    flying, height = log["on_ground"] == 0, -log["position"][:, 2]
    touchdowns = log["touchdown"][np.flatnonzero(height > _CLEAR).max(initial=0) :]
    touchdowns = touchdowns[~np.isnan(touchdowns)]
    report = {
        "takeoff_s": math.nan,
        "takeoff_drift_m": math.nan,
        "touchdown_speed_m_s": float(touchdowns.max()) if touchdowns.size else math.nan,
        "landed": bool(touchdowns.size and world.plant.body.at_rest and not world.plant.crash),
    }
    if world.scenario.parked and flying.any():
        if world.scenario.takes_off:
            begin, done = 0, log["stage"] != Stage.TAKEOFF
        else:
            begin = int(flying.argmax())
            done = (height > _CLEAR) & (np.diff(height, prepend=0) < _LEVEL * DT)
        end = int(done.argmax()) if done.any() else len(log)
        aside = log["position"][: end + 1, :2] - log["position"][0, :2]
        report["takeoff_drift_m"] = float(np.linalg.norm(aside, axis=1).max())
        report["takeoff_s"] = round((end - begin) * DT, 6) if done.any() else math.nan
    return report


def ground_miss(world: World, report: dict[str, Any]) -> str | None:
    """Say how a take-off or a landing that the mission asked for fell short, if one did."""
    itinerary, mission = world.itinerary, world.scenario.mission
    why = f" ({itinerary.refusal})" if itinerary.refusal else ""
    if itinerary.stage == Stage.TAKEOFF:
        return f"the take-off never settled at {mission.start[2]:g} m{why}"
    if mission.land and not report["landed"]:
        return f"it did not land{why}"
    if mission.land and (speed := report["touchdown_speed_m_s"]) >= SOFT_LANDING:
        return f"it touched down at {speed:.2f} m/s, and a soft landing is under {SOFT_LANDING}"
    return None
