"""What can be verified of a saved memory in format 1, which has no digest.

A file that is untouched, and whose model is true, passes every test here. The converse does not
hold: an edit that leaves the samples plausible goes unnoticed.
"""

import unicodedata
from collections.abc import Mapping

import numpy as np

from datatanumba._base.errors import DataError
from datatanumba._base.limits import NOISE_FLOOR
from datatanumba._modelling.expression import evaluate, parse, prefix
from datatanumba.model import Model

_ROUNDING = 1e-13


def audit(model: Model, parts: Mapping[str, np.ndarray]) -> None:
    """Raise `DataError` unless the samples can have been learned with `model`."""
    if not len(parts["x"]):
        return
    spec, x = model.to_dict(), dict(zip(model.states, parts["x"].T, strict=True))
    for name, (lo, hi) in spec.get("domain", {}).items():
        _require((lo <= x[name]) & (x[name] <= hi), f"domain.{name}")
    r = first = 0
    for state in model.states:
        entries = {f"f.{state}": spec.get("f", {}).get(state, {})}
        gains = spec.get("G", {}).get(state, {})
        entries |= {f"G.{state}.{name}": gains.get(name, {}) for name in model.inputs}
        unknown = {where: entry for where, entry in entries.items() if "lipschitz" in entry}
        if not unknown:
            continue
        for where, entry in entries.items():
            _check_reading(spec, entry.get("known"), where)
        row = {name: parts[name][:, r] for name in ("y", "slack")}
        row |= {name: parts[name][:, first:][:, : len(unknown)] for name in ("phi", "rho", "value")}
        _check_slack(spec, state, x, row, list(unknown.values()))
        _check_boxes_explain_samples(state, row)
        for e, (where, entry) in enumerate(unknown.items()):
            _check_entry(where, entry, x, *row["value"][:, e].T)
        r, first = r + 1, first + len(unknown)


def _require(holds: np.ndarray, what: str) -> None:
    if not np.all(holds):
        raise DataError(
            f"sample {np.argmin(holds)} cannot have been learned with its {what}, so the file was "
            "edited or damaged; fit the data again to change a model"
        )


def _check_reading(spec: dict, text: object, where: str) -> None:
    """The writer dropped all that follows a `#`, and merged names that look alike."""
    if isinstance(text, str):
        then = unicodedata.normalize("NFKC", text.split("#")[0])
        old, new = (prefix(parse(t, spec["states"], spec.get("constants"))) for t in (then, text))
        if old != new:
            raise DataError(
                f"release 0.1 misread {where}.known as {' '.join(then.split())!r}, so what it "
                "learned is wrong; fit the data again"
            )


def _check_slack(
    spec: dict, state: str, x: dict[str, np.ndarray], row: dict[str, np.ndarray], unknown: list
) -> None:
    """A sample's error bound includes a floor that grows with the known part, and so records it."""
    y, slack, phi = row["y"], row["slack"], row["phi"]
    text = spec.get("f", {}).get(state, {}).get("known", 0.0)
    known = evaluate(parse(text, spec["states"], spec.get("constants")), x)
    noise = spec.get("noise", {}).get("state", {})
    blur = [
        entry["lipschitz"] * np.linalg.norm([noise.get(p, 0.0) for p in entry.get("depends_on", x)])
        for entry in unknown
    ]
    least = spec.get("disturbance", {}).get(state, 0.0) + np.abs(phi) @ blur
    least = least + 0.999 * NOISE_FLOOR * (1.0 + np.abs(known) + np.abs(y + known))
    unobserved = (y == 0) & (slack == 1) & ~phi.any(axis=1)
    holds = unobserved | (slack * (1 + _ROUNDING) >= least)
    _require(holds, f"f.{state}.known, noise.state and disturbance.{state}")


def _check_boxes_explain_samples(state: str, row: dict[str, np.ndarray]) -> None:
    """A sample and the boxes at its state are both true, so they agree."""
    ends, size = row["phi"][..., None] * row["value"], np.abs(row["value"]).max(axis=2)
    error = (row["rho"] + _ROUNDING * np.abs(row["phi"])) * size
    radius = (row["slack"] + error.sum(axis=1)) * (1 + _ROUNDING)
    lo, hi = ends.min(axis=2).sum(axis=1), ends.max(axis=2).sum(axis=1)
    _require((lo - radius <= row["y"]) & (row["y"] <= hi + radius), f"boxes for {state}")


def _check_entry(
    where: str, entry: dict, x: dict[str, np.ndarray], lo: np.ndarray, hi: np.ndarray
) -> None:
    """Each box was cut to the entry's range."""
    if "bounds" in entry and not entry.get("region"):
        _require((entry["bounds"][0] <= lo) & (hi <= entry["bounds"][1]), f"{where}.bounds")
