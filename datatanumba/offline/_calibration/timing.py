"""The delay and the lag between a logged command and its effect."""

import itertools
from typing import Any

import numpy as np

from .._common.entries import entries_of
from .._common.skeleton import Key, Skeleton, Values, filled
from .._readers.log import Log
from .dictionary import design
from .law import Law, solve
from .rounding import round_up
from .steps import Steps, Windows

_LONGEST_DELAY = 25  # Periods.
_TENTHS = np.arange(-9, 10) / 10
_WINDOW = 6
_NEAR_TIE = 0.1  # Of what a lag gains over none.
# A shifted command also stands in for an earlier state, so a small gain in fit proves no delay.
_WORTH_A_DELAY = 0.7


def timing(skeleton: Skeleton, draft: dict[str, Any], log: Log) -> Values:
    """Find the delay, and the one time constant for every open lag, that explain the log best."""
    lags = sorted(key for key in skeleton.blanks if key[0] == "lag")
    asked = ("delay",) in skeleton.blanks
    # Where the disturbance is stated, so is how well the model fits without a delay.
    implied = "delay" not in skeleton.draft and any(
        skeleton.stated(("disturbance", state)) is None for state in draft.get("G", ())
    )
    longest = min(_LONGEST_DELAY, _typical_stretch(log) // 8) * bool(
        log.inputs and (asked or implied)
    )
    if not (lags or longest):
        return {("delay",): 0.0} if asked else {}
    period = float(f"{log.period:.6g}")
    stated = draft.get("delay", 0.0)
    search = _Search(draft, log, lags, longest * period, (stated, 4 * period))
    coarse = period * np.geomspace(0.25, 128, 10) if lags else np.zeros(1)
    prompt = stated, search.best_lag(stated, search.first_dip(stated, coarse.tolist()))
    delay, lag = prompt
    if longest:
        late = search.best_of(prompt, period * np.arange(longest + 1))
        if late[0] or search.is_clearly_better(search.best_of(late, period * _TENTHS[9:]), late):
            # Terms that were chosen under the wrong timing make up for some of it.
            search = _Search(draft, log, lags, longest * period, late)
            late = search.best_of(late, late[0] + period * np.arange(-2, 3))
            between = search.best_of(late, late[0] + period * _TENTHS)
            late = between if search.is_clearly_better(between, late) else late
            if search.shows_a_delay(late, prompt):
                delay, lag = float(f"{late[0]:.7g}"), late[1]
    values: Values = dict.fromkeys(lags, round_up(search.shortest_lag(delay, lag), 2))
    return values | ({("delay",): delay} if asked or (longest and delay) else {})


