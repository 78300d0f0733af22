"""Many small tasks at once. One core for each beats BLAS's threads within each, which leave elementwise work to one."""

from collections import deque
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor, wait
from contextlib import contextmanager, nullcontext
from functools import cache
from importlib import import_module
from itertools import pairwise
from typing import Any, TypeVar

from threadpoolctl import ThreadpoolController

Item = TypeVar("Item")
Outcome = TypeVar("Outcome")

LEAST_WORK = 2e7  # flops, or their time, that are worth waking a thread for


@cache
def _blas() -> Any:
    """NumPy's and SciPy's. Looking for them takes milliseconds."""
    import_module("scipy.linalg")
    return ThreadpoolController().select(user_api="blas")


def thread_count() -> int:
    """As many as BLAS may use now, so that OMP_NUM_THREADS limits both."""
    return min((library["num_threads"] for library in _blas().info()), default=1)


class Threads:
    """Helpers of the calling thread while they are `working`. At other times the caller does each task itself.

    How a job is divided depends on their `count` alone, so no result depends on timing.
    """

    def __init__(self) -> None:
        self.count = 1
        self._pool: ThreadPoolExecutor | None = None

    @contextmanager
    def working(self, beside_blas: bool = False) -> Iterator[None]:
        """They take the place of BLAS's threads, unless their tasks do not use it."""
        if self._pool is not None or (count := thread_count()) == 1:
            yield
            return
        with nullcontext() if beside_blas else _blas().limit(limits=1):
            self.count, self._pool = count, (pool := ThreadPoolExecutor(count - 1))
            try:
                yield
            finally:
                pool.shutdown(cancel_futures=True)
                self.count, self._pool = 1, None

    def parts(self, total: int, flops: float) -> list[slice]:
        """`total` rows that take so much work in all, in one slice for each thread that they would keep busy."""
        count = max(1, min(self.count, total, int(flops / LEAST_WORK)))
        return [slice(*ends) for ends in pairwise(total * part // count for part in range(count + 1))]

    def map(
        self,
        task: Callable[[Item], Outcome],
        items: Sequence[Item],
        report: Callable[[int, int], None] = lambda *_: None,
    ) -> list[Outcome]:
        """Each thread takes the next item when it is free. Only the caller reports, and a task may `map` in turn."""
        waiting, outcomes = deque(enumerate(items)), dict[int, Outcome]()

        def work(reporting: bool = False) -> None:
            try:
                while (taken := _first(waiting)) is not None:
                    outcomes[taken[0]] = task(taken[1])
                    if reporting:
                        report(len(outcomes), len(items))
            finally:
                waiting.clear()

        helpers = [self._pool.submit(work) for _ in range(min(self.count, len(items)) - 1)] if self._pool else []
        try:
            work(reporting=True)
        finally:
            wait(begun := [helper for helper in helpers if not helper.cancel()])
        for helper in begun:
            helper.result()
        if begun:
            report(len(items), len(items))
        return [outcomes.pop(number) for number in range(len(items))]

    def ahead(self, task: Callable[[], Outcome]) -> Callable[[], Outcome]:
        """Let a free helper begin. What is returned gives the outcome, and does the task if none has begun it."""
        if self._pool is None:
            return task
        future = self._pool.submit(task)
        return lambda: task() if future.cancel() else future.result()


def _first(waiting: deque[Item]) -> Item | None:
    try:
        return waiting.popleft()
    except IndexError:
        return None


def map_in_threads(
    task: Callable[[Item], Outcome], items: Sequence[Item], report: Callable[[int, int], None] = lambda *_: None
) -> list[Outcome]:
    """`Threads.map`, with helpers for this job alone."""
    threads = Threads()
    with threads.working():
        return threads.map(task, items, report)
