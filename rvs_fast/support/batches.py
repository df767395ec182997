"""Runs many independent fits, on processes once they are worth starting."""

from collections.abc import Callable, Sequence
from concurrent.futures import Executor
from time import perf_counter
from typing import Any

from rvs_fast.support.progress import Progress
from rvs_fast.support.workers import Workers

WORTH_PROCESSES = 4.0  # seconds of work left


def parallel_map(
    function: Callable[[Any], Any],
    items: Sequence[Any],
    workers: int | Executor | None,
    progress: bool | None,
    label: str,
) -> list[Any]:
    """Results in order. `workers` None uses every processor, but only for a long job."""
    results: list[Any] = []
    pool = Workers(function, -1 if workers is None else workers)
    with Progress(progress, label, "fit", len(items)) as display:
        while workers is None and len(results) < len(items):
            began = perf_counter()
            results.append(function(items[len(results)]))
            display.update()
            if (
                len(results) > 2
                and (perf_counter() - began) * (len(items) - len(results)) > WORTH_PROCESSES
            ):
                break
        if len(results) < len(items):
            with pool.running():
                results += pool.map(items[len(results) :], display.update)
    return results
