"""Cut the start of a tube into pieces, trace them on all cores, and join the results."""

import itertools
import math
import os
from collections.abc import Iterator, Mapping, Sequence
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass
from typing import Any

import numpy as np

from datatanumba._base import checks as check
from datatanumba._base.errors import ModelError
from datatanumba._tubes.tracing import Problem, Rows

MAX_SPLITS = 4096
# A piece that wastes this share of its width is cut in four again, at most this often, and only
# while that pays.
_WASTEFUL, _ROUNDS, _PAYS = 0.04, 3, 0.03


@dataclass
class _Piece:
    start: np.ndarray
    influence: np.ndarray


def read_splits(splits: Any, states: tuple[str, ...]) -> int | list[int]:
    """Return the number of pieces in all, or along each state."""
    if isinstance(splits, Mapping):
        given = check.table(splits, "splits", states, "state")
        splits = [given.get(name, 1) for name in states]
    elif not (isinstance(splits, list | tuple) or np.ndim(splits) == 1):
        return check.count(1 if splits is None else splits, "splits", 1, MAX_SPLITS)
    if len(splits) != len(states):
        raise ModelError(f"splits needs one number, or one for each of {', '.join(states)}")
    named = zip(states, splits, strict=True)
    counts = [check.count(count, f"splits[{name!r}]", 1, MAX_SPLITS) for name, count in named]
    if math.prod(counts) > MAX_SPLITS:
        raise ModelError(f"splits asks for {math.prod(counts)} pieces; the limit is {MAX_SPLITS}")
    return counts


def trace(problem: Problem, start: np.ndarray, splits: int | list[int]) -> Rows:
    """Return the tube from `start`, cut as asked, and further where that helps."""
    steps = len(problem.t) - 1
    rows = problem.solve(Rows.starting(start, steps))
    if splits == 1 and not _is_wasteful(problem, rows):
        return rows
    whole = _Piece(start, rows.influence)
    starts = list(_cut(start, _share_out(whole, splits) if isinstance(splits, int) else splits))
    wasteful, settled = [whole] if _is_wasteful(problem, rows) else [], None
    if len(starts) > 1:
        rows, settled, wasteful = _trace_all(problem, starts, rows, None)
    for _ in range(_ROUNDS):
        starts = [part for piece in wasteful for part in _cut(piece.start, _share_out(piece, 4))]
        if not len(wasteful) < len(starts) <= 4**_ROUNDS:
            break
        before, (rows, settled, wasteful) = rows, _trace_all(problem, starts, rows, settled)
        if not _has_paid(before, rows):
            break
    return rows


def _is_wasteful(problem: Problem, rows: Rows) -> bool:
    lost = rows.proven < len(problem.t) - 1
    return rows.waste > (1e-3 if lost else _WASTEFUL)


def _has_paid(before: Rows, after: Rows) -> bool:
    if after.proven > before.proven * (1.0 + _PAYS):
        return True
    old, new = ((rows.hi - rows.lo)[: before.proven + 1] for rows in (before, after))
    return bool((new < old * (1.0 - _PAYS)).any())


def _share_out(piece: _Piece, count: int) -> list[int]:
    """Give each prime factor of `count` to the state whose width then matters most."""
    width = piece.start[1] - piece.start[0]
    weight = (piece.influence if piece.influence.any() else width) * (width > 0)
    counts = np.ones(len(width), int)
    for factor in sorted(_factors(count), reverse=True):
        counts[np.argmax(weight / counts)] *= factor
    return [int(count) for count in counts]


def _factors(count: int) -> Iterator[int]:
    for factor in range(2, count + 1):
        while count % factor == 0:
            count //= factor
            yield factor


def _cut(start: np.ndarray, counts: Sequence[int]) -> Iterator[np.ndarray]:
    """Yield boxes that share their faces exactly, so that together they are `start`."""
    spans = []
    for lo, hi, count in zip(*start, counts, strict=True):
        edges = np.unique(np.clip([*np.linspace(lo, hi, count + 1), lo, hi], lo, hi))
        spans.append(list(itertools.pairwise(edges)) or [(lo, hi)])
    return (np.transpose(ends) for ends in itertools.product(*spans))


def _trace_all(
    problem: Problem, starts: list[np.ndarray], outer: Rows, settled: Rows | None
) -> tuple[Rows, Rows | None, list[_Piece]]:
    """Trace pieces inside the tube `outer`, where `settled` covers the rest of its start.

    Return the whole tube, the tube of all pieces that are good enough, and the other pieces.
    """

    def work(first: int) -> tuple[Rows | None, Rows | None, dict[int, _Piece]]:
        own, good, poor, pieces = problem.twin() if first else problem, None, None, {}
        for i in range(first, len(starts), workers):
            if stopped:
                break
            rows = outer.copy()
            rows.lo[0], rows.hi[0] = starts[i]
            if _is_wasteful(own, own.solve(rows)):
                pieces[i], poor = _Piece(starts[i], rows.influence), _union(poor, rows)
            else:
                good = _union(good, rows)
        return good, poor, pieces

    workers, stopped = min(_cores(), len(starts)), False
    with ThreadPoolExecutor(workers) as pool:
        try:
            results = list(pool.map(work, range(workers)))
        finally:
            stopped = True  # After an interrupt, the pool need not wait for the other pieces.
    whole, wasteful = None, dict[int, _Piece]()
    for good, poor, pieces in results:
        settled, whole = _union(settled, good), _union(whole, poor)
        wasteful |= pieces
    whole = _union(whole, settled and settled.copy())
    assert whole is not None
    return whole, settled, [wasteful[i] for i in sorted(wasteful)]


def _union(first: Rows | None, second: Rows | None) -> Rows | None:
    if first is not None and second is not None:
        first.join(second)
    return first or second


def _cores() -> int:
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1
