"""Many small tasks at once. One core for each beats BLAS's threads within each."""

from collections.abc import Callable, Sequence
from concurrent.futures import ThreadPoolExecutor
from typing import TypeVar

from threadpoolctl import ThreadpoolController

Item = TypeVar("Item")
Outcome = TypeVar("Outcome")


def map_in_threads(
    task: Callable[[Item], Outcome], items: Sequence[Item], report: Callable[[int, int], None]
) -> list[Outcome]:
    """Like `map`, on as many threads as BLAS may use, so that OMP_NUM_THREADS limits both."""
    blas = ThreadpoolController().select(user_api="blas")
    pool = ThreadPoolExecutor(min((library["num_threads"] for library in blas.info()), default=1))
    outcomes = []
    with blas.limit(limits=1):
        try:
            for outcome in pool.map(task, items):
                outcomes.append(outcome)
                report(len(outcomes), len(items))
        finally:
            pool.shutdown(cancel_futures=True)
    return outcomes
