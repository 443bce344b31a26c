"""Timing against the reference call that defines 1 Q."""

import gc
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass, field

import numpy as np
import quadprog

now = time.perf_counter_ns

# A two-variable box QP, with one bound active.
_REFERENCE = (
    np.array([[2.0, 0.3], [0.3, 1.0]]),
    np.array([1.0, 5.0]),
    np.hstack([np.eye(2), -np.eye(2)]),
    -np.ones(4),
)


@contextmanager
def no_collector() -> Iterator[None]:
    """Keep Python's cycle collector from stopping a timed call to clear the benchmark's lists."""
    gc.disable()
    try:
        yield
    finally:
        gc.enable()


@dataclass
class Times:
    """Nanoseconds of some work, each followed by one timed reference call."""

    work: list[float] = field(default_factory=list)
    reference: list[float] = field(default_factory=list)

    def add(self, nanoseconds: float) -> None:
        """Record one time, and then time the reference."""
        solve, (a, b, c, d) = quadprog.solve_qp, _REFERENCE
        start = now()
        solve(a, b, c, d)
        self.reference.append(now() - start)
        self.work.append(nanoseconds)

    def summary(self) -> dict[str, float]:
        """Return percentiles in microseconds, and the median in Q."""
        values = np.percentile(self.work, [50, 99, 99.9, 100]) / 1e3
        result = dict(zip(("p50", "p99", "p99.9", "max"), values.tolist(), strict=True))
        unit = float(np.median(self.reference)) / 1e3
        return result | {"q_us": unit, "p50_q": result["p50"] / unit, "calls": len(self.work)}


def one_q() -> float:
    """Return 1 Q in microseconds, as the machine runs now."""
    return repeat(int, 101).summary()["q_us"]


def repeat(call: Callable[[], object], count: int) -> Times:
    """Time `call`, interleaved with the reference."""
    times = Times()
    for _ in range(count):
        start = now()
        call()
        times.add(now() - start)
    return times
