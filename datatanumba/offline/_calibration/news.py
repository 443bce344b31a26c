"""The part of each command that nothing earlier in the log foretells.

Feedback cannot have sent it in answer to a disturbance, so what follows it is its own effect: it is
an instrumental variable.
"""

import numpy as np

from .._common.basics import Array
from .._readers.log import Log
from .law import blocks
from .steps import Steps, Windows

_MEMORY = 8  # Rows: more than a PID controller looks back on, and enough to average noise.
_LONGEST = 10  # Steps in a window, for an input that takes a while to act.
_FADING = 100  # Rows.
_ROWS_FOR_A_COLUMN = 10
_STRONG = 4.0  # Standard errors. A weak instrument is worse than none.
_EVIDENT = 3.0


class News:
    """Estimates from the news in the commands of `steps`."""

    def __init__(self, steps: Steps) -> None:
        log, longest = steps.log, Windows(steps.dt, steps.used, _LONGEST).steps
        width = _ROWS_FOR_A_COLUMN * (len(log.states) + len(log.inputs))
        memory = int(np.clip(steps.used.sum() // (2 * width), 2, _MEMORY))
        wait = round(steps.model.get("delay", 0.0) / log.period)
        # Each row is the start of a window, and its command was sent `wait` rows before.
        rows = np.arange(memory + wait, len(log) - longest)
        gaps, unused = np.cumsum(~log.connected), np.cumsum(np.append(0, ~steps.used))
        rows = rows[gaps[rows] == gaps[rows - wait - memory]]
        self._rows = rows = rows[unused[rows + longest] == unused[rows]]
        self._lengths = sorted({1, min(3, longest), longest})
        self._dt = steps.dt
        self._news: Array | None = None
        if not log.inputs or len(rows) < width * memory // 2:
            return
        sent = rows - wait
        commands = log.U[sent] - log.U[sent].mean(axis=0)
        # An integrator remembers further back than any few rows.
        fading = _fading_sums(np.column_stack((np.ones(len(log)), log.U)), log)[sent - 1]
        own = _basis(np.hstack([fading, *(log.U[sent - back] for back in range(1, memory + 1))]))
        states = [_fading_sums(log.X, log)[sent], *(log.X[sent - back] for back in range(memory))]
        more = _basis(np.hstack(states), beside=own)
        self._past = np.hstack((own, more))
        self._news = self._new(commands)
        # An F test of whether the states foretell more than the earlier commands do.
        gained, terms = ((more.T @ commands) ** 2).sum(axis=0), max(more.shape[1], 1)
        chance = (self._news**2).sum(axis=0) / (len(rows) - self._past.shape[1])
        self._is_fed_back = gained > chance * (terms + _EVIDENT * np.sqrt(2 * terms))
        self._acting = [self._new(self._means(steps.U, length)) for length in self._lengths]

    def shows_feedback(self, l: int) -> bool:
        """Whether the states help to foretell the input `l`."""
        return self._news is not None and bool(self._is_fed_back[l])

    def gains(self, l: int, rates: Array) -> list[tuple[Array, float]]:
        """For each good window, the gain of input `l` on each column of `rates`, and its error."""
        if self._news is None or not (news := self._news[:, l]).any():
            return []
        found = []
        for length, inputs in zip(self._lengths, self._acting, strict=True):
            acting = inputs[:, l]
            strength = news @ acting
            if abs(strength) > _STRONG * _error(news, acting - news * strength / (news @ news)):
                effects = self._new(self._means(rates, length))
                gains = news @ effects / strength
                error = _error(news, effects[:, 0] - gains[0] * acting) / abs(strength)
                found.append((gains, float(error)))
        return found

    def _new(self, values: Array) -> Array:
        values = values - values.mean(axis=0)
        rest = values - self._past @ (self._past.T @ values)
        return np.asarray(rest * (rest.std(axis=0) > 1e-6 * values.std(axis=0)))

    def _means(self, values: Array, length: int) -> Array:
        steps = [self._rows + ahead for ahead in range(length)]
        total = sum(values[rows] * self._dt[rows, None] for rows in steps)
        return np.asarray(total / sum(self._dt[rows, None] for rows in steps))


def _fading_sums(values: Array, log: Log) -> Array:
    """The sum of each column since the last gap, in which a row fades as it ages."""
    sums, fade, reach = values.copy(), log.connected * (1 - 1 / _FADING), 1
    while fade.max() > 1e-12:
        sums[reach:] += fade[reach:, None] * sums[:-reach]
        fade[reach:] = fade[reach:] * fade[:-reach]
        reach *= 2
    return sums


def _error(news: Array, rest: Array) -> float:
    """The standard error of `news @ rest`: the largest for even, uneven and lasting errors."""
    scores = news * rest
    even = np.linalg.norm(news) * np.std(rest)
    return float(max(even, *map(np.linalg.norm, (scores, np.bincount(blocks(len(news)), scores)))))


def _basis(columns: Array, beside: Array | None = None) -> Array:
    """Orthonormal columns that span the variation of `columns`, less that of `beside`."""
    columns = columns - columns.mean(axis=0)
    columns = columns / np.maximum(np.linalg.norm(columns, axis=0), 1e-300)
    if beside is not None:
        columns = columns - beside @ (beside.T @ columns)
    vectors, sizes, _ = np.linalg.svd(columns, full_matrices=False)
    return np.asarray(vectors[:, sizes > 1e-8])
