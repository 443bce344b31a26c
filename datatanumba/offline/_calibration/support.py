"""The inputs and states for which a log's estimates hold.

A slack of 0.25 widens the range that the log covers by a quarter of it at each end.
"""

from collections.abc import Iterable, Sequence
from typing import Any

import numpy as np

from datatanumba._base.limits import LARGEST

from .._common.basics import Array
from .._common.skeleton import Values, lookup
from .._prediction.actuators import lag_of
from .._readers.log import Log
from .doubt import Doubt
from .residuals import Residual, Settings
from .rounding import round_out
from .steps import Steps

WIDEST_SLACK = 2.0
SLACKS = (1.0, 0.5, 0.25)
_NEGLIGIBLE = 0.005  # Of the derivative's own spread.
AFFORDABLE = 0.05  # The share of a tube's width that more slack may cost.


def widened(values: Array, slack: float | Array) -> Array:
    """The box around some rows, as a row of lower and a row of upper ends."""
    lo, hi = values.min(axis=0), values.max(axis=0)
    # A signal that stands still gets a box all the same, which rounding cannot leave.
    reach = slack * (hi - lo) + 1e-6 * np.maximum(np.maximum(np.abs(lo), np.abs(hi)), 1e-3)
    return np.array([lo - reach, hi + reach])


def state_box(steps: Steps, slack: float, room: Array) -> Array:
    """A box around the log's states, within any stated domain.

    A tube from the edge of the log needs some `room`, and where feedback holds a state tightly
    that is more than the whole range.
    """
    box = widened(steps.log.X, 0.0)
    box += np.outer([-1, 1], slack * (box[1] - box[0]) + room)
    for j, name in enumerate(steps.log.states):
        box[:, j] = np.clip(
            box[:, j], *(lookup(steps.model, ("domain", name)) or (-np.inf, np.inf))
        )
    return box


def input_box(
    steps: Steps, doubt: Doubt, residual: Residual, settings: Settings
) -> tuple[Array, float]:
    """The inputs that the log supports, and what allowing them adds to the disturbance.

    An input whose gain the log does not bound gets no slack at all. Any other gets as much as the
    margin covers if the residual grows with the input, and more where that costs little.
    """
    model, seen = steps.model, np.vstack((steps.U[steps.used], steps.U_at_rows[steps.known]))
    least = min((settings.margin - 1) / 2, SLACKS[0])
    most = np.zeros(seen.shape[1])
    for l, gain in doubt.gains.items():
        most[l] = SLACKS[0] if gain.is_firm else max(SLACKS[-1], least) * gain.is_bounded

    def with_slack(slack: float) -> tuple[Array, float]:
        box, cost = widened(seen, np.minimum(most, max(slack, least))), 0.0
        growth = settings.margin
        for l, gain in doubt.gains.items():
            name = steps.log.inputs[l]
            # Slack beyond the limits is of no use, and would not be free.
            useful = widened(np.append(seen[:, l], model["inputs"][name]), 0.01)
            base = widened(seen[:, l], min(most[l], least))
            box[:, l] = np.clip(box[:, l], min(useful[0], base[0]), max(useful[1], base[1]))
            if (stated := lookup(model, ("domain", name))) is not None:
                box[:, l] = np.clip(stated, *useful)
            cost += gain.beyond(box[0, l], box[1, l], settings.margin * residual.disturbance)
            if size := np.abs(seen[:, l]).max():
                growth = max(growth, np.abs(box[:, l]).max() / size)
        return box, cost + residual.disturbance * (growth / settings.margin - 1)

    narrowest = with_slack(0.0)
    budget = narrowest[1] + max(
        AFFORDABLE * residual.rate(settings.horizon), _NEGLIGIBLE * doubt.swing
    )
    return next((found for found in map(with_slack, SLACKS) if found[1] <= budget), narrowest)


def input_domain(steps: Steps, box: Array, inputs: Iterable[int]) -> Values:
    """The `[domain]` of some inputs, with room for what is uncertain about the actuators."""
    model, values = steps.model, Values()
    for l in inputs:
        name = steps.log.inputs[l]
        room = 2 * (lookup(model, ("noise", "input", name)) or 0.0)
        if lag_of(model, name)[0]:  # Its enclosure only ever nears the command.
            room += 1e-4 * np.ptp(model["inputs"][name])
        values["domain", name] = round_out(box[0, l] - room, box[1, l] + room)
    return values


def state_domain(steps: Steps, box: Array, states: Iterable[int]) -> Values:
    """The `[domain]` of some states, with room for a measurement's error and for one step."""
    room = 3 * np.abs(np.diff(steps.log.X, axis=0)[steps.used]).max(axis=0)
    lo, hi = widened(steps.log.X, 0.0)
    lo, hi = np.minimum(box[0], lo - room), np.maximum(box[1], hi + room)
    return {("domain", steps.log.states[j]): round_out(lo[j], hi[j]) for j in states}


def for_any_signal(
    doubts: Sequence[Doubt],
    model: dict[str, Any],
    values: Values,
    log: Log,
    untimed: dict[str, float],
    margin: float,
) -> Values:
    """What to add to each estimated disturbance, because the log leaves a gain open.

    A log shows each rate only under the input of that moment. Under another input of the domain,
    the rate differs by the gain times the distance between the two, whatever the fit says. Of each
    `untimed` input, a share may act sooner or later than it says. A firm fit has no room for that.
    """
    distances = []
    for name, u in zip(log.inputs, log.U.T, strict=True):
        lo, hi = np.clip(
            lookup(model, ("domain", name)) or (-np.inf, np.inf),
            *widened(np.append(u, model["inputs"][name]), 0.0),
        )
        distances.append(max(hi - max(u.min(), lo), min(u.max(), hi) - lo))
    added = Values()
    for state, doubt in zip(log.states, doubts, strict=True):
        unseen = sum(
            (gain.unseen + gain.is_firm * gain.size * untimed.get(log.inputs[l], 0)) * distances[l]
            for l, gain in doubt.gains.items()
        )
        if unseen and (key := ("disturbance", state)) in values:
            added[key] = min(margin * unseen, LARGEST / 10)
    return added


def merged(parts: Iterable[Values]) -> Values:
    """Join values. Two domains of one signal give their intersection."""
    values: Values = {}
    for part in parts:
        for key, value in part.items():
            if key[0] == "domain" and key in values:
                value = [max(value[0], values[key][0]), min(value[1], values[key][1])]
            values[key] = value
    return values
