"""Lay a model out in the flat workspace that the kernels read."""

from typing import Any

import numba
import numpy as np

from datatanumba._base.limits import LARGEST
from datatanumba._compiler.lanes import LANES
from datatanumba._compiler.records import Record
from datatanumba.kernels import layout
from datatanumba.model import Model

BUFFER = numba.float64[::1]


def new_memory(model: Model, capacity: int, extended: bool) -> Record:
    """Return an empty memory for `model`."""
    places = sorted(model._unknown, key=lambda place: place[::-1])
    rows = sorted({k for _, k in places})
    groups = list(dict.fromkeys(_dependencies(model, place) for place in places))
    blocks = -(-capacity // LANES)
    widths = {"x": len(model.states), "distance": len(groups), "leverage": 1}
    widths |= dict.fromkeys(("y", "slack", "t", "c", "scale", "residual"), len(rows))
    widths["feature"] = min(layout.FEATURES, (len(model.inputs) + 1) * (len(model.states) + 1))
    widths |= dict.fromkeys(("phi", "rho", "value", "a"), len(places))
    tables = {name: (blocks, width) for name, width in widths.items()}
    w = Record(layout.INCLUSION, tables | model._tape.tables)
    w["n"], w["m"] = len(model.states), len(model.inputs)
    w["capacity"], w["extended"], w["precision"] = capacity, extended, layout.PRECISION
    _write_structure(w, model, places, rows, groups)
    _write_side_information(w, model, places)
    _write_uncertainty(w, model)
    w["estimate"] = np.where(np.abs(w["prior"]).max(axis=1) < LARGEST, w["prior"].mean(axis=1), 0)
    return w


def _dependencies(model: Model, place: tuple[int, int]) -> tuple[int, ...]:
    entry = model._unknown[place]
    names = entry.get("depends_on", model.states) if entry["lipschitz"] > 0 else ()
    return tuple(sorted(map(model.states.index, names)))


def _box(model: Model, intervals: dict[str, Any]) -> np.ndarray:
    ends = np.tile([[-LARGEST], [LARGEST]], LANES)
    for name, interval in intervals.items():
        ends[:, model.states.index(name)] = np.clip(interval, -LARGEST, LARGEST)
    return ends


def _write_structure(
    w: Record,
    model: Model,
    places: list[tuple[int, int]],
    rows: list[int],
    groups: list[tuple[int, ...]],
) -> None:
    w["rows"], w["groups"] = len(rows), len(groups)
    for r, k in enumerate(rows):
        entries = [e for e, place in enumerate(places) if place[1] == k]
        w["row"][r] = k, entries[0], entries[-1] + 1
        w["samples_needed"] = min(max(len(entries), w["samples_needed"]), w["capacity"])
    for g, states in enumerate(groups):
        w["group_size"][g] = len(states)
        w["group_state"][g, : len(states)] = states
        w["group_mask"][g, list(states)] = 1.0
    w["entry_of"][:] = -1
    terms: dict[tuple[int, int], int] = {}
    for e, (j, k) in enumerate(places):
        states, lipschitz = _dependencies(model, (j, k)), model._unknown[j, k]["lipschitz"]
        g = groups.index(states)
        w["entry_of"][j, k], w["unknown"][j, k] = e, 1.0
        w["entry_column"][e], w["entry_group"][e], w["entry_lipschitz"][e] = j, g, lipschitz
        w["steepest"][j, list(states), k] = lipschitz
        if states:
            w["term_lipschitz"][terms.setdefault((j, g), len(terms)), k] = lipschitz
    w["terms"], w["term"] = len(terms), np.reshape(list(terms), (-1, 2))

    model._tape.write(w)
    w["known_columns"] = sum({1 << j for j, _ in model._known})
    slots = dict.fromkeys((j, p) for j, p, _ in model._tape.slopes)
    w["known_slots"] = len(slots)
    slots |= dict.fromkeys((j, p) for j, k in places for p in _dependencies(model, (j, k)))
    w["slots"], w["slot"] = len(slots), np.reshape(list(slots), (-1, 2))
    w["has_self_slopes"] = any(p == k for _, p, k in model._tape.slopes)


def _write_side_information(w: Record, model: Model, places: list[tuple[int, int]]) -> None:
    w["domain"] = domain = _box(model, model._spec["domain"])
    w["gradient"] = np.stack([-w["steepest"], w["steepest"]], axis=2)
    w["gradient_valid"][:] = 1.0
    for e, (j, k) in enumerate(places):
        entry = model._unknown[j, k]
        bounds = np.clip(entry.get("bounds", (-LARGEST, LARGEST)), -LARGEST, LARGEST)
        w["prior"][j, :, k] = (-LARGEST, LARGEST) if entry.get("region") else bounds
        w["has_bounds"] |= "bounds" in entry
        if entry.get("region"):
            i = int(w["regions"])
            w["regions"], w["region_entry"][i], w["region_bounds"][i] = i + 1, (e, k), bounds
            w["region"][i] = np.clip(_box(model, entry["region"]), *domain)
        for name, slopes in entry.get("gradient", {}).items():
            p = model.states.index(name)
            w["gradient"][j, p, :, k] = np.clip(slopes, *w["gradient"][j, p, :, k])
            w["gradient_columns"] |= 1 << j
            w["has_self_slopes"] |= p == k
    w["bounds"] = w["prior"]


def _write_uncertainty(w: Record, model: Model) -> None:
    spec, noise = model._spec, model._spec["noise"]
    w["limits"] = np.array(list(model.input_limits))
    for field, bounds, names in (
        ("state_noise", noise.get("state", {}), model.states),
        ("derivative_noise", noise.get("derivative", {}), model.states),
        ("input_noise", noise.get("input", {}), model.inputs),
        ("disturbance", spec["disturbance"], model.states),
    ):
        w[field] = [bounds.get(name, 0.0) for name in names]
    for name, lag in spec["lag"].items():
        l = model.inputs.index(name)
        w["lag"][l] = lag["time_constant"] if isinstance(lag, dict) else lag
        w["squared"][l] = isinstance(lag, dict) and lag["squared"] and w["lag"][l] > 0
