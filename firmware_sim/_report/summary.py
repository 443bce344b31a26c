"""Judge a flight from its log."""

import math
from typing import Any

import numpy as np
from numpy.typing import NDArray

from datatanumba import Status
from firmware_sim._base.geometry import DT, Array, ticks
from firmware_sim._base.schema import FORMAT
from firmware_sim._report.fence import beyond, fence_miss, fence_report
from firmware_sim._report.ground import ground_miss, ground_report
from firmware_sim._runs.flight import Run
from firmware_sim._scenario.missions import FigureEight, Mission, Step, Waypoints
from firmware_sim._world.flight_log import FlightLog
from firmware_sim._world.itinerary import Stage
from firmware_sim._world.world import World

Summary = dict[str, Any]
Rows = NDArray[np.bool_]

# A flag that comes later than this is not the detection of a change, and excuses no later tick.
DETECTION_WINDOW = ticks(0.5)


def summarise(world: World, run: Run) -> Summary:
    """Return the contents of summary.json."""
    log, scenario = world.log, world.scenario
    certified, outside = log["certified"] == 1, log["outside_box"] == 1
    applied = log["command_applied"] == 1
    changes, undetected = _changes(world)
    # The model has no ground, so a certificate is about flight.
    judged = certified & applied & ~undetected & (log["on_ground"] == 0)
    tracking, ground = _tracking(scenario.mission, log), ground_report(world)
    flying = log["on_ground"] == 0
    settled = flying & (np.cumsum(flying) > ticks(1.0))
    # A parked vehicle needs no command.
    unserved = ~applied & flying if scenario.parked else ~applied
    en_route = settled & (log["stage"] == Stage.ROUTE) & (log["landing"] == 0)
    fence = fence_report(world, sound=applied & ~undetected & flying, counted=en_route)
    instructions = log["instructions"]

    crash, miss = world.plant.crash, fence_miss(fence)
    if not (miss or run.stopped or crash):
        miss = ground_miss(world, ground) or _route_miss(world, tracking)
    outcome = (
        "crashed" if crash else "stopped" if run.stopped else "missed" if miss else "completed"
    )
    return _without_nan(
        {
            "format": FORMAT,
            "scenario": scenario.name,
            "seed": world.seed,
            "controller": scenario.firmware.controller,
            "mode": run.mode,
            "target": run.target,
            "completed": outcome == "completed",
            "crashed": crash is not None,
            "outcome": outcome,
            "reason": "; ".join(filter(None, (crash, run.stopped, miss))) or None,
            "ticks": len(log),
            "certified_ticks": int(certified.sum()),
            "certified_share_after_1s": _of(np.mean, certified[settled]),
            "judged_ticks": int(judged.sum()),
            "enclosure_violations": int((judged & outside).sum()),
            "ticks_to_detect": sum(change["ticks_to_detect"] or 0 for change in changes),
            "unflagged_changes": sum(change["ticks_to_detect"] is None for change in changes),
            "outside_before_detection": int((applied & undetected & outside).sum()),
            "ticks_without_their_command": int(unserved.sum()),
            "outside_without_their_command": int((~applied & outside).sum()),
            "ticks_on_ground": int(log["on_ground"].sum()),
            "model_changes": int(_flag_counts(log).max(initial=0)),
            "changes": changes,
            **tracking,
            **ground,
            "fence": fence,
            "max_tilt_deg": _of(np.max, log["tilt"]),
            "states": _boxes(world, judged),
            "deadline_misses": run.deadline_misses,
            "step_us": _percentiles(log["step_us"]),
            "tick_us": _percentiles(log["tick_us"]),
            "instructions": _percentiles(instructions) if (instructions > 0).any() else None,
            "jitter_us": _percentiles(np.array(run.jitter_us)) if run.jitter_us else None,
            "link": {
                "lost": world.weather.lost,
                "delayed": world.weather.delayed,
                "bad_injected": world.weather.spoiled,
                "ignored_by_firmware": world.firmware_rejected._asdict(),
                "ignored_by_plant": world.reader.rejected._asdict(),
            },
        }
    )


def passed(summary: Summary) -> bool:
    """Tell whether the mission was flown and every certificate held."""
    return summary["completed"] and summary["enclosure_violations"] == 0


def _of(statistic: Any, values: Array | Rows) -> float:
    """Apply a statistic to the values that are known, or give NaN if none is."""
    known = values[~np.isnan(values)]
    return float(statistic(known)) if known.size else math.nan


def _flag_counts(log: FlightLog) -> Array:
    return np.maximum.accumulate(np.nan_to_num(log["model_changes"]))


