"""Set a controller's guard up, and read what it has proven."""

import math
from collections.abc import Iterator
from dataclasses import astuple
from fractions import Fraction
from typing import Any

import numpy as np

from datatanumba._base import checks as check
from datatanumba._base.errors import ModelError
from datatanumba._base.limits import MAX_CONSTRAINTS
from datatanumba._base.status import Status
from datatanumba._compiler.build import Build
from datatanumba._compiler.workspace import Workspace
from datatanumba._control.timing import Timing
from datatanumba._tubes.formula import Formula
from datatanumba._tubes.tube import Tube
from datatanumba.box import Box
from datatanumba.inclusion import Inclusion
from datatanumba.kernels.predict.zonotopes.zonotope import HELD

MAX_PERIODS = 100_000
# A longer horizon holds each of the fallback's commands for several periods. That would waste a
# rate limit, so one allows more slices.
MOST_SLICES, MOST_SLICES_WITH_RATE = 50, 200
# With more states, a slice is dear, and twice as long unless the delay would then cut it.
_MANY_STATES = 8
# The loose generators for each state, and where several inputs with lag pass noise on.
_ORDER, _LAGGED_ORDER = 14, 20
# The fallback's greatest pace: in units of the horizon, but at least this in units of the period.
_PACE, _LEAST_PACE = 5.0, 0.03
# An eased law's greatest pace, over the other's, and its other settings in `Clock`.
_EASED_PACE = 8.0
_EASED = {
    "eased_phase": 0.6, "ease": 300.0, "eased_margin": 1.2, "eased_inset": 1.0, "eased_growth": 0.1,
    "spare": 0.3,
}  # fmt: skip
_SLACK = 2.0**-44  # Covers times that are rounded decimals.


