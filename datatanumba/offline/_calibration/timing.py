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


def timing(skeleton: Skeleton, draft: dict[str, Any], log: Log) -> tuple[Values, float]:
    """Find the delay, and the one time constant for every open lag, that explain the log best.

    Also return the share of a step's effect that the doubt about this time constant leaves open.
    """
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
        return {("delay",): 0.0} if asked else {}, 0.0
    period = float(f"{log.period:.6g}")
    stated = draft.get("delay", 0.0)
    search = _Search(draft, log, lags, longest * period, (stated, 4 * period))
    coarse = period * np.geomspace(0.25, 128, 10) if lags else np.zeros(1)
    prompt = stated, search.best_lag(stated, search.first_dip(stated, coarse.tolist()))
    delay, lag = prompt
    if longest:
        delays = period * np.arange(longest + 1)
        late = search.best_of(prompt, search.before_an_echo(prompt, delays))
        if late[0] or search.is_clearly_better(search.best_of(late, period * _TENTHS[9:]), late):
            # Terms that were chosen under the wrong timing make up for some of it.
            search = _Search(draft, log, lags, longest * period, late)
            late = search.best_of(late, late[0] + period * np.arange(-2, 3))
            between = search.best_of(late, late[0] + period * _TENTHS)
            late = between if search.is_clearly_better(between, late) else late
            if search.shows_a_delay(late, prompt):
                delay, lag = float(f"{late[0]:.7g}"), late[1]
    values: Values = {("delay",): delay} if asked or (longest and delay) else {}
    if not lags:
        return values, 0.0
    lag = search.by_quick_changes(delay, search.shortest_lag(delay, lag), coarse.tolist())
    return dict.fromkeys(lags, round_up(lag, 2)) | values, search.doubt(delay, lag)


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
        if self._lags:  # A longer lag can stand in for the delay too.
            longer = abs(late[0] - prompt[0]) + late[1]
            for span in (2.0, 1.2, 1.04):
                lags = (longer * np.geomspace(1 / span, span, 7)).tolist()
                longer = min(lags, key=lambda lag: self._quick_misfit((prompt[0], lag)))
            if not self.is_clearly_quicker(late, (prompt[0], longer)):
                return False
        if self._quick_misfit(late) >= self._quick_misfit(prompt) - _NEAR_TIE:
            return False
        back = round(late[0] / self._log.period)
        if back < _WINDOW:
            return True
        errors = [self._log_errors(timing, False, (back, back // 2)) for timing in (late, prompt)]
        return bool((errors[0] - errors[1]).min() < np.log(_WORTH_A_DELAY))

    def _quick_misfit(self, timing: tuple[float, float]) -> float:
        return float(self._log_errors(timing, True, (0,)).sum())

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

    def is_clearly_quicker(self, new: tuple[float, float], old: tuple[float, float]) -> bool:
        """Whether some state's quick changes fit much better, whatever its slopes in the states.

        Under a single tone, those slopes can make up for any timing.
        """
        change = self._log_errors(new, True, (0,)) - self._log_errors(old, True, (0,))
        return bool(change.min(initial=0.0) < np.log(_WORTH_A_DELAY))

    def doubt(self, delay: float, lag: float) -> float:
        """How far the mean response to a unit step differs, for lags that fit about as well."""
        times = self._log.period * np.geomspace(1, 256, 17)

        def response(lag: float) -> np.ndarray:
            return lag * np.expm1(-times / lag) / times

        def fits(other: float) -> bool:
            return not self.is_clearly_quicker((delay, lag), (delay, other))

        factors = np.sqrt(2) ** np.arange(1, 11)
        sides = max(lag, self._log.period / 4) * factors, lag / factors[:6]
        others = [other for side in sides for other in itertools.takewhile(fits, side.tolist())]
        return float(max((np.abs(response(o) - response(lag)).max() for o in others), default=0.0))

    def by_quick_changes(self, delay: float, lag: float, lags: list[float]) -> float:
        """Correct a time constant that was bent to fit a slow disturbance."""

        def misfit(lag: float) -> float:
            return float(self._log_errors((delay, lag), True).sum())

        # The first dip, since a long enough lag fits some of any drift.
        dips = (a for a, b in itertools.pairwise(lags) if misfit(a) + _NEAR_TIE / 2 < misfit(b))
        best = min((next(dips, lag) * np.geomspace(0.7, 1 / 0.7, 9)).tolist(), key=misfit)
        return float(best) if self.is_clearly_quicker((delay, best), (delay, lag)) else lag

    def best_of(self, start: tuple[float, float], delays: np.ndarray) -> tuple[float, float]:
        """The best of some delays. The lag gives up what the delay gains, and is then refined."""
        delay, lag = min(self._pairs(start, delays), key=self.misfit)
        return delay, self.best_lag(delay, lag)

    def before_an_echo(self, start: tuple[float, float], delays: np.ndarray) -> np.ndarray:
        """The delays short of any at which a periodic input only repeats itself.

        Half a period later, such an input fits as well with the opposite gain. So a delay beyond
        a clear rise of the misfit has to explain the quick changes clearly better too, and the
        more so the higher the rise, since it shows how periodic the input is.
        """
        pairs = self._pairs(start, delays)
        best = min(pairs, key=self.misfit)
        for i, pair in enumerate(pairs[: pairs.index(best)]):
            early = min(pairs[: i + 1], key=self.misfit)
            if self.is_clearly_better(early, pair):
                peak = max(pairs[i : pairs.index(best)], key=self.misfit)
                first, rise, last = map(self._quick_misfit, (early, peak, best))
                wins = self.is_clearly_quicker(best, early) and first - last > (rise - first) / 4
                return delays if wins else delays[:i]
        return delays

    def _pairs(self, start: tuple[float, float], delays: np.ndarray) -> list[tuple[float, float]]:
        lag = start[1]
        return [
            (delay, max(lag - (delay - start[0]), lag / 10) if self._lags else lag)
            for delay in np.unique(np.clip(delays, 0, self._longest)).tolist()
        ]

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
