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
from .._common.entries import entries_of
from .._common.progress import progress_bar
from .._common.skeleton import ESTIMATE, Key, ModelLike, Skeleton, Values, filled
from .._prediction.actuators import acting_inputs, lag_of, settling
from .._prediction.baseline import Baseline
from .._prediction.replay import CAPACITY, LOGGED_COMMANDS, Replay, learn, with_learner_of
from .._prediction.tubes import steps_in
from .._readers.log import Log
from .._readers.reading import LogLike, as_log
from .advice import advice, lag_warning, unexcited_inputs
from .gains import share_evidence
from .news import News
from .proposals import Proposal, Row
from .residuals import Settings
from .rounding import round_out, round_up
from .steps import Steps, sample
from .support import for_any_signal, merged
from .timing import timing
from .trials import Trials, excerpt

CAVEAT = (
    "Estimated bounds are assumptions, not proofs. They agree with this log; the system may break "
    "them where the log has not been, and every certificate holds only as long as they do."
)

_FEWEST_STEPS, _FEW_STEPS = 8, 100
_WIDENINGS = 6
_DEFAULT_STEPS = 10
_GUESSED = 0.25  # Of a step's effect.
_MINOR = 0.5  # A disturbance that grows by less serves the logged commands too.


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
    horizon: float | None = None,
    margin: float = 1.25,
    outliers: float = 0.0,
    fitted_ranges: bool = True,
    capacity: int = CAPACITY,
    progress: bool = False,
) -> Calibration:
    """Estimate what `model` leaves open, and record the inputs and states where that holds.

    The estimates are assumptions, not proofs. Whatever the model states is kept.

    Parameters
    ----------
    model
        A Model, a model file or its dictionary. `lipschitz = "estimate"` marks an entry.
    log
        A Log, anything that `read_log` takes, or a list of these.
    horizon
        The seconds over which tubes should be narrowest. The default is ten of the log's steps.
    margin
        The factor between what the log needs and what is proposed, at least 1.
    outliers
        The fraction of steps that the bounds need not explain.
    fitted_ranges
        Whether ranges may pin an entry near its fit where that narrows a tube by 15%.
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
    log = _inside_domain(skeleton, whole)
    if (usable := int(log.connected.sum())) < _FEWEST_STEPS:
        raise DataError(
            f"{log.source}: has {count(usable, 'step')} between neighbouring rows, and "
            f"calibration needs at least {_FEWEST_STEPS}."
        )
    warnings = list(log.warnings)
    if usable < _FEW_STEPS:
        warnings.append(f"{usable} steps are little evidence. Use a longer log or more margin.")
    skeleton = _with_implied_blanks(skeleton, log, warnings)
    steps = _DEFAULT_STEPS if horizon is None else steps_in(horizon, log)
    if horizon is not None and steps > usable:
        raise DataError(f"{log.source}: is shorter than the horizon of {horizon:g} s.")
    settings = Settings(margin, outliers, steps * log.period, fitted_ranges)
    values = _input_limits(skeleton, log)
    timed, lag_doubt = timing(skeleton, filled(skeleton.draft, values), excerpt(log))
    values |= timed
    untimed = {key[1]: lag_doubt for key in timed if key[0] == "lag"}
    values |= _input_noise(skeleton, filled(skeleton.draft, values), log, margin)
    draft = filled(skeleton.draft, values)
    rows, chosen, bounds = _estimate(skeleton, draft, log, settings, capacity, progress)
    values |= bounds
    record: Values = {}
    if values:
        table = {"horizon": float(f"{settings.horizon:.6g}")}
        record["calibration",] = table | Baseline.fit(draft, log, steps).to_table(log.states)
    allowed = int(outliers * usable)
    draft = filled(skeleton.draft, record)
    doubts = [row.doubt for row in rows]
    added = for_any_signal(doubts, filled(draft, values), values, log, untimed, margin)
    for key in [key for key in added if added[key] < _MINOR * values[key]]:
        values[key] = round_up(values[key] + added.pop(key))
    check = _widen_until_consistent(draft, values, whole, allowed, capacity, progress)
    if added:
        logged = {key[1]: values[key] for key in added}
        values |= {key: round_up(values[key] + more) for key, more in added.items()}
        draft = filled(draft, {("calibration", LOGGED_COMMANDS): logged})
        check = with_learner_of(check, Model.from_dict(filled(draft, values)))
    warnings += [lag_warning(name) for name, share in untimed.items() if share > _GUESSED]
    unexcited = unexcited_inputs(filled(draft, values), log)
    warnings += [*unexcited.values(), *advice(values, rows, chosen, check, allowed, unexcited)]
    return Calibration(
        check.inclusion.model,
        {".".join(key): value for key, value in values.items()},
        tuple(unexcited),
        check,
        len(check.contradictions) <= allowed and bool(check.certified.any()),
        tuple(dict.fromkeys((*warnings, *check.warnings))),
    )


def _inside_domain(skeleton: Skeleton, log: Log) -> Log:
    """The model claims nothing outside its domain, so rows there are no evidence."""
    inside = np.ones(len(log), bool)
    tables = skeleton.draft
    if any(key[0] == "lag" for key in skeleton.blanks):  # Its stand-in says nothing of the system.
        tables = tables | {"lag": {}}
    columns = [*log.X.T, *acting_inputs(tables, log)[0].T] if "domain" in tables else []
    for name, (lo, hi) in tables.get("domain", {}).items():
        x = columns[(*log.states, *log.inputs).index(name)]
        inside &= (lo <= x) & (x <= hi)
        if not inside.any():
            raise DataError(f"{log.source}: no row lies in [domain]; {name!r} starts at {x[0]:g}.")
    return log if inside.all() else log[inside]


def _with_implied_blanks(skeleton: Skeleton, log: Log, warnings: list[str]) -> Skeleton:
    """Add blanks for what the model lacks in order to follow the log."""
    blanks: Values = dict.fromkeys(skeleton.blanks, ESTIMATE)
    for k, state in enumerate(log.states):
        entries = entries_of(skeleton.draft, state)
        if log.Xdot is None or np.isnan(log.Xdot[0]).any():  # Differencing needs bounded slopes.
            blanks |= {
                (*e.key, "lipschitz"): ESTIMATE
                for e in entries
                if e.free and "lipschitz" not in e.table
            }
        # A state with no entry at all cannot move, so one that does was left for us to describe.
        if not entries and np.ptp(log.X[:, k]) > 0:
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


def _estimate(
    skeleton: Skeleton,
    draft: dict[str, Any],
    log: Log,
    settings: Settings,
    capacity: int,
    progress: bool,
) -> tuple[list[Row], list[Proposal], Values]:
    """Fit to a sample of the log, choose by trial, and bound the residuals on all of it."""
    part = sample(
        log, round(settings.horizon / log.period), round(settling(draft, log) / log.period)
    )
    steps = Steps(draft, part)
    if steps.used.sum() < _FEWEST_STEPS:
        raise DataError(f"{log.source}: is too short for a delay of {draft['delay']:g} s.")
    news = News(steps)
    rows = [Row(skeleton, steps, news, state, settings) for state in log.states]
    for l in range(len(log.inputs)):
        share_evidence([row.doubt.gains[l] for row in rows if l in row.doubt.gains])
    options = []
    with progress_bar("calibrating", 3 * len(log.states), progress, "state") as bar:
        for row in rows:
            options.append(row.proposals(np.array([each.blur for each in rows])))
            bar.update()
        chosen, aids = Trials(draft, log, capacity, settings.horizon).choose(options, bar)
        steps = steps if part is log else Steps(draft, log)
        for k, row in enumerate(rows):
            chosen[k] = chosen[k] if part is log else row.on_whole_log(chosen[k], steps)
            bar.update()
    return rows, chosen, merged([*aids, *(proposal.values for proposal in chosen)])


def _input_noise(skeleton: Skeleton, draft: dict[str, Any], log: Log, margin: float) -> Values:
    """Bound the gap between each measured actuator value and the lagging command."""
    values: Values = {}
    for l, name in enumerate(log.inputs):
        key: Key = ("noise", "input", name)
        if log.acting is None or not np.isfinite(log.acting[0, l]):
            values |= {key: 0.0} if key in skeleton.blanks else {}
        elif skeleton.stated(key) is None:
            at_rows, _, known = acting_inputs(draft, log)
            values[key] = round_up(margin * np.abs(log.acting - at_rows)[known, l].max())
    return values


def _widen_until_consistent(
    draft: dict[str, Any], values: Values, log: Log, allowed: int, capacity: int, progress: bool
) -> Replay:
    """Replay the whole log, and double the estimates in `values` of any state it contradicts."""
    remaining = _WIDENINGS
    while True:
        model = Model.from_dict(filled(draft, values))
        check = learn(model, log, capacity, progress)
        blamed = {state for _, state in check.contradictions}
        keys = [
            key
            for key in values
            if (
                key[0] in ("f", "G")
                and key[1] in blamed
                and {"lipschitz", "curvature"} & {*key[2:]}
            )
            or (key[0] in ("noise", "disturbance") and key[-1] in blamed)
        ]
        if len(check.contradictions) <= allowed or not keys or not remaining:
            return check
        del check  # Its bands are as large as the log, twice over.
        values.update({key: _doubled(values[key]) for key in keys})
        remaining -= 1


def _doubled(bound: Any) -> Any:
    if isinstance(bound, dict):
        return {name: _doubled(slope) for name, slope in bound.items()}
    return round_up(2 * bound)
