"""Lay a model out in the workspace that the kernels read."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from datatanumba._base.limits import LARGEST, PRECISION
from datatanumba._compiler.build import BLOCK, Build
from datatanumba._compiler.workspace import Workspace
from datatanumba._memory.structure import Structure
from datatanumba.kernels.learn.learner import Learner
from datatanumba.model import Model

# The lengths that the kernels also read as counts.
_COUNTED = (
    "n",
    "unknowns",
    "rows",
    "groups",
    "norms",
    "slots",
    "term_slots",
    "shares",
    "curves",
    "regions",
    "sloped_slots",
)


def new_memory(model: Model, capacity: int, extended: bool) -> Workspace:
    """Return an empty memory for `model`."""
    shape = Structure(model, extended)
    build = Build.fitting(len(model.states), len(model.inputs))
    sizes = shape.sizes() | model._tape.sizes(build)
    w = Workspace(Learner, build, sizes | {"blocks": -(-capacity // BLOCK)})
    for name in _COUNTED:
        w[f"side.{name}"] = sizes[name]
    w["side.m"], w["side.extended"], w["samples.capacity"] = len(model.inputs), extended, capacity
    w["samples.needed"] = min(max(map(len, shape.rows.values()), default=0), capacity)
    _write_uncertainty(w, model)
    _write_unknowns(w, shape)
    _write_expressions(w, model, shape)
    _write_slopes(w, model, shape)
    _write_ranges(w, model, shape)
    return w


def _box(w: Workspace, intervals: Mapping[int, Any]) -> np.ndarray:
    ends = np.tile([[-LARGEST], [LARGEST]], w.build.lanes)
    for lane, interval in intervals.items():
        ends[:, lane] = np.clip(interval, -LARGEST, LARGEST)
    return ends


def _write_uncertainty(w: Workspace, model: Model) -> None:
    spec, noise = model._spec, model._spec["noise"]
    w["side.limits"] = np.array(list(model.input_limits))
    w["side.angle"] = [name in model.angles for name in model.states]
    for field, names in (("domain", model.states), ("input_domain", model.inputs)):
        stated = {i: spec["domain"][name] for i, name in enumerate(names) if name in spec["domain"]}
        w[f"side.{field}"] = _box(w, stated)
    # An input at the end of its domain, as at a limit, counts as inside despite its rounding.
    ends = w["side.input_domain"]
    ends += (np.abs(ends) * 4 * PRECISION + 1e-90) * [[-1], [1]]
    for field, bounds, names in (
        ("state_noise", noise.get("state", {}), model.states),
        ("derivative_noise", noise.get("derivative", {}), model.states),
        ("input_noise", noise.get("input", {}), model.inputs),
        ("disturbance", spec["disturbance"], model.states),
    ):
        w[f"side.{field}"] = [bounds.get(name, 0.0) for name in names]
    for name, lag in spec["lag"].items():
        l = model.inputs.index(name)
        w["side.lag_range"][:, l] = lag["time_constant"] if isinstance(lag, dict) else lag
        shortest, longest = w["side.lag_range"][:, l]
        w["side.lag"][l] = longest - 0.5 * (longest - shortest)
        w["side.squared"][l] = isinstance(lag, dict) and lag["squared"] and w["side.lag"][l] > 0


def _write_unknowns(w: Workspace, shape: Structure) -> None:
    for r, (k, entries) in enumerate(shape.rows.items()):
        w["side.row"][r] = k, entries[0], entries[-1] + 1
    for g, (states, at_centre) in enumerate(shape.groups):
        w["side.group_size"][g], w["side.group_at_centre"][g] = len(states), at_centre
        w["side.group_state"][g, : len(states)] = states
        w["side.group_mask"][g, list(states)] = 1.0
    w["side.entry_of"][:] = -1
    for e, unknown in enumerate(shape.unknowns):
        s, k = unknown.slot, unknown.row
        w["side.entry_of"][s, k], w["side.used"][s, k], w["side.unknown"][unknown.column, k] = (
            e,
            1,
            1,
        )
        w["side.entry_slot"][e], w["side.entry_lipschitz"][e] = s, unknown.lipschitz
        w["side.entry_group"][e] = shape.groups.index(unknown.group)
        w["side.entry_fitted"][e] = unknown.fitted_slopes
        w["side.entry_shifted"][e], w["side.entry_slopes"][e] = (
            unknown.shifted,
            shape.first_slope(unknown),
        )
    w["side.shifted"] = any(unknown.shifted for unknown in shape.unknowns)
    w["side.curve"] = np.reshape([(e, shape.unknowns[e].row) for e in shape.curves], (-1, 2))
    w["side.periodic"] = shape.periodic


def _write_expressions(w: Workspace, model: Model, shape: Structure) -> None:
    model._tape.write(w, "here.tape")
    model._tape.write(w, "patch.tape", w["patch.known_slope"])
    w["side.known_columns"] = sum(
        {1 << j for (j, _), e in model._entries.items() if e.known is not None}
    )
    w["side.slot"] = np.reshape(shape.slots, (-1, 2))
    w["side.known_slots"] = shape.known_slots
    w["side.term_slot"] = np.reshape(shape.term_slots, (-1, 2))
    w["side.share"] = np.reshape(shape.shares, (-1, 2))
    for each in model._coefficients:
        w["side.share_mask"][shape.shares.index((each.slot, each.column)), each.row] = 1.0
    w["side.has_self_slopes"] = any(p == k for _, p, k in model._tape.slopes)


def _write_slopes(w: Workspace, model: Model, shape: Structure) -> None:
    w["side.norm"] = np.reshape(shape.norms, (-1, 2))
    for unknown in shape.unknowns:
        if (free := unknown.free) is None:
            continue
        j, k = unknown.slot, unknown.row
        if free.states:
            norm = shape.norms.index((j, shape.groups.index(unknown.group)))
            w["side.norm_lipschitz"][norm, k] = unknown.lipschitz
        for p in free.states:
            w["side.slope"][j, p, :, k] = free.slope(p, in_region=False)
            if free.region:
                w["side.region_slope"][shape.regions.index(unknown), :, p] = free.slope(p, True)
        sloped = bool(free.gradient or free.by_state or free.curvature is not None)
        w["side.curved"][j, k] = unknown.group[1]
        w["side.sloped_columns"] |= sloped << j
        w["side.shifted_columns"] |= unknown.shifted << j
        w["side.has_self_slopes"] |= k in free.gradient or free.curvature is not None
    w["patch.slope"] = w["side.slope"][: len(w["patch.slope"])]
    w["guess.slope"] = w["side.slope"].mean(axis=2)


def _write_ranges(w: Workspace, model: Model, shape: Structure) -> None:
    prior = w["here.bounds"]
    for e, unknown in enumerate(shape.unknowns):
        bounds = np.clip(unknown.bounds, -LARGEST, LARGEST)
        prior[unknown.slot, :, unknown.row] = bounds
        if unknown in shape.regions and unknown.free:
            i, prior[unknown.slot, :, unknown.row] = (
                shape.regions.index(unknown),
                (-LARGEST, LARGEST),
            )
            w["side.region_entry"][i], w["side.region_bounds"][i] = (e, unknown.row), bounds
            w["side.region"][i] = np.clip(_box(w, unknown.free.region), *w["side.domain"])
            w["side.entry_region"][e] = i + 1
    w["side.has_bounds"] = bool(model._coefficients) or any(
        "bounds" in e.spec for e in model._entries.values()
    )
    w["patch.free_bounds"] = w["patch.bounds"] = prior[: len(model.inputs) + 1]
    w["guess.value"] = np.where(np.abs(prior).max(axis=1) < LARGEST, prior.mean(axis=1), 0)
