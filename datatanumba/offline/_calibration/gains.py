"""What a log shows of one input's gain, given that it may have been recorded in closed loop.

Feedback answers a disturbance with an input that cancels it. The two hide each other, and least
squares then finds too small a gain and too small a residual. Two estimates escape that: one from
the input's quick changes alone, and one from the part of the input that no state foretells.
That neither shows a bias proves nothing, so the gain may be whatever they do not rule out.
"""

from collections.abc import Sequence

import numpy as np

from .._common.basics import Array
from .law import Law, blocks, held_out_error, solve, states_of
from .news import News
from .steps import Windows

Estimate = tuple[float, float]  # With its standard error.

SIGMAS = 2.0
_SURE = 1.5 * SIGMAS
_WINDOWS_IN_A_SPELL = 10  # A spell is too short for a slow disturbance to change much.
_PERIODS = (3, 12)
_WANDERS_ON = 1.5  # A mean over a period falls short of the extreme, and a drift goes on.
_MEMORY = 3  # Rows that a controller is taken to look back on, as a PID controller does.
_SMALL = 0.25
_MOST_RESIDUAL = 1.5
_TIED = 0.1
_NO_INNOVATION = 0.2
_WORTH_A_BEND = 0.7
_HIDDEN = 6.0  # The best line leaves a sixth of the height of z |z|.


