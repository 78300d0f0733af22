"""The requests to stop that reach a process: SIGTERM, Ctrl-C, and the end of its wall time.

A request only leaves a note, so that no step and no file is cut short. Work that no checkpoint could hold, such as the
set-up, is marked as `interruptible`. There a request raises `StoppedError` as soon as Python runs its next line.
"""

import math
import signal
import time
from collections.abc import Iterator
from contextlib import contextmanager

import psutil

from aiida_tdagwph.errors import StoppedError, TdagwphError

OUT_OF_TIME = "the wall time is nearly over"
LONGEST_ALARM = 1e8  # seconds; the system takes none that is much longer


class StopRequests:
    """`max_seconds` count from the start of the process. With 0, the run is still posed and checked."""

    def __init__(self, max_seconds: float = math.inf) -> None:
        self._deadline = time.monotonic() + max_seconds - (time.time() - psutil.Process().create_time())
        self._has_alarm = 0 < max_seconds < LONGEST_ALARM
        self._received: str | None = None
        self._pause = 0.0  # the longest that a step and a checkpoint have taken
        self._interruptible = False
        self._ending = False  # from then on, the run saves itself undisturbed

    def reason(self, pause: float) -> str | None:
        """Why to stop now, if a step and a checkpoint take `pause` seconds. Whoever gets a reason must stop."""
        self._pause = max(self._pause, pause)
        reason = self._received or (OUT_OF_TIME if self._seconds_left() <= 0 else None)
        self._ending |= reason is not None
        return reason

    def _seconds_left(self) -> float:
        return self._deadline - time.monotonic() - 2 * self._pause

    @contextmanager
    def listening(self) -> Iterator[None]:
        """Take over the signals. A second Ctrl-C ends the run at once."""
        numbers = [signal.SIGTERM, signal.SIGINT] + [signal.SIGALRM] * self._has_alarm
        previous = {number: signal.signal(number, self._note) for number in numbers}
        try:
            yield
        finally:
            self._allow(False)
            for number, handler in previous.items():
                signal.signal(number, handler)

    @contextmanager
    def interruptible(self, allowed: bool) -> Iterator[None]:
        """Within the block, a request ends the work at once, or else it waits. The innermost block decides."""
        outer = self._interruptible
        try:
            self._allow(allowed)
            self._interrupt()
            yield
        except TdagwphError:
            self._ending = True
            raise
        finally:
            self._allow(outer)
        self._interrupt()

    def _allow(self, allowed: bool) -> None:
        self._interruptible = allowed
        if self._has_alarm:
            signal.setitimer(signal.ITIMER_REAL, max(self._seconds_left(), 1e-3) if allowed and not self._ending else 0)

    def _note(self, number: int, _: object) -> None:
        if number == signal.SIGALRM:
            self._received = self._received or OUT_OF_TIME
        else:
            self._received = self._received or f"{signal.Signals(number).name} was received"
            signal.signal(signal.SIGINT, signal.default_int_handler)
        self._interrupt()

    def _interrupt(self) -> None:
        if self._received and self._interruptible and not self._ending:
            self._ending = True
            raise StoppedError(self._received)
