"""Stopping between two ticks, never in the middle of one."""

import os
import signal
import threading
from collections.abc import Iterator
from contextlib import contextmanager

INTERRUPTED = "interrupted"


@contextmanager
def stop_requests(stop: threading.Event | None = None) -> Iterator[threading.Event]:
    """Yield an event that Ctrl-C or a termination signal sets, in place of raising."""
    stop = stop or threading.Event()
    if threading.current_thread() is not threading.main_thread():
        yield stop
        return
    names = [name for name in ("SIGINT", "SIGTERM", "SIGHUP") if hasattr(signal, name)]
    numbers = [getattr(signal, name) for name in names]
    # A signal that was ignored on purpose, as under nohup, stays ignored.
    numbers = [n for n in numbers if n == signal.SIGINT or signal.getsignal(n) != signal.SIG_IGN]
    before = {number: signal.signal(number, lambda *_: stop.set()) for number in numbers}
    try:
        yield stop
    finally:
        for number, handler in before.items():
            signal.signal(number, handler)


def orphaned() -> threading.Event:
    """Return an event that is set when standard input closes, as it does with the supervisor.

    A process that is then too busy to notice, compiling perhaps, is ended a moment later.
    """
    stop = threading.Event()

    def watch() -> None:
        while os.read(0, 1024):
            pass
        stop.set()
        timer = threading.Timer(1.5, os._exit, [1])
        timer.daemon = True
        timer.start()

    threading.Thread(target=watch, daemon=True).start()
    return stop
