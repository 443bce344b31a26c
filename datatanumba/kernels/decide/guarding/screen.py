"""Guess the command nearest to the wanted one after which the fallback can still stop in time.

A rollout follows the fallback until it has settled, however long after the proven horizon that is.
It leaves part of each input's range and rate unused, so that the proof finds them to spare.
"""

import math

from datatanumba._base.limits import CEILING
from datatanumba._compiler.jit import inline, kernel
from datatanumba._compiler.lanes import (
    Box,
    Vec,
    box,
    clip,
    every,
    fma,
    hull,
    lane_mask,
    mag,
    mid,
    rad,
    some,
    splat,
    total,
    where,
    widen,
)
from datatanumba._compiler.records import Array, Matrix, Record, sized
from datatanumba.kernels.decide.guarding.fallback import Clock, Fallback, steer
from datatanumba.kernels.decide.guarding.fences import Fences
from datatanumba.kernels.decide.guarding.nominal import nominal_rate
from datatanumba.kernels.learn.learner import Learner
from datatanumba.kernels.learn.side import Side, plausible
from datatanumba.kernels.predict.exponential import exponentiate, times
from datatanumba.kernels.predict.zonotopes.linearisation import Form

_RANGE_SHARE, _RATE_SHARE = 0.9, 0.8
# A rollout's step, in units of `1 / pace`. It has settled after this many steps within its limits.
_STEP, _SETTLED = 0.15, 20
MOST_ROLLOUT_STEPS, PROJECTIONS, PROJECTION_SWEEPS, BISECTIONS = 160, 2, 12, 2
# A rollout may be wrong by this share of the way that it has gone toward a fence.
_DOUBT = 0.03
_FIRST, _LATER = range(2)
_UNSETTLED = -1e30


class Screen(Record):
    """Scratch. A slack is the least distance of a rollout from a fence, less its margin."""

    x: Vec
    actuators: Vec
    seconds: Array[float] = sized(2)  # Of the first step, and of the later ones.
    gain: Matrix[Vec] = sized(2, "order")  # The response of the linear part to a constant rate.
    mean_share: Array[Vec] = sized(2)  # How far a lag follows a command: on average, and in all.
    end_share: Array[Vec] = sized(2)
    lead: float  # The law's mean lead over a later step's start, as a share of that step.
    slack: Array[float] = sized("fences")
    wanted_slack: Array[float] = sized("fences")
    slope: Array[Vec] = sized("fences")  # Of each slack in the command. Lanes are inputs.
    force: Array[float] = sized("fences")


@kernel
def set_up_rollouts(
    side: Side, clock: Clock, fallback: Fallback, x: Vec, actuators: Vec, screen: Screen
) -> bool:
    """Start the rollouts at `x`. Return whether they can run."""
    screen.x, screen.actuators, e = x, actuators, fallback.plant.exponential
    for kind in (_FIRST, _LATER):
        h = clock.slice if kind == _FIRST else max(_STEP / fallback.gentle_pace, clock.slice)
        if not exponentiate(e, side.n, h, mag(x) + 1.0, 1e-6):
            return False
        screen.seconds[kind], screen.mean_share[kind], screen.end_share[kind] = (
            h,
            splat(1.0),
            splat(1.0),
        )
        for p in range(side.n):
            screen.gain[kind, p] = e.gain[p]
        for l in range(side.m):
            if side.at.lag[l] > 0.0:
                screen.end_share[kind, l] = gone = 1.0 - math.exp(-h / side.at.lag[l])
                screen.mean_share[kind, l] = 1.0 - gone * side.at.lag[l] / h
    latency = (0.5 + clock.slices_late + clock.share_late) * clock.slice
    screen.lead = max(0.5 - latency / screen.seconds[_LATER], -1.0)
    return True