def _changes(world: World) -> tuple[list[Summary], Rows]:
    """Describe each change of the plant, and mark the ticks between it and its detection."""
    log = world.log
    flags = np.flatnonzero(np.diff(_flag_counts(log), prepend=0) > 0)
    undetected = np.zeros(len(log), dtype=bool)
    certified = log["certified"] == 1
    # The first boxes after a flag rest on the loose bounds alone. Recovery is the end of that.
    relearning = (Status.LEARNING | Status.MODEL_CHANGED).value
    settled = certified & (np.nan_to_num(log["status"]).astype(int) & relearning == 0)
    changes = []
    for tick, kind in world.changes:
        later = flags[(flags > tick) & (flags <= tick + DETECTION_WINDOW)]
        detection = certificate = recovery = None
        # This tick's box was issued before the change was made, flagged or not.
        undetected[tick] = True
        if later.size:
            undetected[tick : later[0]] = True
            detection = int(later[0] - tick)
            certificate, recovery = (_first(rows, later[0], tick) for rows in (certified, settled))
        changes.append(
            {
                "kind": kind,
                "t": round(tick * DT, 6),
                "ticks_to_detect": detection,
                "ticks_to_certify": certificate,
                "ticks_to_recover": recovery,
                "max_error_m": _of(np.max, log["error"][tick:]),
            }
        )
    return changes, undetected


def _first(rows: Rows, start: int, origin: int) -> int | None:
    """The first marked row from `start` on, counted from `origin`."""
    found = np.flatnonzero(rows[start:])
    return int(start + found[0] - origin) if found.size else None


def _tracking(mission: Mission, log: FlightLog) -> Summary:
    error, route = log["error"], np.flatnonzero(log["stage"] == Stage.ROUTE)
    tracking: Summary = {
        "final_error_m": float(error[route[-1]]) if route.size else math.nan,
        "max_error_m": _of(np.max, error),
        "rms_error_m": math.sqrt(_of(np.mean, error[route] ** 2)),
    }
    if isinstance(mission, Waypoints) and route.size:
        tracking["final_error_m"] = math.dist(log["position"][route[-1]], mission.goal)
    if isinstance(mission, Step) and route.size:
        tracking["step"] = _step_response(mission, log, route)
    return tracking


def _step_response(mission: Step, log: FlightLog, route: NDArray[np.intp]) -> Summary:
    """The response in what the step names: metres, or m/s for a speed."""
    errors = (log["position"] - log["target"])[route]
    if mission.north_speed is not None:
        errors[:, 0] = log["velocity"][route, 0] - mission.north_speed
    errors = np.nan_to_num(errors)
    size = np.linalg.norm(errors, axis=1)
    past = -errors @ errors[0] / max(size[0], 1e-12)
    arrived = np.flatnonzero(
        (size <= mission.tolerance) | (past >= 0) & (size <= past + mission.tolerance)
    )
    settled = int(np.flatnonzero(size > mission.tolerance).max(initial=-1)) + 1
    return {
        "final_error": float(size[-1]),
        "overshoot": max(float(past.max()), 0.0),
        "reached_s": round(int(arrived[0]) * DT, 6) if arrived.size else None,
        "settled_s": round(settled * DT, 6) if settled < len(size) else None,
    }


def _route_miss(world: World, tracking: Summary) -> str | None:
    """Say how a flight that ran to its end fell short, if it did."""
    mission, fence, log = world.scenario.mission, world.scenario.firmware.fence, world.log
    if mission.kind == "external":
        return None
    goals = log["target"][log["stage"] == Stage.ROUTE]
    goals = goals if isinstance(mission, FigureEight) else goals[-1:]
    if fence is not None and (beyond(fence, goals) >= 0).any():
        return None  # The fence comes first.
    if isinstance(mission, Step):
        if mission.goal == "reach":
            return "never reached the target" if tracking["step"]["reached_s"] is None else None
        what, error = "final error", tracking["step"]["final_error"]
    elif isinstance(mission, FigureEight):
        what, error = "RMS error", tracking["rms_error_m"]
    else:
        what, error = "final error", tracking["final_error_m"]
    if error <= mission.tolerance:
        return None
    return f"{what} of {error:.3f} is over the tolerance of {mission.tolerance:g}"


def _boxes(world: World, judged: Rows) -> Summary:
    log = world.log
    width = (log["hi"] - log["lo"])[judged]
    change = np.abs(log["next"] - log["true"])[judged]
    return {
        name: {
            "median_box_width": _of(np.median, width[:, i]),
            "median_true_change": _of(np.median, change[:, i]),
        }
        for i, name in enumerate(world.airframe.states)
    }


def _percentiles(values: Array) -> dict[str, float]:
    levels = {"p50": 50, "p99": 99, "p99.9": 99.9, "max": 100}
    return {
        name: round(_of(lambda known, level=level: np.percentile(known, level), values), 1)
        for name, level in levels.items()
    }


def _without_nan(value: Any) -> Any:
    """JSON has no NaN, so what is unknown becomes null."""
    if isinstance(value, dict):
        return {key: _without_nan(item) for key, item in value.items()}
    if isinstance(value, list):
        return [_without_nan(item) for item in value]
    return None if isinstance(value, float) and not math.isfinite(value) else value