class Gain:
    """The evidence on the input `l` in a law.

    Attributes
    ----------
    bias, error
        What to add to the fitted gain, or 0 if no bias shows; and the standard error of that.
    size, unseen
        The gain, and how far off it may be if that is over half. Otherwise 0, and `error` holds it.
    is_feedback
        Whether the input follows from the states, so that the log cannot show its effect.
    has_no_news
        Whether the states and the earlier commands foretell it. A smooth dither is no news.
    has_effect
        Whether the gain is unknown, and clearly not zero.
    is_firm
        Whether the input's own effect dwarfs the residual, whatever the two have in common.
    is_bounded
        Whether the gain is firm, or clear of zero and within a factor of two by every estimate.
    """

    def __init__(self, law: Law, l: int, news: News) -> None:
        self._law, self._l = law, l
        self._seen = law.steps.U[law.steps.used, l]
        self._acting = law.windows(law.steps.U[:, l])
        own = [j for j, term in enumerate(law.terms) if term.entry.input == l]
        self._effect = law.A[:, own] @ law.coefficients[own]
        self._others = np.delete(law.A, own, axis=1)
        gain, error = _slope(
            self._acting, self._effect + law.residual, self._others, law.windows.overlap
        )
        self._plain_error, self._quick = error, self._from_quick_changes()
        # The law's terms in the states may be feedback's doing, and would then hide some gain.
        residuals = np.column_stack((law.step_residual, law.step_residual + law.step_drift))
        self._by_news = news.gains(l, residuals) if own else []
        self.bias, self.error = self._bias(gain) if own else (0.0, 0.0)
        bias = abs(self.bias / gain) if gain else np.inf
        # How far the input's own effect stands out from the residual.
        effect, residual = np.std(_unexplained(self._effect, self._others)), np.std(law.residual)
        self.is_firm = not own or bool(bias < _SMALL and residual < _SMALL * effect)
        # Either sign alone is excused by a firm gain: a smooth set-point, or a fast plant.
        # Nothing excuses a rough input that follows the states: it is their noise, fed back.
        follows, is_rough = self._follows_the_states()
        self.has_no_news = bool(own) and follows
        is_measured = any(abs(gain + b[0]) > _SURE * e for b, e in self._by_news) and not follows
        signs = (not is_measured and self._is_tied()) + follows + (follows and is_rough)
        self.is_feedback = bool(own) and signs > self.is_firm
        if self.is_feedback:
            self.bias, self.error, self.is_firm, bias = 0.0, 0.0, False, np.inf
        self.has_effect = bool(own) and abs(gain + self.bias) > _SURE * error
        is_clear = SIGMAS * max(error, self.error) < 2 * _SMALL * abs(gain + self.bias)
        stands_out = residual < _MOST_RESIDUAL * effect * (1 + min(bias, 1))
        is_clear &= not self._is_reversed(gain)
        self.is_bounded = self.is_firm or bool(bias < 1 and is_clear and stands_out)
        self.size, self.unseen = abs(gain + self.bias), 0.0
        is_fed_back = news.shows_feedback(l)
        # A loop that only answers a drift can give a close fit too, with the wrong gain.
        may_be_mimicked = is_fed_back and self.has_effect
        is_plain = self.is_firm and not (may_be_mimicked and self._is_easily_mimicked(is_rough))
        if own and np.ptp(self._seen) > 0 and not is_plain:
            miss = self._largest_miss(gain, is_fed_back)
            if bias >= 1:  # Feedback that hides most of a gain hides part of the correction too.
                miss = max(miss, abs(self.bias))
            if [law.terms[j].text for j in own] == ["1"]:
                limits = np.array(law.terms[own[0]].limits)
                miss = min(miss, float(np.abs(limits - gain - self.bias).max()))
            if miss < 2 * _SMALL * self.size:
                self.error = max(self.error, miss / SIGMAS)
            else:
                self.unseen = miss
        self._wander, self._unseen_wander = self._largest_wander()
        self._bend, self._unseen_bend = self._fitted_bend(), self._largest_bend()

    def beyond(self, lo: float, hi: float, allowed: float) -> float:
        """What a gain that wanders, or depends on its input, adds to the disturbance `allowed`."""
        seen = np.array([self._seen.min(), self._seen.max()])
        # The log may touch its extreme inputs only briefly, where a tube can hold them.
        shown = min(np.abs(self._bend(seen)).max(), allowed / 2)
        bend = np.abs(self._bend(np.array([lo, hi]))).max() - shown
        outside = max(seen[0] - lo, hi - seen[1], 0.0)
        # Even within the log's inputs, the worst gain need not have met the worst input.
        swing = np.abs(np.array([lo, hi]) - self._seen.mean()).max()
        wander = max(
            self._wander * (outside + np.ptp(seen) / 8),
            _WANDERS_ON * self._wander * swing - allowed,
        )
        far = self._unseen_wander * max(outside - np.ptp(seen) / 8, 0.0)
        edge = 1 + 2 * outside / (np.ptp(seen) or np.inf)
        if self.is_firm:  # So small a residual has no room for a bend that it fails to show.
            bend = max(bend, self._unseen_bend * (edge**2 - 1 / 3))
        # Otherwise the rate is taken to be affine in the input a quarter further.
        far += self._unseen_bend * max(edge**2 - 1.5**2, 0.0)
        return float(wander + far + max(bend, 0.0))

    def _bias(self, gain: float) -> Estimate:
        """The largest clear correction. Feedback shrinks a gain, so none may shrink it further."""
        # A controller may have sensors that the log lacks, and then its news is no instrument.
        estimates = [self._quick] + [
            (float(bias[0]), error)
            for bias, error in self._by_news
            if (gain + bias[0]) * (gain + self._quick[0]) > 0
            and SIGMAS * error < _SMALL * abs(gain + bias[0])
        ]
        shown = [(b, e) for b, e in estimates if abs(b) > _SURE * e and abs(gain + b) > abs(gain)]
        return max(shown, key=lambda pair: abs(pair[0]) - _SURE * pair[1], default=(0.0, 0.0))

    def _is_reversed(self, gain: float) -> bool:
        """Whether the news shows the other sign, as it does if the fit has learned the controller.

        News from a sensor that the log lacks is seldom of one sign in most windows.
        """
        sides = [(gain + b[0]) * np.sign(gain + self.bias) / (e + 1e-300) for b, e in self._by_news]
        return bool(sides and np.median(sides) < 0 and max(sides) < SIGMAS and min(sides) < -_SURE)

    def _largest_miss(self, gain: float, is_fed_back: bool) -> float:
        """How far the true gain may be from the corrected one, by what feedback cannot bias."""
        corrected = gain + self.bias
        most = abs(corrected) + self._ceiling()
        if self.is_feedback:
            return most
        bias, error = self._quick if np.isfinite(self._quick[1]) else (0.0, self._plain_error)
        miss = abs(bias - self.bias) + SIGMAS * error
        # Once the sign is known, feedback can hide only a larger gain. The surest estimate tells.
        estimates = [(bias, error), *((b[0], e) for b, e in self._by_news)]
        sureness = max(((gain + b) / (e + 1e-300) for b, e in estimates), key=abs)
        is_known = sureness * np.sign(corrected) > _SURE and not self._is_reversed(gain)
        signs = [np.sign(corrected)] if is_known else [-1.0, 1.0]
        if is_fed_back:  # The quick changes may be its doing too.
            for sign in signs:
                windows = [(max(sign * (b - self.bias)), e) for b, e in self._by_news]
                miss = max(miss, _upper_bound(windows))
        return float(np.clip(miss, 0.0, most))

    def _past(self, rows: np.ndarray) -> tuple[Array, Array]:
        """What a controller knew in some rows: the states, and its own last commands."""
        log = self._law.steps.log
        states = np.column_stack([log.X[rows - back] for back in range(_MEMORY)])
        commands = [log.U[rows - back, self._l] for back in range(1, _MEMORY + 1)]
        return states, np.column_stack((np.ones(len(rows)), *commands))

    def _with_a_past(self, rows: np.ndarray) -> np.ndarray:
        connected = self._law.steps.log.connected
        return np.all([connected[np.maximum(rows - back, 0)] for back in range(_MEMORY)], axis=0)

    def _follows_the_states(self) -> tuple[bool, bool]:
        """Whether the states foretell the input, and whether its own past fails to."""
        log = self._law.steps.log
        rows = np.flatnonzero(self._with_a_past(np.arange(len(log))))
        states, commands = self._past(rows)
        if len(rows) < 4 * (states.shape[1] + _MEMORY):
            return False, False
        u = log.U[rows, self._l]
        # A smooth open-loop input is foretold too, but by its own past alone.
        alone = np.std(_unexplained(u, commands))
        together = np.std(_unexplained(u, np.hstack((commands, states))))
        follows = together < _NO_INNOVATION * alone and alone > 1e-6 * np.std(u) > 0
        return bool(follows), bool(alone > _SMALL * np.std(u))

    def _from_quick_changes(self) -> Estimate:
        law = self._law
        quick = quick_changes(law, np.column_stack((self._acting, law.residual, self._others)))
        return _slope(quick[:, 0], quick[:, 1], quick[:, 2:], law.windows.overlap)

    def _is_easily_mimicked(self, is_rough: bool) -> bool:
        """Whether the input is one tone, or is smooth or tied and has news to check the fit by."""
        if self._is_one_tone():
            return True
        return bool(self._by_news) and (not is_rough or self._is_tied())

    def _is_one_tone(self) -> bool:
        """Whether the states mimic the input's quick changes, so that only slow ones show a gain.

        Those may be a drift's doing, however closely the law fits. So may a trend within a spell.
        """
        law, steps = self._law, self._law.steps
        states = law.windows(np.column_stack((steps.X[:, states_of(law)], steps.dt.cumsum())))
        quick = quick_changes(law, np.column_stack((self._acting, states, self._others)))
        return bool(np.std(_unexplained(quick[:, 0], quick[:, 1:])) < _SMALL * np.std(quick[:, 0]))

    def _is_tied(self) -> bool:
        """Whether the states and their integrals leave too little of the input to tell apart."""
        law, steps = self._law, self._law.steps
        totals = np.cumsum((steps.X - steps.X.mean(axis=0)) * steps.dt[:, None], axis=0)
        columns = law.windows(np.column_stack((steps.U[:, self._l], steps.X, totals)))
        # After a gap the integrals are off by a constant.
        stretch = np.unique(np.cumsum(~steps.used)[law.windows.starts], return_inverse=True)[1]
        states = columns[:, : 1 + steps.X.shape[1]]
        timed = np.column_stack((columns, law.windows(np.cumsum(steps.dt))))
        return bool(np.ptp(self._seen)) and any(
            np.std(_unexplained(each[:, 0], each[:, 1:])) < _TIED * np.std(each[:, 0])
            for each in (states - states.mean(axis=0), _about_means(timed, stretch))
        )

    def _ceiling(self) -> float:
        """A gain that no loop hides: that of the rate over the input, in their quickest changes.

        Feedback cancels only what is slower than itself. Beyond that, a disturbance and noise can
        only add to the input's effect.
        """
        law, steps, ratios = self._law, self._law.steps, [0.0]
        for length in {1, law.windows.steps}:
            windows = Windows(steps.dt, law.used, length, dense=True)
            means = windows(np.column_stack((law.rates, steps.U[:, self._l])))
            apart = windows.starts[windows.steps :] - windows.starts[: -windows.steps]
            changes = (means[windows.steps :] - means[: -windows.steps])[apart == windows.steps]
            rate, moved = np.linalg.norm(changes, axis=0)
            ratios.append(rate / moved if moved > 1e-9 * np.linalg.norm(means[:, 1]) else 0.0)
        return float(max(ratios))

    def _largest_wander(self) -> tuple[float, float]:
        """How far the gain strays from its fit in some period: clearly, and possibly."""
        law, clear, possible = self._law, 0.0, 0.0
        residual = law.residual - self.bias * _unexplained(self._acting, self._others)
        for periods in _PERIODS:
            block = blocks(len(law.y), periods)
            for period in range(block[-1] + 1):
                rows = block == period
                level = np.ones((rows.sum(), 1))
                change, error = _slope(
                    self._acting[rows], residual[rows], level, law.windows.overlap
                )
                clear = max(clear, abs(change) * (abs(change) > _SURE * error))
                if periods == min(_PERIODS):
                    possible = max(possible, abs(change) + SIGMAS * error)
        # A steady drift is the commonest, and one test for it sees more than several periods do.
        time = np.linspace(-1, 1, len(residual))
        others = np.column_stack((np.ones(len(time)), time, self._acting))
        drift, error = _slope(time * self._acting, residual, others, law.windows.overlap)
        clear = max(clear, abs(drift) * (abs(drift) > SIGMAS * error))
        # A changed gain multiplies the whole input, so a larger change would have shown.
        most = float(np.abs(residual).max() / (np.sqrt(np.mean(self._seen**2)) or 1.0))
        return min(clear, most), min(max(clear, possible), most)

    def _largest_bend(self) -> float:
        """The height, over the log's inputs, of a parabola in them that it does not refute."""
        law, lo, hi = self._law, self._seen.min(), self._seen.max()
        if not hi > lo:
            return 0.0
        square = law.windows(((2 * law.steps.U[:, self._l] - lo - hi) / (hi - lo)) ** 2)
        others = np.column_stack((np.ones(len(square)), self._acting, law.A))
        height, error = _slope(square, law.residual, others, law.windows.overlap)
        # Two levels of an input show no bend at all. Take one as large as a step's residual.
        return min(abs(height) + _SURE * error, float(np.abs(law.step_residual[law.used]).max()))

    def _fitted_bend(self) -> np.polynomial.Polynomial:
        """The cubic in the input that the residual follows, if it clearly follows one."""
        law, lo, hi = self._law, self._seen.min(), self._seen.max()
        if hi > lo:
            z = (2 * law.steps.U[:, self._l] - lo - hi) / (hi - lo)
            powers = law.windows(np.vander(z, 4, increasing=True))
            plain, bent = (np.column_stack((powers[:, :k], law.A)) for k in (2, 4))
            if held_out_error(bent, law.residual) < _WORTH_A_BEND * held_out_error(
                plain, law.residual
            ):
                bend = solve(bent, law.residual)[2:4]
                weights = np.append(-solve(powers[:, :2], powers[:, 2:] @ bend), bend)
                # Where the log has few inputs, the cubic is free to exceed any residual.
                height = np.abs(np.polyval(weights[::-1], [-1.0, 1.0])).max()
                weights *= min(np.abs(law.residual).max() / height, 1.0)
                return np.polynomial.Polynomial(weights, domain=[lo, hi])
        return np.polynomial.Polynomial([0.0])