def _typical_stretch(log: Log) -> int:
    return int(log.connected.sum() // np.count_nonzero(log.connected[1:] & ~log.connected[:-1]))


class _Search:
    """The misfit of a log under a delay and a lag, with each state's terms chosen once."""

    def __init__(
        self,
        draft: dict[str, Any],
        log: Log,
        lags: list[Key],
        longest: float,
        guess: tuple[float, float],
    ) -> None:
        self._draft, self._log, self._lags, self._longest = draft, log, lags, longest
        # Every candidate is judged on the same steps.
        used = self._steps(max(longest, guess[0]), guess[1]).used
        steps = self._steps(*guess)
        self._windows = Windows(steps.dt, used if used.any() else steps.used, _WINDOW)
        self._terms = {}
        for state in draft.get("G", ()):
            unknown = [entry for entry in entries_of(draft, state) if entry.unknown]
            self._terms[state] = Law(unknown, steps, steps.rates(state), 10, 0.0).terms
        self._errors: dict[tuple[float, float], np.ndarray] = {}

    def misfit(self, timing: tuple[float, float]) -> float:
        """The sum of the logarithms of the squared errors."""
        if timing not in self._errors:
            self._errors[timing] = self._log_errors(timing, quick=False)
        return float(self._errors[timing].sum())

    def shows_a_delay(self, late: tuple[float, float], prompt: tuple[float, float]) -> bool:
        """Whether a delay does more than mimic a slow disturbance, or an earlier state.

        Under feedback a delayed command is an earlier state, and with the present one that gives
        the derivative away. So a long delay must also win where both fits know earlier states.
        """
        if not self.is_clearly_better(late, prompt):
            return False
        if (self._log_errors(late, True) - self._log_errors(prompt, True)).sum() >= 0:
            return False
        back = round(late[0] / self._log.period)
        if back < _WINDOW:
            return True
        errors = [self._log_errors(timing, False, (back, back // 2)) for timing in (late, prompt)]
        return bool((errors[0] - errors[1]).min() < np.log(_WORTH_A_DELAY))

    def _log_errors(
        self, timing: tuple[float, float], quick: bool, backs: tuple[int, ...] = ()
    ) -> np.ndarray:
        steps = self._steps(*timing)
        if self._log.acting is not None:
            return np.log(
                [np.nansum((self._log.acting - steps.U_at_rows)[steps.known] ** 2) + 1e-300]
            )
        errors = []
        earlier = [np.roll(steps.X, back, axis=0) for back in backs]
        for state, terms in self._terms.items():
            means = self._windows(
                np.column_stack((steps.rates(state), design(terms, steps.X, steps.U), *earlier))
            )
            means = means[_WINDOW:] - means[:-_WINDOW] if quick else means
            A, y = means[:, 1:], means[:, 0]
            errors.append(np.mean((y - A @ solve(A, y)) ** 2) + 1e-14 * np.mean(y**2) + 1e-300)
        return np.log(errors)

    def is_clearly_better(self, new: tuple[float, float], old: tuple[float, float]) -> bool:
        """Whether the whole fits better, and some state much better."""
        if not self.misfit(new) < self.misfit(old):
            return False
        return bool((self._errors[new] - self._errors[old]).min() < np.log(_WORTH_A_DELAY))

    def best_of(self, start: tuple[float, float], delays: np.ndarray) -> tuple[float, float]:
        """The best of some delays. The lag gives up what the delay gains, and is then refined."""
        lag = start[1]
        pairs = [
            (delay, max(lag - (delay - start[0]), lag / 10) if self._lags else lag)
            for delay in np.unique(np.clip(delays, 0, self._longest)).tolist()
        ]
        delay, lag = min(pairs, key=self.misfit)
        return delay, self.best_lag(delay, lag)

    def first_dip(self, delay: float, lags: list[float]) -> float:
        """The shortest lag that beats the next, unless a longer one is clearly better.

        A long enough lag turns any input into a slow trend, which fits some of any drift.
        """
        pairs = [(delay, lag) for lag in lags]
        dips = (a for a, b in itertools.pairwise(pairs) if self.misfit(a) < self.misfit(b))
        first, best = next(dips, pairs[-1]), min(pairs, key=self.misfit)
        return (best if self.is_clearly_better(best, first) else first)[1]

    def best_lag(self, delay: float, best: float) -> float:
        """Refine a time constant."""
        finer = best * np.geomspace(0.6, 1 / 0.6, 15) if self._lags else [best]
        return float(min(finer, key=lambda lag: self.misfit((delay, lag))))

    def shortest_lag(self, delay: float, best: float) -> float:
        """The shortest lag that does nearly as well as the best. The learner waits out a lag."""
        least = self.misfit((delay, best))
        limit = least + _NEAR_TIE * min(self.misfit((delay, best / 20)) - least, 0.5)
        shorter = (best * np.geomspace(0.5, 1, 8)).tolist()
        return next((lag for lag in shorter if self.misfit((delay, lag)) <= limit), best)

    def _steps(self, delay: float, lag: float) -> Steps:
        values: Values = {("delay",): delay, **dict.fromkeys(self._lags, lag)}
        return Steps(filled(self._draft, values), self._log)