@kernel
def roll_out(
    learner: Learner,
    form: Form,
    fences: Fences,
    fallback: Fallback,
    command: Vec,
    screen: Screen,
) -> float:
    """Fill `screen.slack` for `command` and then the fallback. Return the least."""
    side, x, acting, resting = learner.side, screen.x, screen.actuators, fallback.rest.u
    left = 1.0 - fences.reserve
    room = hull(widen(mid(fences.inputs), rad(fences.inputs) * left), resting)
    room = (room - resting) * _RANGE_SHARE + resting
    step = fences.rate_step * left * (_RATE_SHARE * screen.seconds[_LATER] / screen.seconds[_FIRST])
    for r in range(fences.count):
        screen.slack[r] = CEILING
    calm, elapsed, kind = 0, 0.0, _FIRST
    for _ in range(MOST_ROLLOUT_STEPS):
        mean = fma(command - acting, screen.mean_share[kind], acting)
        acting = fma(command - acting, screen.end_share[kind], acting)
        rate = nominal_rate(learner, form, fallback.nominal, x, mean)
        move = times(screen.gain[kind], rate, side.n)
        x, elapsed = x + move, elapsed + screen.seconds[kind]
        if not every(plausible(x)):
            break
        share = min(0.4 + elapsed * fallback.pace, 1.0)  # A tube takes time to widen.
        farther = fma(x - screen.x, _DOUBT, x)
        for r in range(fences.count):
            slack = fences.bound[r] - total(fences.normal[r] * farther) - share * fences.margin[r]
            screen.slack[r] = min(screen.slack[r], slack)
        if calm == _SETTLED:
            break
        wanted, cut = steer(side, fences, fallback, fma(move, screen.lead * kind, x), room)
        command, kind = clip(wanted, box(command - step, command + step)), _LATER
        calm = 0 if cut or some(mag(command - wanted) > 0.0) else calm + 1
    least = CEILING if calm == _SETTLED else _UNSETTLED
    for r in range(fences.count):
        least = min(least, screen.slack[r])
    return least


@inline
def _project(fences: Fences, wanted: Vec, allowed: Box, screen: Screen) -> Vec:
    """Find the nearest command that leaves each slack a little above zero, by their slopes."""
    weight, pull = rad(fences.inputs) * rad(fences.inputs), splat(0.0)
    for r in range(fences.count):
        screen.force[r] = 0.0
    for _ in range(PROJECTION_SWEEPS):
        for r in range(fences.count):
            slope, command = screen.slope[r], clip(wanted + pull, allowed)
            spare = 0.05 * total(mag(slope) * rad(allowed))
            short = spare - screen.wanted_slack[r] - total(slope * (command - wanted))
            force = max(screen.force[r] + short / (total(slope * slope * weight) + 1e-200), 0.0)
            pull, screen.force[r] = fma(slope * weight, force - screen.force[r], pull), force
    return clip(wanted + pull, allowed)


@kernel
def nearest_safe(
    learner: Learner,
    form: Form,
    fences: Fences,
    fallback: Fallback,
    wanted: Vec,
    retreat: Vec,
    allowed: Box,
    screen: Screen,
) -> tuple[Vec, bool]:
    """Return a command that passes a rollout, or else the best one tried. Say whether it passes."""
    if roll_out(learner, form, fences, fallback, wanted, screen) >= 0.0:
        return wanted, True
    for r in range(fences.count):
        screen.wanted_slack[r], screen.slope[r] = screen.slack[r], splat(0.0)
    move = where(wanted > mid(allowed), -rad(allowed), rad(allowed))
    for l in range(learner.side.m):
        roll_out(learner, form, fences, fallback, wanted + where(lane_mask(l), move, 0.0), screen)
        for r in range(fences.count):
            screen.slope[r, l] = (screen.slack[r] - screen.wanted_slack[r]) / move[l]
    nearest, slack = wanted, _UNSETTLED
    for _ in range(PROJECTIONS):
        nearest = _project(fences, wanted, allowed, screen)
        slack = roll_out(learner, form, fences, fallback, nearest, screen)
        if slack >= 0.0:
            return nearest, True
        for r in range(fences.count):
            screen.wanted_slack[r] = screen.slack[r] - total(screen.slope[r] * (nearest - wanted))
    retreat_slack = roll_out(learner, form, fences, fallback, retreat, screen)
    if retreat_slack < 0.0:
        return nearest if slack >= retreat_slack > _UNSETTLED else retreat, False
    safe = retreat
    for _ in range(BISECTIONS):
        middle = (safe + nearest) * 0.5
        if roll_out(learner, form, fences, fallback, middle, screen) >= 0.0:
            safe = middle
        else:
            nearest = middle
    return safe, True
