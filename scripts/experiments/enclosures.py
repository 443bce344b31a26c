"""How tight the enclosures are: Figures 2 and 3, and ten samples near hover."""

from dataclasses import dataclass
from typing import Any

import numpy as np

import datatanumba as dn

from . import data
from .systems import HOVER_THRUST, QUADROTOR, UNICYCLE, integrate, load_model

ENCLOSURE_METHODS = ("joint", "paper")
CASES = ("a", "b", "c")
HOVER_NOISE = (0.0, 0.05)

# Not computed here: what the authors' own code gives on the reference data.
_AUTHORS_FINAL_WIDTHS = {
    "a": [26.15, 26.46, 1.724],
    "b": [0.364, 0.840, 0.0820],
    "c": [0.324, 0.794, 0.0612],
}
_SIGNAL = {"v": "1", "omega": "cos(6*(t - 1.4))"}
_OFFSET = {"v": (-0.1, 0.1), "omega": (-0.01, 0.01)}
_DT, _STEPS = 0.02, 125
_HOVER_SPREAD = 1.5


@dataclass(frozen=True)
class Figure2:
    """The true `px_dot`, and each method's band around it."""

    t: np.ndarray
    truth: np.ndarray
    bands: dict[str, dn.Box]

    def summary(self) -> dict[str, Any]:
        """Return each band's mean width, and at how many times it misses the truth."""
        return {
            name: {
                "mean_width": _finite(band.width.mean()),
                "misses": None if name == "authors" else _misses(band.lo, band.hi, self.truth),
            }
            for name, band in self.bands.items()
        }


@dataclass(frozen=True)
class Figure3:
    """Tubes by case and method, and true trajectories indexed by offset, time and state."""

    samples: data.Start
    truth: np.ndarray
    tubes: dict[str, dict[str, dn.Tube]]
    authors: dict[str, list[float]]

    def summary(self) -> dict[str, Any]:
        """Return the final widths, and how many true values lie outside each tube."""
        cases: dict[str, dict[str, Any]] = {case: {} for case in self.tubes}
        for case, tubes in self.tubes.items():
            for method, tube in tubes.items():
                cases[case][method] = {
                    "final_widths": [_finite(width) for width in tube.hi[-1] - tube.lo[-1]],
                    "misses": _misses(tube.lo, tube.hi, self.truth),
                }
            if case in self.authors:
                cases[case]["authors"] = {"final_widths": self.authors[case], "misses": None}
        return {"cases": cases, "true_widths": np.ptp(self.truth[:, -1], axis=0).tolist()}


def figure2(given: data.Data) -> Figure2:
    """Enclose `px_dot` along the trajectory, from the 15 samples."""
    band, bands = given.band, {}
    for method in ENCLOSURE_METHODS:
        inclusion = _fitted(UNICYCLE.model, method, given.samples)
        boxes = [inclusion.derivative(x, u) for x, u in zip(band.X, band.U, strict=True)]
        bands[method] = dn.Box([box.lo[0] for box in boxes], [box.hi[0] for box in boxes])
    if band.authors is not None:
        bands["authors"] = dn.Box(*band.authors)
    return Figure2(band.t, UNICYCLE.rate(band.X.T, band.U.T)[0], bands)


def figure3(given: data.Data) -> Figure3:
    """Enclose the reachable set under each of the three sets of side information."""
    x0, signal = given.samples.x, dn.Signal(_SIGNAL, offset=_OFFSET)
    tubes: dict[str, dict[str, dn.Tube]] = {case: {} for case in CASES}
    for case in CASES:
        for method in ENCLOSURE_METHODS:
            inclusion = _fitted(load_model(f"unicycle_{case}"), method, given.samples)
            tubes[case][method] = dn.reach(inclusion, x0, signal, _DT, _STEPS, data.TURNING_BEGINS)
    offsets = np.reshape(
        np.meshgrid(*(np.linspace(*ends, 5) for ends in _OFFSET.values())), (2, -1)
    )
    states = [np.tile(np.append(x0, data.TURNING_BEGINS), (offsets.shape[1], 1)).T]
    for _ in range(_STEPS):
        states.append(integrate(data.turning, states[-1], offsets, _DT, 8))
    truth = np.transpose(states, (2, 0, 1))[..., :-1]
    return Figure3(given.samples, truth, tubes, {} if given.generated else _AUTHORS_FINAL_WIDTHS)


def near_hover(draws: int) -> list[dict[str, Any]]:
    """Return the median width of `vy_dot` under hover thrust, after ten samples near hover."""
    states, hover = QUADROTOR.model.states, np.full(2, HOVER_THRUST)
    row, rows = states.index("vy"), []
    for noise in HOVER_NOISE:
        bounds = {"noise": {"derivative": dict.fromkeys(states, noise)}}
        model = dn.Model.from_dict(QUADROTOR.model.to_dict() | bounds)
        starts = [_hover_start(seed, noise) for seed in range(draws)]
        truth = np.array([QUADROTOR.rate(start.x, hover)[row] for start in starts])
        for method in ENCLOSURE_METHODS:
            boxes = [_fitted(model, method, start).derivative(start.x, hover) for start in starts]
            lo, hi = np.transpose([(box.lo[row], box.hi[row]) for box in boxes])
            found = {"median_width": _finite(np.median(hi - lo)), "misses": _misses(lo, hi, truth)}
            rows.append({"noise": noise, "method": method, "draws": draws, **found})
    return rows


def _hover_start(seed: int, noise: float) -> data.Start:
    rng = np.random.default_rng(seed)
    spread = rng.uniform(-_HOVER_SPREAD, _HOVER_SPREAD, (data.START_SAMPLES, 2))
    exact = data.record(QUADROTOR, HOVER_THRUST + spread)
    measured = exact.Xdot + rng.uniform(-noise, noise, exact.Xdot.shape)
    return data.Start(exact.X, measured, exact.U, exact.x)


def _fitted(model: dn.Model, method: str, samples: data.Start) -> dn.Inclusion:
    return dn.Inclusion(model, method=method).fit(samples.X, samples.Xdot, samples.U)


def _misses(lo: np.ndarray, hi: np.ndarray, truth: np.ndarray) -> int:
    return int(np.count_nonzero(~((lo <= truth) & (truth <= hi))))


def _finite(width: float) -> float | None:
    """JSON has no infinity, so an unbounded width is `None`."""
    return float(width) if np.isfinite(width) else None
