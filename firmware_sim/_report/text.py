"""The summary for a person at a terminal."""

from collections.abc import Sequence

from firmware_sim._base.geometry import DT
from firmware_sim._report.summary import Summary


def number(value: float | None, spec: str, unit: str = "") -> str:
    """Format a figure that may be unknown."""
    return "-" if value is None else f"{value:{spec}}{unit}"


def table(rows: Sequence[Sequence[str]], indent: str = "") -> str:
    """Align rows of cells: the first column to the left, the others to the right."""
    widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
    return "\n".join(
        indent + "  ".join([row[0].ljust(widths[0]), *map(str.rjust, row[1:], widths[1:])])
        for row in rows
    )


def headline(summary: Summary) -> str:
    """Say in one line how the flight ended."""
    outcome = {"crashed": "CRASHED", "missed": "missed its goal"}.get(summary["outcome"])
    reason = f": {summary['reason']}" if summary["reason"] else ""
    return (
        f"{summary['scenario']} {outcome or summary['outcome']} after "
        f"{summary['ticks'] * DT:.2f} s{reason}"
    )


def certified_ticks(summary: Summary) -> str:
    """Say how many ticks had a box, and how many could have none."""
    grounded = summary["ticks_on_ground"]
    aside = f" ({grounded} on the ground)" if grounded else ""
    return f"{summary['certified_ticks']} of {summary['ticks']} ticks{aside}"


def describe(summary: Summary) -> str:
    """Return the whole summary."""
    s = summary
    lines = [
        ("error", f"final {number(s['final_error_m'], '.3f', ' m')}, "
         f"RMS {number(s['rms_error_m'], '.3f', ' m')}, "
         f"worst {number(s['max_error_m'], '.3f', ' m')}; "
         f"tilt up to {number(s['max_tilt_deg'], '.0f')} degrees"),
        ("certified", f"{certified_ticks(s)}, "
         f"{s['enclosure_violations']} enclosure violations, {s['model_changes']} model changes"),
    ]  # fmt: skip
    if step := s.get("step"):
        reached, settled = (number(step[key], ".2f", " s") for key in ("reached_s", "settled_s"))
        lines.append(
            ("step", f"reached {reached}, settled {settled}, overshoot {step['overshoot']:.3f}")
        )
    if s["takeoff_drift_m"] is not None:
        lasted = number(s["takeoff_s"], ".2f", " s")
        lines.append(("take-off", f"{lasted}, within {s['takeoff_drift_m']:.3f} m of the pad"))
    if s["landed"]:
        lines.append(("landing", f"touched down at {s['touchdown_speed_m_s']:.2f} m/s"))
    if fence := s["fence"]:
        lines.append(("fence", _fence(fence)))
    lines += [("fault", _change(change)) for change in s["changes"]]
    if missed := s["outside_before_detection"]:
        lines.append(("not judged", f"boxes that a change of the plant made miss: {missed}"))
    if s["ticks_without_their_command"]:
        count = s["ticks_without_their_command"]
        lines.append(("not judged", f"ticks whose command was lost or late: {count}"))
    for side in ("firmware", "plant"):
        counts = s["link"][f"ignored_by_{side}"].items()
        if ignored := ", ".join(f"{n} {kind.replace('_', ' ')}" for kind, n in counts if n):
            lines.append(("packets", f"the {side} ignored {ignored}"))
    for label, key in (("step", "step_us"), ("whole tick", "tick_us"), ("jitter", "jitter_us")):
        if s[key] and s[key]["max"] is not None:
            times = ", ".join(f"{name} {value:.0f}" for name, value in s[key].items())
            lines.append((f"{label}, us", times))
    if s["instructions"]:
        levels = ", ".join(f"{name} {value:,.0f}" for name, value in s["instructions"].items())
        lines.append(
            ("instructions", f"{levels} per tick: counted under emulation, not timed on a chip")
        )
    if s["mode"] == "realtime":
        lines.append(("deadlines", f"{s['deadline_misses']} missed"))
    text = [f"{headline(s)} (seed {s['seed']}, {s['mode']})"]
    text += [f"  {label:<15} {line}" for label, line in lines]
    if s["judged_ticks"]:
        rows = [["median of", "box width", "true change per tick"]]
        rows += [
            [name, *(f"{v:.2e}" for v in state.values())] for name, state in s["states"].items()
        ]
        text.append(table(rows, indent="  "))
    return "\n".join(text)


def _fence(fence: Summary) -> str:
    return (
        f"{fence['crossings']} crossings, {fence['broken_promises']} broken promises, least margin "
        f"{number(fence['least_margin_m'], '.3f', ' m')}; proven {fence['horizon_s']:g} s ahead on "
        f"{number(fence['whole_horizon_share'], '.1%')} of ticks"
    )


def _change(change: Summary) -> str:
    story = "never flagged"
    if change["ticks_to_detect"] is not None:
        recovery = change["ticks_to_recover"]
        again = "never relearned" if recovery is None else f"relearned after {recovery}"
        count = change["ticks_to_detect"]
        story = f"flagged after {count} tick{'s' * (count != 1)}, {again}"
    strayed = number(change["max_error_m"], ".3f", " m")
    return f"{change['kind']} at {change['t']:g} s: {story}; strayed {strayed}"
