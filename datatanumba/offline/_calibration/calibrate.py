"""Propose the bounds that a model leaves open."""

import os
import re
import textwrap
from dataclasses import dataclass
from typing import Any

import numpy as np
import tomli_w

from datatanumba import DataError, Model, ModelError
from datatanumba._base.files import write_text
from datatanumba.model import FORMAT

from .._common.basics import count
from .._common.progress import progress_bar
from .._common.skeleton import ESTIMATE, Key, ModelLike, Skeleton, filled
from .._common.terms import terms_of
from .._prediction.replay import CAPACITY, Replay, replay
from .._readers.log import Log
from .._readers.reading import LogLike, as_log
from .fit import AFFINE
from .lag import lag_of
from .proposals import Proposal, Row, Steps, Values, is_unexcited, round_out, round_up
from .trials import Trials, excerpt

CAVEAT = (
    "Estimated bounds are assumptions, not proofs. They agree with this log; the system may break "
    "them where the log has not been, and every certificate holds only as long as they do."
)

_FEWEST_STEPS, _FEW_STEPS = 8, 100
_WIDENINGS = 6


@dataclass(frozen=True, eq=False)
class Calibration:
    """A complete model, and how it came about.

    Attributes
    ----------
    model
        The user's model with the estimates filled in.
    estimated
        Each estimate by its place in the model file, such as `f.vz.lipschitz`.
    unexcited_inputs
        Inputs whose effect the log does not show.
    check
        The calibration log, replayed with `model`.
    consistent
        Whether that replay certified rows and met no contradiction, beyond the allowed outliers.
    warnings
        What the user should know before relying on the model.
    """

    model: Model
    estimated: dict[str, Any]
    unexcited_inputs: tuple[str, ...]
    check: Replay
    consistent: bool
    warnings: tuple[str, ...]

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write the model file, with the list of estimates in a comment."""
        lines = [*textwrap.wrap(CAVEAT, 98), ""]
        lines += [f"Estimated from {count(len(self.check.log), 'row')}:"]
        lines += [f"  {key}" for key in self.estimated or ["nothing"]]
        if self.unexcited_inputs:
            lines += ["", f"Never excited by the log: {', '.join(self.unexcited_inputs)}"]
        header = "".join(f"# {line}".rstrip() + "\n" for line in lines)
        body = re.sub(
            r"\[\n((?: +.*,\n)+) *\]",
            lambda array: f"[{' '.join(map(str.strip, array[1].splitlines()))[:-1]}]",
            tomli_w.dumps({"format": FORMAT} | self.model.to_dict()),
        )
        write_text(path, f"{header}\n{body}")

    def summary(self) -> dict[str, Any]:
        """The result as plain data for JSON."""
        return self.check.summary() | {
            "estimated": self.estimated,
            "unexcited_inputs": list(self.unexcited_inputs),
            "consistent": self.consistent,
            "caveat": CAVEAT,
            "warnings": list(self.warnings),
        }


def calibrate(
    model: ModelLike,
    log: LogLike,
    *,
    margin: float = 1.25,
    outliers: float = 0.0,
    fitted_ranges: bool = True,
    capacity: int = CAPACITY,
    progress: bool = False,
) -> Calibration:
    """Estimate the Lipschitz, noise and disturbance bounds that `model` leaves open.

    The estimates are assumptions, not proofs. Whatever the model states is kept.

    Parameters
    ----------
    model
        A Model, a model file or its dictionary. `lipschitz = "estimate"` marks an entry.
    log
        A Log, or anything that `read_log` takes.
    margin
        The factor between what the log needs and what is proposed, at least 1.
    outliers
        The fraction of steps that the bounds need not explain.
    fitted_ranges
        Whether `bounds` may pin an entry near its fit where that narrows the band by 15%.
        Turn it off for a system whose payload or gains will change.
    capacity
        The size of the learner's memory in the trial replays.
    progress
        Show progress bars on a terminal.

    Raises
    ------
    ModelError, DataError
        For a mistake in the model or an option, or a log that is broken or too short.
    """
    if not 1 <= margin <= 100:
        raise ModelError(f"the margin is a factor from 1 to 100, such as 1.25, not {margin}.")
    if not 0 <= outliers <= 0.2:
        raise ModelError(f"outliers is a fraction from 0 to 0.2, such as 0.005, not {outliers}.")
    skeleton = Skeleton(model)
    whole = as_log(log, skeleton.draft, progress)
    log = _inside_domain(skeleton.model, whole)
    if (usable := int(log.connected.sum())) < _FEWEST_STEPS:
        raise DataError(
            f"{log.source}: has {count(usable, 'step')} between neighbouring rows, and "
            f"calibration needs at least {_FEWEST_STEPS}."
        )
    warnings = list(log.warnings)
    if usable < _FEW_STEPS:
        warnings.append(f"{usable} steps are little evidence. Use a longer log or more margin.")
    skeleton = _with_unlisted_states(skeleton, log, warnings)
    values = _input_limits(skeleton, log)
    values |= _lags(skeleton, filled(skeleton.draft, values), log)
    steps = Steps(filled(skeleton.draft, values), log)
    values |= _input_noise(skeleton, steps, margin)
    trials = Trials(filled(skeleton.draft, values), log, capacity)
    with progress_bar("calibrating", 2 * len(log.states), progress, "state") as bar:
        options = []
        for state in log.states:
            options.append(Row(skeleton, steps, state).proposals(margin, outliers, fitted_ranges))
            bar.update()
        del steps
        chosen, bounds = trials.choose(options, bar)
        values |= bounds
    allowed = int(outliers * usable)
    check = _widen_until_consistent(skeleton, values, whole, allowed, capacity, progress)
    unexcited = _unexcited(filled(skeleton.draft, values), log)
    warnings += [*unexcited.values(), *_advice(values, chosen, check, allowed)]
    return Calibration(
        check.inclusion.model,
        {".".join(key): value for key, value in values.items()},
        tuple(unexcited),
        check,
        len(check.contradictions) <= allowed and bool(check.certified.any()),
        tuple(dict.fromkeys((*warnings, *check.warnings))),
    )


def _inside_domain(model: Model, log: Log) -> Log:
    """The model claims nothing outside its domain, so rows there are no evidence."""
    inside = np.ones(len(log), bool)
    for name, (lo, hi) in model.to_dict().get("domain", {}).items():
        x = log.X[:, log.states.index(name)]
        inside &= (lo <= x) & (x <= hi)
        if not inside.any():
            raise DataError(f"{log.source}: no row lies in [domain]; {name!r} starts at {x[0]:g}.")
    return log if inside.all() else log[inside]


def _with_unlisted_states(skeleton: Skeleton, log: Log, warnings: list[str]) -> Skeleton:
    """A state with no entry at all cannot move, so one that does was left for us to describe."""
    blanks: Values = dict.fromkeys(skeleton.blanks, ESTIMATE)
    for k, state in enumerate(log.states):
        if not terms_of(skeleton.draft, state) and np.ptp(log.X[:, k]) > 0:
            keys = [("f", state), *(("G", state, name) for name in log.inputs)]
            blanks |= {(*key, "lipschitz"): ESTIMATE for key in keys}
            warnings.append(
                f"The model has no entry for {state!r}, so all of its f and G is taken as unknown. "
                f'If it is constant, put known = "0" under [f.{state}].'
            )
    return Skeleton(filled(skeleton.draft, blanks))


def _input_limits(skeleton: Skeleton, log: Log) -> Values:
    limits: Values = {}
    for name, u in zip(log.inputs, log.U.T, strict=True):
        if ("inputs", name) in skeleton.blanks:
            slack = 0.0 if np.ptp(u) else abs(u[0]) or 1.0
            lowest = 0.0 if lag_of(skeleton.draft, name)[1] else -np.inf
            limits["inputs", name] = round_out(max(u.min() - slack, lowest), u.max() + slack)
    return limits


def _lags(skeleton: Skeleton, draft: dict[str, Any], log: Log) -> Values:
    """Find the one time constant that, given to every open lag, explains the log best."""
    keys = sorted(key for key in skeleton.blanks if key[0] == "lag")
    if not keys:
        return {}
    log = excerpt(log)

    def misfit(time_constant: float) -> float:
        steps = Steps(filled(draft, dict.fromkeys(keys, time_constant)), log)
        if log.acting is not None:
            return float(np.nansum((log.acting - steps.U_at_rows) ** 2))
        errors = [Row(skeleton, steps, s).regression.fit(AFFINE).error for s in log.states]
        return float(np.sum(np.log(np.add(errors, 1e-300))))

    coarse = min(log.period * np.geomspace(0.25, 128, 10), key=misfit)
    return dict.fromkeys(keys, round_up(min(coarse * np.geomspace(0.6, 1.7, 15), key=misfit), 2))


def _input_noise(skeleton: Skeleton, steps: Steps, margin: float) -> Values:
    """Bound the gap between each measured actuator value and the lagging command."""
    log = steps.log
    values: Values = {}
    for l, name in enumerate(log.inputs):
        key: Key = ("noise", "input", name)
        if log.acting is None or not np.isfinite(log.acting[0, l]):
            values |= {key: 0.0} if key in skeleton.blanks else {}
        elif skeleton.stated(key) is None:
            values[key] = round_up(margin * np.abs(log.acting[:, l] - steps.U_at_rows[:, l]).max())
    return values


def _widen_until_consistent(
    skeleton: Skeleton, values: Values, log: Log, allowed: int, capacity: int, progress: bool
) -> Replay:
    """Replay the whole log, and double the estimates in `values` of any state it contradicts."""
    for remaining in reversed(range(_WIDENINGS + 1)):
        model = Model.from_dict(filled(skeleton.draft, values))
        check = replay(model, log, capacity=capacity, progress=progress)
        blamed = {state for _, state in check.contradictions}
        keys = [
            key
            for key in values
            if (key[-1] == "lipschitz" and key[1] in blamed)
            or (key[0] in ("noise", "disturbance") and key[-1] in blamed)
        ]
        if len(check.contradictions) <= allowed or not keys or not remaining:
            break
        values.update({key: round_up(2 * values[key]) for key in keys})
    return check


def _unexcited(model: dict[str, Any], log: Log) -> dict[str, str]:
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


def _advice(values: Values, chosen: list[Proposal], check: Replay, allowed: int) -> list[str]:
    advice = []
    for state, proposal in zip(check.log.states, chosen, strict=True):
        if proposal.misfit > 4 and any(key[-1] == "lipschitz" for key in proposal.values):
            advice.append(
                f"The dynamics of {state!r} vary more than its Lipschitz bounds say. At this "
                "sampling rate and noise the band is narrower with that variation counted as "
                "disturbance. A `known` part or a shorter `depends_on` would help."
            )
        time, ratio = proposal.spike
        if ratio > 4 and {("disturbance", state), ("noise", "state", state)} & values.keys():
            advice.append(
                f"The step at t = {time:g} s sets the bounds of {state!r}: it is {ratio:.3g} times "
                "as far off as 99% of the steps. If that is an impact or a glitch, leave it out "
                "with --start and --end, or allow for it with --outliers."
            )
    if pinned := [".".join(key[:-1]) for key in values if key[-1] == "region"]:
        advice.append(
            f"The `bounds` of {', '.join(pinned)} follow the fit, so they describe this system as "
            "it was. If its payload or gains will change, use --no-fitted-ranges."
        )
    if len(check.contradictions) > allowed:
        time, state = check.contradictions[0]
        advice.append(
            f"The log contradicts what the model states about {state!r}, first at t = {time:g} s. "
            'Loosen those bounds, or replace them by "estimate".'
        )
    return advice
