"""Timing a run by its stages, with only a sample of each long loop. Without a stopwatch `lap` and `skim` do nothing."""

from collections import defaultdict
from collections.abc import Callable, Generator, Iterable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from itertools import pairwise
from time import perf_counter

STRETCHES = 5  # of a long loop, each of which is sampled in its middle
BURST = 16  # passes in a sample, so that it holds the work that only some of them do
SHORTEST, LONGEST = 0.1, 0.8  # seconds of a sample


class Stopwatch:
    """The `seconds` of each stage, with those that the passes which were left out would have taken."""

    def __init__(self, wait: Callable[[], None]) -> None:
        self.seconds: dict[str, float] = defaultdict(float)
        self._wait = wait  # for the device
        self._since = perf_counter()

    def lap(self, stage: str) -> None:
        self._wait()
        now = perf_counter()
        self.seconds[stage] += now - self._since
        self._since = now

    def scaled(self, growth: dict[str, float]) -> dict[str, float]:
        """The `seconds` of a problem in which the work of these stages is so many times larger."""
        return {stage: seconds * growth.get(stage, 1.0) for stage, seconds in self.seconds.items()}

    def skim(self, numbers: range, stage: str, patience: float) -> Iterator[int]:
        done = yield from self._passes(numbers, stage, lambda _, seconds: seconds > patience)
        rest, count = numbers[done:], min(done, BURST)
        for start, stop in pairwise(len(rest) * part // STRETCHES for part in range(STRETCHES + 1)):
            stretch, before = rest[start:stop], dict(self.seconds)
            sample = stretch[max(len(stretch) - count, 0) // 2 :]
            if len(sample) > 1:  # the first pass after a jump has to catch up
                yield sample[0]
                self.lap(stage)
                sample, self.seconds = sample[1:], defaultdict(float, before)
            count = yield from self._passes(sample, stage, _is_enough)
            for name, seconds in self.seconds.items():
                self.seconds[name] += (seconds - before.get(name, 0.0)) * (len(stretch) - count) / max(count, 1)

    def _passes(self, numbers: range, stage: str, enough: Callable[[int, float], bool]) -> Generator[int, None, int]:
        begun = self._since
        for count, number in enumerate(numbers, start=1):
            yield number
            self.lap(stage)
            if enough(count, self._since - begun):
                return count
        return len(numbers)


def _is_enough(count: int, seconds: float) -> bool:
    return seconds > (SHORTEST if count >= BURST else LONGEST)


_RUNNING: ContextVar[Stopwatch | None] = ContextVar("stopwatch", default=None)


@contextmanager
def timing(wait: Callable[[], None] = lambda: None) -> Iterator[Stopwatch]:
    """Within the block, whose results are then good for nothing else."""
    token = _RUNNING.set(stopwatch := Stopwatch(wait))
    try:
        yield stopwatch
    finally:
        _RUNNING.reset(token)


def lap(stage: str) -> None:
    """The time since the last lap belongs to this stage."""
    if (stopwatch := _RUNNING.get()) is not None:
        stopwatch.lap(stage)


def skim(numbers: range, stage: str, patience: float = 0.3) -> Iterable[int]:
    """The passes of a loop, each ending in a `lap`. A stopwatch takes only samples once `patience` seconds are over."""
    stopwatch = _RUNNING.get()
    return numbers if stopwatch is None else stopwatch.skim(numbers, stage, patience)
