"""Lay a model out in the workspace that the kernels read."""

from typing import Any

import numpy as np

from datatanumba._base.limits import LARGEST
from datatanumba._compiler.build import Build
from datatanumba._compiler.workspace import Workspace
from datatanumba.kernels.learn.estimate import SLOPE_WINDOW
from datatanumba.kernels.learn.learner import Learner
from datatanumba.model import Model


class _Structure:
    """Which entries are unknown, and what each depends on."""

    def __init__(self, model: Model) -> None:
        self.places = sorted(model._unknown, key=lambda place: place[::-1])
        self.states = {place: _dependencies(model, place) for place in self.places}
        self.rows = {
            k: [e for e, place in enumerate(self.places) if place[1] == k] for _, k in self.places
        }
        self.groups = list(dict.fromkeys(self.states.values()))
        self.norms = list(
            dict.fromkeys((j, self.groups.index(on)) for (j, _), on in self.states.items() if on)
        )
        self.known_slots = dict.fromkeys((j, p) for j, p, _ in model._tape.slopes)
        self.slots = self.known_slots | {
            (j, p): None for (j, _), on in self.states.items() for p in on
        }
        self.regions = [place for place in self.places if model._unknown[place].get("region")]

    def features(self, entries: list[int]) -> int:
        """Return the most regressors in one refit of a row."""
        slopes = sum(len(self.states[self.places[e]]) for e in entries)
        return len(entries) + min(slopes, SLOPE_WINDOW)


def new_memory(model: Model, capacity: int, extended: bool) -> Workspace:
    """Return an empty memory for `model`."""
    n, m, shape = len(model.states), len(model.inputs), _Structure(model)
    build = Build.fitting(n, m)
    features = max(map(shape.features, shape.rows.values()), default=0)
    sizes = {"n": n, "m + 1": m + 1, "blocks": -(-capacity // build.lanes)}
    sizes |= {"entries": len(shape.places), "features": features}
    sizes |= {"feature_blocks": features // build.lanes + 1} | model._tape.sizes(build)
    sizes |= {
        name: len(getattr(shape, name)) for name in ("rows", "groups", "norms", "slots", "regions")
    }
    w = Workspace(Learner, build, sizes)
    for name in ("n", "rows", "groups", "norms", "slots", "regions"):
        w[f"side.{name}"] = sizes[name]
    w["side.m"], w["side.extended"], w["samples.capacity"] = m, extended, capacity
    w["samples.needed"] = min(max(map(len, shape.rows.values()), default=0), capacity)
    _write_structure(w, model, shape)
    _write_ranges(w, model, shape)
    _write_uncertainty(w, model)
    prior = w["here.ranges.bounds"]
    w["guess.value"] = np.where(np.abs(prior).max(axis=1) < LARGEST, prior.mean(axis=1), 0)
    return w


def _dependencies(model: Model, place: tuple[int, int]) -> tuple[int, ...]:
    entry = model._unknown[place]
    names = entry.get("depends_on", model.states) if entry["lipschitz"] > 0 else ()
    return tuple(sorted(map(model.states.index, names)))


def _box(w: Workspace, names: tuple[str, ...], intervals: dict[str, Any]) -> np.ndarray:
    ends = np.tile([[-LARGEST], [LARGEST]], w.build.lanes)
    for name, interval in intervals.items():
        ends[:, names.index(name)] = np.clip(interval, -LARGEST, LARGEST)
    return ends


def _write_structure(w: Workspace, model: Model, shape: _Structure) -> None:
    for r, (k, entries) in enumerate(shape.rows.items()):
        w["side.row"][r] = k, entries[0], entries[-1] + 1
    for g, states in enumerate(shape.groups):
        w["side.group_size"][g] = len(states)
        w["side.group_state"][g, : len(states)] = states
        w["side.group_mask"][g, list(states)] = 1.0
    w["side.entry_of"][:] = -1
    for e, (j, k) in enumerate(shape.places):
        states, lipschitz = shape.states[j, k], model._unknown[j, k]["lipschitz"]
        g = shape.groups.index(states)
        w["side.entry_of"][j, k], w["side.unknown"][j, k] = e, 1.0
        w["side.entry_column"][e], w["side.entry_group"][e] = j, g
        w["side.entry_lipschitz"][e] = w["side.steepest"][j, list(states), k] = lipschitz
        if states:
            w["side.norm_lipschitz"][shape.norms.index((j, g)), k] = lipschitz
    w["side.norm"] = np.reshape(shape.norms, (-1, 2))
    w["side.slot"] = np.reshape(list(shape.slots), (-1, 2))
    w["side.known_slots"] = len(shape.known_slots)
    w["side.known_columns"] = sum({1 << j for j, _ in model._known})
    w["side.has_self_slopes"] = any(p == k for _, p, k in model._tape.slopes)
    model._tape.write(w, "here.tape")
    model._tape.write(w, "patch.tape", w["patch.known_slope"])


def _write_ranges(w: Workspace, model: Model, shape: _Structure) -> None:
    w["side.domain"] = domain = _box(w, model.states, model._spec["domain"])
    gradient, prior = w["side.gradient"], np.zeros_like(w["here.ranges.bounds"])
    gradient[:] = np.stack([-w["side.steepest"], w["side.steepest"]], axis=2)
    for e, (j, k) in enumerate(shape.places):
        entry = model._unknown[j, k]
        bounds = np.clip(entry.get("bounds", (-LARGEST, LARGEST)), -LARGEST, LARGEST)
        prior[j, :, k] = (-LARGEST, LARGEST) if entry.get("region") else bounds
        w["side.has_bounds"] |= "bounds" in entry
        if entry.get("region"):
            i = shape.regions.index((j, k))
            w["side.region_entry"][i], w["side.region_bounds"][i] = (e, k), bounds
            w["side.region"][i] = np.clip(_box(w, model.states, entry["region"]), *domain)
        for name, slopes in entry.get("gradient", {}).items():
            p = model.states.index(name)
            gradient[j, p, :, k] = np.clip(slopes, *gradient[j, p, :, k])
            w["side.gradient_columns"] |= 1 << j
            w["side.has_self_slopes"] |= p == k
    for ranges in ("here.ranges", "patch.ranges"):
        w[f"{ranges}.bounds"] = prior
        w[f"{ranges}.gradient_valid"][:] = 1.0


def _write_uncertainty(w: Workspace, model: Model) -> None:
    spec, noise = model._spec, model._spec["noise"]
    w["side.limits"] = np.array(list(model.input_limits))
    w["side.angle"] = [name in model.angles for name in model.states]
    for field, bounds, names in (
        ("state_noise", noise.get("state", {}), model.states),
        ("derivative_noise", noise.get("derivative", {}), model.states),
        ("input_noise", noise.get("input", {}), model.inputs),
        ("disturbance", spec["disturbance"], model.states),
    ):
        w[f"side.{field}"] = [bounds.get(name, 0.0) for name in names]
    for name, lag in spec["lag"].items():
        l = model.inputs.index(name)
        w["side.lag"][l] = lag["time_constant"] if isinstance(lag, dict) else lag
        w["side.squared"][l] = isinstance(lag, dict) and lag["squared"] and w["side.lag"][l] > 0