class Guard:
    """The guard's settings. It keeps no view of the workspace, so that it can be copied."""

    def __init__(self, inclusion: Inclusion, seconds: Any, timing: Timing, rate_limit: Any) -> None:
        self.seconds, dt = check.number(seconds, "safe_horizon"), float(timing.dt)
        if not dt * (1 - 1e-9) <= self.seconds <= dt * MAX_PERIODS:
            raise ModelError(
                f"safe_horizon is in seconds, and must be between dt = {dt:g} and the limit of "
                f"{MAX_PERIODS} periods, not {seconds}"
            )
        if inclusion.method == "paper":
            raise ModelError('safe_horizon needs the default method, not method="paper"')
        self._shortest = float(timing.dt - timing.jitter)
        self._wanted = math.ceil(self.seconds / self._shortest - 1e-9)
        most = MOST_SLICES if rate_limit is None else MOST_SLICES_WITH_RATE
        self._periods = -(-math.ceil(self.seconds / dt - 1e-9) // most)
        if len(inclusion.model.states) > _MANY_STATES and rate_limit is None:
            halved = self._wanted > most // 2 * self._periods
            self._periods *= 1 + (halved and not timing.delay % (2 * self._periods * timing.dt))
        self._slices, self._dt = -(-self._wanted // self._periods), dt
        late, share = divmod(timing.delay / (timing.dt * self._periods), 1)
        self._late: tuple[int, Fraction] = int(late), share
        self._warp, self._sliver = _slips(timing, self._periods, bool(share))
        self._inclusion, self._model, self._timing = inclusion, inclusion.model, timing
        side = inclusion._memory
        self._noise_axes = len(self._model.inputs) > 1 and bool(side["side.state_noise"].any())
        self._order = _LAGGED_ORDER if self._noise_axes and side["side.lag"].any() else _ORDER

    def sizes(self, build: Build) -> dict[str, int]:
        """Return the lengths that the guard's records need."""
        n, m = len(self._model.states), len(self._model.inputs)
        fences, lengths = MAX_CONSTRAINTS + 2 * n, self._formula(build).lengths
        lengths |= {
            "generators": lengths["drives"] + self._order * n + m,
            "curved": 0,
            "holds": HELD + self._late[0] + 2 + (self._sliver > 0),
            "late": self._late[0] + 2,
            "rows": self._slices + 1,
            "fences": fences,
            "pushes": fences + m,
            "variables": n + m,
        }
        lengths["unknowns"] = int(self._inclusion._memory["side.unknowns"])
        return {f"guard.{name}": length for name, length in lengths.items()}

    def write(self, c: Workspace) -> None:
        """Fill the guard's constants. This comes after `set_differenced`."""
        formula = self._formula(c.build)
        formula.lay_out(c, "guard.proof.flow.linearisation")
        formula.write_first(c, "guard.fallback.nominal.values", slopes=False)
        formula.write_first(c, "guard.fallback.nominal.slopes", slopes=True)
        n, memory = len(self._model.states), self._inclusion._memory
        noise, (dt, _, jitter) = 2 * memory["side.state_noise"][:n], astuple(self._timing)
        saving = noise * float(1 / (dt + jitter) - jitter / (dt * (dt - jitter))) * (1 - _SLACK)
        pooled = (c["task.settings.differenced"][:n] > 0) & (c["past.known_rows"][:n] == 0)
        pace = max(_PACE / self.seconds, _LEAST_PACE / self._dt)
        fields = {
            "pool.pooling.rows": pooled & (saving > 0) & np.equal(formula.free_rows, 0),
            "pool.pooling.saving": saving,
            "pool.pooling.ends": noise / self._dt * (1 + _SLACK),
            "clock.seconds": self.seconds,
            "clock.periods": self._periods,
            "clock.slices": self._slices,
            "clock.slice": self._periods * self._dt,
            "clock.slices_late": self._late[0],
            "clock.share_late": float(self._late[1]),
            "clock.top_pace": pace,
            "clock.eased_pace": _EASED_PACE * pace,
            **{f"clock.{name}": value for name, value in _EASED.items()},
            "clock.shortest": self._shortest,
            "clock.sliver": self._sliver,
            "refutations": self._contradictions(),
            "proof.flow.zonotope.capacity": c.sizes["guard.generators"] - len(self._model.inputs),
            "proof.flow.zonotope.pending": c.sizes["guard.holds"] - HELD if any(self._late) else 0,
            "proof.flow.warp": self._warp,
            "proof.noise_axes": self._noise_axes,
            "proof.flow.zonotope.holds": c.sizes["guard.holds"],
            "proof.flow.zonotope.closed": True,
        }
        for name, value in fields.items():
            c[f"guard.{name}"] = value

    def start_episode(self, c: Workspace) -> None:
        """Withdraw the promise."""
        for name in ("promise.left", "promise.coasting", "fallback.warm", "caution", "impatience"):
            c[f"guard.{name}"][()] = 0

    def safe_for(self, c: Workspace) -> float:
        """Return the seconds for which the limits, as they are now, are proven."""
        left = c["guard.promise.left"].item()
        if not left or not self._covers(c):
            return 0.0
        return self.seconds if left >= self._wanted else float(left * self._shortest)

    def safe_tube(self, c: Workspace) -> Tube | None:
        """Return what is left of the proof's tube, with times counted from the last measurement."""
        if not self.safe_for(c):
            return None
        page, n = c["guard.promise.page"].item(), len(self._model.states)
        first, within = divmod(c["guard.promise.age"].item(), self._periods)
        states = c["guard.promise.states"][page, first:, :, :n].copy()
        swept = c["guard.promise.swept"][page, first:-1, :, :n].copy()
        if within:
            states[0] = swept[0]
        t = np.maximum(np.arange(len(states)) * self._periods - within, 0) * self._dt
        between = Box._of(swept[:, 0], swept[:, 1])
        return Tube(
            t, states[:, 0], states[:, 1], Status.OK, len(swept), between, self._model.states
        )

    def obstacles(self, c: Workspace, limits: list[tuple[str, np.ndarray, float]]) -> Iterator[str]:
        """Say why the last tick made no new promise, given each constraint in words."""
        if c["guard.promise.age"] == 0 and self.safe_for(c):
            return
        lead = f"The limits are proven for {self.safe_for(c):g} s of {self.seconds:g}"
        if (ticks := c["guard.probation"].item()) and not c["guard.defers"]:
            yield f"{lead}, since the model was refuted. It must hold for {ticks} more ticks."
            return
        if not c["guard.proofs"]:
            yield f"{lead}, since the model or the measurement cannot bear a new proof."
            return
        reached = c["guard.proof.reached"]
        rows = [(words, bound) for words, _, bound in limits if bound != math.inf]
        if crossed := [words for r, (words, bound) in enumerate(rows) if reached[r] > bound]:
            yield f"{lead}: even under the fallback, {crossed[0]} could be broken."
        elif (strain := c["guard.proof.strain"][: len(self._model.inputs)]).max() >= 1:
            name = self._model.inputs[strain.argmax()]
            yield (
                f"{lead}: noise and doubt about the model would take {name} past its range or its "
                "rate limit. Give terms, narrower bounds or more varied data, or a shorter "
                "safe_horizon."
            )
        else:
            yield f"{lead}: the fallback's tube leaves the domain, or grows without bound."

    def _formula(self, build: Build) -> Formula:
        try:
            return Formula(self._model, build)
        except ModelError as error:
            raise ModelError(f"safe_horizon: {error}") from None

    def _contradictions(self) -> int:
        return int(self._inclusion._memory["trust.contradictions"][: len(self._model.states)].sum())

    def _covers(self, c: Workspace) -> bool:
        """The limits or the memory may have changed since the tick, which makes the same test."""
        count = c["task.constraints.count"].item()
        return bool(
            c["misses.count"] + self._contradictions() == c["guard.promise.setbacks"]
            and count <= c["guard.promise.fences"].item()
            and (c["task.constraints.normal"][:count] == c["guard.promise.normal"][:count]).all()
            and (c["task.constraints.bound"][:count] >= c["guard.promise.reached"][:count]).all()
            and (c["task.settings.rate_step"] >= c["guard.promise.rate_step"]).all()
        )


def _slips(timing: Timing, periods: int, switches: bool) -> tuple[float, float]:
    """On a clock that counts each period as `dt`, bound the errors of rate and of arrival."""
    warp, length = timing.jitter / timing.dt, timing.dt * periods
    early = timing.delay * warp / (1 - warp)
    if early > length:
        raise ModelError(
            f"safe_horizon: over this delay, jitter adds up to {float(early):.3g} s, and the guard "
            f"allows {float(length):.3g} s; state a smaller jitter or delay"
        )
    sliver = early * (1 + warp) + 2 * warp * length * switches
    return float(warp) * (1 + _SLACK) + _SLACK * bool(warp), float(sliver) * (1 + _SLACK)