def share_evidence(gains: Sequence[Gain]) -> None:
    """An input that one state shows to be well excited is so too for the states that ignore it."""
    if any(gain.is_bounded and gain.has_effect for gain in gains):
        firm = any(gain.is_firm and gain.has_effect for gain in gains)
        for gain in gains:
            if not gain.has_effect:
                gain.is_bounded, gain.is_feedback, gain.unseen = True, False, 0.0
                gain.is_firm |= firm


def slope_misses(law: Law) -> Array:
    """For each state, how far the law's slope may be from the one that quick changes show.

    A slow disturbance moves the states, and a fit then takes it for a term in them.
    """
    used = states_of(law)
    misses, columns = np.zeros(law.steps.X.shape[1]), (law.steps.X[:, used], law.steps.U)
    misses[used] = quick_misses(law, law.windows(np.hstack(columns)))[: len(used)]
    return misses


def unseen_bends(law: Law) -> Array:
    """For each state, the height over its range of a curve that the residual does not refute.

    The curve is a parabola, or one with a sign like drag, which a slope all but absorbs.
    """
    X, heights = law.steps.X, np.zeros(law.steps.X.shape[1])
    lo, hi = X.min(axis=0), X.max(axis=0)
    for j in (j for j in states_of(law) if hi[j] > lo[j]):
        z = (2 * X[:, j] - lo[j] - hi[j]) / (hi[j] - lo[j])
        line, *curves = law.windows(np.column_stack((z, z**2, z * np.abs(z)))).T
        others = np.column_stack((np.ones(len(line)), line))
        fits = [_slope(curve, law.residual, others, law.windows.overlap) for curve in curves]
        heights[j] = max(abs(height) + SIGMAS * error for height, error in fits)
    return np.minimum(heights, _HIDDEN * np.abs(law.residual).max())


