"""Choose among proposed bounds by trying them on the real learner."""

import re
from typing import Any

import numpy as np

from datatanumba import Model, ModelError

from .._common.entries import entries_of
from .._common.skeleton import Values, filled, lookup
from .._prediction.replay import Replay, replay
from .._readers.log import Log
from .proposals import Proposal
from .rounding import round_out
from .support import merged

_TRIAL_PIECES, _TRIAL_ROWS = 3, 1000
_TRIAL_TUBES = 25
_WORTH_A_CHANGE = 0.85
_DOMAIN_SLACKS = (1.0, 0.25, 0.05, 0.01)


def excerpt(log: Log) -> Log:
    """A few stretches from the start to the end of a log, few enough to replay many times."""
    if len(log) <= _TRIAL_PIECES * _TRIAL_ROWS:
        return log
    linked = np.flatnonzero(log.connected)
    starts = np.linspace(0, max(len(linked) - _TRIAL_ROWS, 0), _TRIAL_PIECES).astype(int)
    rows = np.concatenate([linked[start : start + _TRIAL_ROWS] for start in starts])
    return log[np.union1d(rows - 1, rows)]


class Trials:
    """Replays of an excerpt of the log, each with other values in the model's blanks."""

    def __init__(self, draft: dict[str, Any], log: Log, capacity: int, horizon: float) -> None:
        self._draft, self._capacity = draft, capacity
        self._excerpt = excerpt(log)
        stretches = np.diff(np.flatnonzero(np.append(~self._excerpt.connected, True))) - 1
        self._horizon = min(horizon, max(stretches.max() // 2, 1) * self._excerpt.period)
        self._domains = [{}, *(_domain(draft, log, slack) for slack in _DOMAIN_SLACKS)]
        self._domain = self._domains[0]

    def choose(
        self, options: list[list[Proposal]], bar: Any
    ) -> tuple[list[Proposal], list[Values]]:
        """Return a proposal for each state, and the further assumptions that they need.

        Each state starts from its first option, and leaves it only for a clearly better tube.
        """
        chosen = self._first_that_certify(
            [[p for p in row if p.kind == "slopes"] for row in options]
        )
        result = self._attempt(chosen, self._domain, self._horizon)
        for kind in ("ranges", "terms", "curvature"):
            # One state's tube feeds another's, so first try a kind in all states at once.
            offers = {
                k: proposal
                for k, row in enumerate(options)
                for proposal in row
                if proposal.kind == kind and chosen[k].kind == "slopes"
            }
            for group in (offers, *({k: offer} for k, offer in offers.items() if len(offers) > 1)):
                chosen, result = self._improved(chosen, result, group)
        for k, row in enumerate(options):
            for candidate in [p for p in row if p.kind == "slopes" == chosen[k].kind]:
                chosen, result = self._improved(chosen, result, {k: candidate})
            bar.update()
        values = merged([proposal.values for proposal in chosen])
        aids = [merged([proposal.loose for proposal in chosen])]
        aids += [{key: limits} for key, limits in self._domain.items()]
        return chosen, self._needed(aids, values, result)

    def _improved(
        self, chosen: list[Proposal], result: Replay, offers: dict[int, Proposal]
    ) -> tuple[list[Proposal], Replay]:
        """Take those offers that are clearly better for their state."""
        offers = {k: offer for k, offer in offers.items() if offer is not chosen[k]}
        while offers:
            changed = [offers.get(k, proposal) for k, proposal in enumerate(chosen)]
            try:
                trial = self._attempt(changed, self._domain, self._horizon)
            except ModelError:  # Too many terms, or one with no bounded slope on the domain.
                break
            better = {
                k: o
                for k, o in offers.items()
                if _is_better(trial, result, result.log.states[k], o.is_asked_for)
            }
            if len(better) == len(offers):
                return changed, trial
            offers = better
        return chosen, result

    def _first_that_certify(self, options: list[list[Proposal]]) -> list[Proposal]:
        """Choose the widest domain and the best fits with which the learner works at all.

        One slope that is too steep for the sampling rate leaves every state uncertified.
        """
        best = [row[0] for row in options]
        chosen = [max(row, key=lambda proposal: proposal.misfit) for row in options]
        shares = [self._certified(chosen, self._domains[0])]
        if shares[0] < 0.99:
            shares += [self._certified(chosen, domain) for domain in self._domains[1:]]
        self._domain = self._domains[int(np.argmax(np.array(shares) >= max(shares) - 0.01))]
        if self._certified(best, self._domain) > 0.5:
            return best
        for k, row in enumerate(options):
            trials = ([*chosen[:k], proposal, *chosen[k + 1 :]] for proposal in row)
            chosen = next((t for t in trials if self._certified(t, self._domain) > 0.5), chosen)
        return chosen

    def _certified(self, proposals: list[Proposal], domain: Values) -> float:
        """The share of certified rows, or -1 if the learner refuses the model."""
        try:
            return float(self._attempt(proposals, domain).certified.mean())
        except ModelError:  # A known part has no bounded slope on this domain.
            return -1.0

    def _attempt(
        self, proposals: list[Proposal], domain: Values, horizon: float | None = None
    ) -> Replay:
        return self._replay(merged([domain, *(p.loose | p.values for p in proposals)]), horizon)

    def _needed(self, aids: list[Values], values: Values, with_all: Replay) -> list[Values]:
        """Keep only those extra assumptions without which the bands are clearly worse."""
        allowance = 0.005 * len(self._excerpt) + 2 * len(self._excerpt.inputs) + 4
        for aid in [aid for aid in aids if aid and merged([aid, values]) != values]:
            rest = [other for other in aids if other is not aid]
            try:
                trial = self._replay(merged([*rest, values]))
            except ModelError:  # Differencing needs this part of the domain.
                continue
            if trial.uncertified <= with_all.uncertified + allowance and all(
                _WORTH_A_CHANGE * trial.median_width[state] <= width
                for state, width in with_all.median_width.items()
            ):
                aids = rest
        return aids

    def _replay(self, values: Values, horizon: float | None = None) -> Replay:
        model = Model.from_dict(filled(self._draft, values))
        return replay(
            model, self._excerpt, capacity=self._capacity, horizon=horizon, starts=_TRIAL_TUBES
        )


def _is_better(new: Replay, old: Replay, state: str, is_asked_for: bool) -> bool:
    """More rows covered, or else narrower tubes, or failing any tubes narrower bands."""
    gain = new.coverage[state] - old.coverage[state]
    widths = [(result.tubes or result).median_width[state] for result in (new, old)]
    if np.isinf(widths).all():
        widths = [result.median_width[state] for result in (new, old)]
    limit = np.inf if is_asked_for else _WORTH_A_CHANGE * widths[1]
    return gain > 0.05 or (gain > -0.005 and widths[0] < limit)


def _domain(draft: dict[str, Any], log: Log, slack: float) -> Values:
    """Widen the range of each state in a known part by `slack` times itself, keeping its sign."""
    states = log.states
    entries = [entry.table for state in states for entry in entries_of(draft, state)]
    used = set(re.findall(r"\w+", " ".join(str(entry.get("known", "")) for entry in entries)))
    domain: Values = {}
    for state, lo, hi in zip(states, log.X.min(axis=0), log.X.max(axis=0), strict=True):
        if state in used and lookup(draft, ("domain", state)) is None:
            extent = slack * (hi - lo or abs(hi) or 1.0)
            domain["domain", state] = round_out(
                max(lo - extent, lo / 2 if lo > 0 else -np.inf),
                min(hi + extent, hi / 2 if hi < 0 else np.inf),
            )
    return domain
