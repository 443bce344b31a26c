"""Judge the fence, and the firmware's promises about it, against the true path."""

import math
from typing import Any

import numpy as np
from numpy.typing import NDArray

from firmware_sim._base.geometry import DT, Array
from firmware_sim._firmware.config import Fence
from firmware_sim._world.world import World

Rows = NDArray[np.bool_]

_FACES = ("south wall", "west wall", "ceiling", "north wall", "east wall", "floor")


def beyond(fence: Fence, points: Array) -> Array:
    """Return how far each point is past each face, in the order of `_FACES`. Inside is negative."""
    lo, hi = fence.corners
    return np.hstack([lo - points, points - hi])


def fence_report(world: World, sound: Rows, counted: Rows) -> dict[str, Any] | None:
    """Return the summary's `fence`.

    `sound` marks the ticks on which a proof's assumptions held, and `counted` those that make up
    the share with the whole horizon.
    """
    fence, log = world.scenario.firmware.fence, world.log
    if fence is None or not len(log):
        return None
    reached = log["next_position"]
    before, after = beyond(fence, log["position"]), beyond(fence, reached)
    # A take-off starts under the floor, and a landing passes through it.
    after[(log["landing"] == 1) | (log["on_ground"] == 1), -1] = -math.inf
    was_inside = np.vstack([before[:1], after[:-1]]) <= 0
    crossings = np.argwhere(was_inside & (before <= 0) & (after > 0))
    guarded = np.maximum.accumulate(before <= 0) & np.isfinite(after)

    safe_for, rows = np.nan_to_num(log["safe_for"]), np.arange(len(log))
    ends = np.minimum(rows + np.floor(safe_for / DT + 1e-6).astype(int), len(log))

    def within_the_promise(marked: Rows) -> Rows:
        counts = np.r_[0, np.cumsum(marked)]
        return counts[ends] > counts[rows]

    left_the_tube = ((reached < log["tube_lo"]) | (reached > log["tube_hi"])).any(axis=1)
    crossed = within_the_promise(after.max(axis=1) > 0)
    broken = (crossed & ~within_the_promise(~sound)) | (left_the_tube & sound)
    whole = safe_for[counted] >= fence.horizon - 1e-6
    first = crossings[0].tolist() if crossings.size else None
    return {
        "crossings": len(crossings),
        "first_crossing": first and {"face": _FACES[first[1]], "t": round((first[0] + 1) * DT, 6)},
        "least_margin_m": -float(after[guarded].max()) if guarded.any() else math.nan,
        "promises": int((safe_for > 0).sum()),
        "broken_promises": int(broken.sum()),
        "horizon_s": fence.horizon,
        "whole_horizon_share": float(whole.mean()) if whole.size else math.nan,
    }


def fence_miss(report: dict[str, Any] | None) -> str | None:
    """Say how the fence failed, if it did."""
    if report and (first := report["first_crossing"]):
        return f"crossed the fence's {first['face']} at {first['t']:g} s"
    if report and report["broken_promises"]:
        return f"{report['broken_promises']} of the fence's proofs were wrong"
    return None