def quick_misses(law: Law, columns: Array) -> Array:
    """How much of each column the residual may hold, by their quick changes."""
    quick = quick_changes(law, np.column_stack((columns, law.residual)))
    # The triangular factor gives the same fits from a few rows.
    *each, residual = np.transpose(np.linalg.qr(quick, mode="r"))
    overlap, misses = law.windows.overlap * len(residual) / len(quick), []
    for j, column in enumerate(each):
        bias, error = _slope(column, residual, np.delete(each, j, axis=0).T, overlap)
        misses.append(abs(bias) + SIGMAS * error)
    return np.array(misses)


def quick_changes(law: Law, columns: Array) -> Array:
    """Columns of the law's windows, less their mean in each spell. Zero if the log is too short."""
    spells = int(len(law.y) / law.windows.overlap / _WINDOWS_IN_A_SPELL)
    if spells < 2:
        return np.zeros(columns.shape)
    return _about_means(columns, blocks(len(law.y), spells))


def _upper_bound(estimates: Sequence[Estimate]) -> float:
    """The bound from the surest estimate that no other one clearly exceeds.

    The least bound would be the unluckiest, and a short window misses an effect that comes late.
    """
    shown = max((value - SIGMAS * error for value, error in estimates), default=0.0)
    bounds = ((error, value + SIGMAS * error) for value, error in estimates)
    return min((pair for pair in bounds if pair[1] >= shown), default=(0.0, np.inf))[1]


def _about_means(columns: Array, block: np.ndarray) -> Array:
    sums = np.add.reduceat(columns, np.flatnonzero(np.diff(block, prepend=-1)))
    rest = columns - (sums / np.bincount(block)[:, None])[block]
    rest[:, np.abs(rest).max(axis=0) < 1e-9 * np.abs(columns).max(axis=0)] = 0.0
    return np.asarray(rest)


def _unexplained(values: Array, by: Array) -> Array:
    return np.asarray(values - by @ solve(by, values))


def _slope(x: Array, y: Array, others: Array, overlap: float) -> tuple[float, float]:
    """The coefficient of `x` beside `others`, and its standard error."""
    size = x @ x
    x, y = _unexplained(x, others), _unexplained(y, others)
    if not x @ x > 1e-12 * size:
        return 0.0, np.inf
    estimate = x @ y / (x @ x)
    return float(estimate), float(np.sqrt(overlap * np.mean((y - estimate * x) ** 2) / (x @ x)))
