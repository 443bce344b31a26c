"""What a user should know before relying on a calibrated model."""

from collections.abc import Collection, Iterator
from typing import Any

import numpy as np

from .._common.skeleton import Values
from .._prediction.replay import Replay
from .._readers.log import Log
from .proposals import Proposal, Row, is_unexcited


def unexcited_inputs(model: dict[str, Any], log: Log) -> dict[str, str]:
    """Describe each input that stands still, or moves only in step with others."""
    found = {}
    for name, u in zip(log.inputs, log.U.T, strict=True):
        if is_unexcited(u, model["inputs"][name]):
            found[name] = f"it stays between {u.min():g} and {u.max():g}"
    moving = [l for l, name in enumerate(log.inputs) if name not in found]
    if len(moving) > 1:
        correlation = np.corrcoef(log.U[:, moving].T) + 1e-12 * np.eye(len(moving))
        own_variance = 1 / np.diag(np.linalg.inv(correlation))
        tied = [log.inputs[l] for l, own in zip(moving, own_variance, strict=True) if own < 1e-6]
        for name in tied:
            others = ", ".join(repr(other) for other in tied if other != name) or "other inputs"
            found[name] = f"it moves only together with {others}"
    return {
        name: f"The log never excites the input {name!r}: {how}. What the model says of its effect "
        "is a guess."
        for name, how in found.items()
    }


def lag_warning(name: str) -> str:
    """For an input whose time constant the log leaves in doubt."""
    return (
        f"The log hardly shows the lag of {name!r}, so a tube under a sudden change of it rests on "
        "a guess. Record a log with steps in it, or state a range such as [0.02, 0.1] under [lag]."
    )


def _gain_warnings(
    values: Values, rows: list[Row], log: Log, skipped: Collection[str]
) -> Iterator[str]:
    """Name each input that has an unknown gain in some state, and a bounded one in none."""
    for l, name in enumerate(log.inputs):
        if name in skipped or (limits := values.get(("domain", name))) is None:
            continue
        gains = [row.doubt.gains[l] for row in rows if l in row.doubt.gains]
        only = f"Nothing is certified outside [{limits[0]:g}, {limits[1]:g}]"
        if any(gain.is_feedback for gain in gains):
            yield (
                f"The input {name!r} follows from the states, so the log cannot show its effect. "
                f"{only}, and little inside. Record a log with a small independent signal added "
                "to it, or state the gain's `bounds`."
            )
        elif not all(gain.is_bounded for gain in gains):
            yield (
                f"The log does not bound every gain of {name!r}: the input varies too little, or "
                f"feedback hides its effect. {only}. Record a log that moves it further."
            )


def advice(
    values: Values,
    rows: list[Row],
    chosen: list[Proposal],
    check: Replay,
    allowed: int,
    unexcited: Collection[str],
) -> list[str]:
    """The warnings on the estimates. The inputs `unexcited` have had theirs."""
    advice = list(_gain_warnings(values, rows, check.log, unexcited))
    for state, proposal in zip(check.log.states, chosen, strict=True):
        if proposal.misfit > 4 and any(key[-1] == "lipschitz" for key in proposal.values):
            advice.append(
                f"The dynamics of {state!r} vary more than its Lipschitz bounds say. At this "
                "sampling rate and noise the tube is narrower with that variation counted as "
                "disturbance. A `known` part or a shorter `depends_on` would help."
            )
        time, ratio = proposal.residual.spike
        if ratio > 4 and {("disturbance", state), ("noise", "state", state)} & values.keys():
            advice.append(
                f"The step at t = {time:g} s sets the bounds of {state!r}: it is {ratio:.3g} times "
                "as far off as 99% of the steps. If that is an impact or a glitch, leave it out "
                "with --start and --end, or allow for it with --outliers."
            )
    if pinned := [s for s, p in zip(check.log.states, chosen, strict=True) if p.kind == "ranges"]:
        advice.append(
            f"The ranges in the entries of {', '.join(pinned)} follow the fit, so they describe "
            "this system as it was. If its payload or gains will change, use --no-fitted-ranges."
        )
    if len(check.contradictions) > allowed:
        time, state = check.contradictions[0]
        advice.append(
            f"The log contradicts what the model states about {state!r}, first at t = {time:g} s. "
            'Loosen those bounds, or replace them by "estimate".'
        )
    return advice
