"""What a log shows of one input's gain, given that it may have been recorded in closed loop.

Feedback answers a disturbance with an input that cancels it. The two hide each other, and least
squares then finds too small a gain and too small a residual. Two estimates escape that: one from
the input's quick changes alone, and one from the part of the input that no state foretells.
"""

from collections.abc import Sequence

import numpy as np

from .._common.basics import Array
from .law import Law, blocks, held_out_error, solve
from .steps import Windows

SIGMAS = 2.0
_WINDOWS_IN_A_SPELL = 10  # A spell is too short for a slow disturbance to change much.
_PERIODS = (3, 12)
_WANDERS_ON = 1.5  # A mean over a period falls short of the extreme, and a drift goes on.
_MEMORY = 3  # Rows that a controller is taken to look back on, as a PID controller does.
_SMALL = 0.25
_MOST_RESIDUAL = 1.5
_TIED = 0.1
_NO_INNOVATION = 0.2
_WORTH_A_BEND = 0.7


class Gain:
    """The evidence on the input `l` in a law.

    Attributes
    ----------
    bias, error
        What to add to the fitted gain, or 0 if no bias shows; and the standard error of that.
    is_feedback
        Whether the input follows from the states, so that the log cannot show its effect.
    has_effect
        Whether the gain is unknown, and clearly not zero.
    is_firm
        Whether the input's own effect dwarfs the residual, whatever the two have in common.
    is_bounded
        Whether the gain is firm, or clear of zero and within a factor of two by every estimate.
    """

    def __init__(self, law: Law, l: int) -> None:
        self._law, self._l = law, l
        self._seen = law.steps.U[law.steps.used, l]
        self._acting = law.windows(law.steps.U[:, l])
        own = [j for j, term in enumerate(law.terms) if term.entry.input == l]
        self._effect = law.A[:, own] @ law.coefficients[own]
        self._others = np.delete(law.A, own, axis=1)
        gain, error = _slope(
            self._acting, self._effect + law.residual, self._others, law.windows.overlap
        )
        self.bias, self.error = self._bias(gain) if own else (0.0, 0.0)
        bias = abs(self.bias / gain) if gain else np.inf
        # How far the input's own effect stands out from the residual.
        effect, residual = np.std(_unexplained(self._effect, self._others)), np.std(law.residual)
        self.is_firm = not own or bool(bias < _SMALL and residual < _SMALL * effect)
        # Static feedback leaves too little of the input to tell its effect from the states'.
        states = np.column_stack((np.ones(len(law.y)), law.windows(law.steps.X)))
        is_tied = bool(
            np.ptp(self._seen) > 0
            and np.std(_unexplained(self._acting, states)) < _TIED * np.std(self._acting)
        )
        # Either sign alone is excused by a firm gain: a smooth set-point, or a fast plant.
        signs = is_tied + self._follows_the_states()
        self.is_feedback = bool(own) and signs > self.is_firm
        if self.is_feedback:
            self.bias, self.error, self.is_firm, bias = 0.0, 0.0, False, np.inf
        self.has_effect = bool(own) and abs(gain + self.bias) > 1.5 * SIGMAS * error
        is_clear = SIGMAS * max(error, self.error) < 2 * _SMALL * abs(gain + self.bias)
        stands_out = residual < _MOST_RESIDUAL * effect * (1 + min(bias, 1))
        self.is_bounded = self.is_firm or bool(bias < 1 and is_clear and stands_out)
        self._wander, self._unseen_wander = self._largest_wander()
        self._bend = self._fitted_bend()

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
        return float(wander + far + max(bend, 0.0))

    def _bias(self, gain: float) -> tuple[float, float]:
        """The largest clear correction. Feedback shrinks a gain, so none may shrink it further."""
        estimates = [quick := self._from_quick_changes()]
        bias, error = self._from_innovations()
        # A controller may have sensors that the log lacks, and then its news is no instrument.
        if (gain + bias) * (gain + quick[0]) > 0 and SIGMAS * error < _SMALL * abs(gain + bias):
            estimates.append((bias, error))
        shown = [
            (b, e) for b, e in estimates if abs(b) > 1.5 * SIGMAS * e and abs(gain + b) > abs(gain)
        ]
        return max(shown, key=lambda pair: abs(pair[0]), default=(0.0, 0.0))

    def _past(self, rows: np.ndarray) -> tuple[Array, Array]:
        """What a controller knew in some rows: the states, and its own last commands."""
        log = self._law.steps.log
        states = np.column_stack([log.X[rows - back] for back in range(_MEMORY)])
        commands = [log.U[rows - back, self._l] for back in range(1, _MEMORY + 1)]
        return states, np.column_stack((np.ones(len(rows)), *commands))

    def _with_a_past(self, rows: np.ndarray) -> np.ndarray:
        connected = self._law.steps.log.connected
        return np.all([connected[np.maximum(rows - back, 0)] for back in range(_MEMORY)], axis=0)

    def _follows_the_states(self) -> bool:
        log = self._law.steps.log
        rows = np.flatnonzero(self._with_a_past(np.arange(len(log))))
        states, commands = self._past(rows)
        if len(rows) < 4 * (states.shape[1] + _MEMORY):
            return False
        u = log.U[rows, self._l]
        # A smooth open-loop input is foretold too, but by its own past alone.
        alone = np.std(_unexplained(u, commands))
        together = np.std(_unexplained(u, np.hstack((commands, states))))
        return bool(together < _NO_INNOVATION * alone and alone > 1e-6 * np.std(u) > 0)

    def _from_quick_changes(self) -> tuple[float, float]:
        law = self._law
        spells = int(len(law.y) / law.windows.overlap / _WINDOWS_IN_A_SPELL)
        if spells < 2:
            return 0.0, np.inf
        block = blocks(len(law.y), spells)
        columns = np.column_stack((self._acting, law.residual, self._others))
        sums = np.add.reduceat(columns, np.flatnonzero(np.diff(block, prepend=-1)))
        quick = columns - (sums / np.bincount(block)[:, None])[block]
        quick[:, np.abs(quick).max(axis=0) < 1e-9 * np.abs(columns).max(axis=0)] = 0.0
        return _slope(quick[:, 0], quick[:, 1], quick[:, 2:], law.windows.overlap)

    def _from_innovations(self) -> tuple[float, float]:
        """An instrumental variable: what is new in a command cannot be a disturbance's doing."""
        law, steps = self._law, self._law.steps
        windows = Windows(steps.dt, law.used, law.windows.steps, dense=True)
        sent = windows.starts - round(steps.model.get("delay", 0.0) / steps.log.period)
        usable = self._with_a_past(sent)
        past = np.hstack(self._past(np.maximum(sent[usable], _MEMORY)))
        if len(past) < 10 * past.shape[1]:
            return 0.0, np.inf
        means = windows(np.column_stack((steps.U[:, self._l], law.step_residual)))[usable]
        new, acting, residual = _unexplained(
            np.column_stack((steps.log.U[sent[usable], self._l], means)), past
        ).T
        if (
            not abs(new @ acting)
            > 4 * np.linalg.norm(new * acting)
            > 1e-12 * np.sum(means[:, 0] ** 2)
        ):
            return 0.0, np.inf  # A weak instrument is worse than none.
        bias = new @ residual / (new @ acting)
        scores = new * (residual - bias * acting)
        lasting = np.linalg.norm(np.bincount(blocks(len(scores)), scores))
        return float(bias), float(max(np.linalg.norm(scores), lasting) / abs(new @ acting))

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
                clear = max(clear, abs(change) * (abs(change) > 1.5 * SIGMAS * error))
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
                gain.is_bounded, gain.is_feedback = True, False
                gain.is_firm |= firm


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
