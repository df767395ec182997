"""Runs a kernel over chunks of subjects, on threads that live for one call.

Chunks depend on the data alone and are summed in order, so results are the same bits at any
thread count. With no pool left behind, forking is safe.
"""

import os
import threading
from collections import deque
from collections.abc import Callable
from time import perf_counter

import numpy as np
from numpy.typing import NDArray

from rvs_fast.support.arrays import Integers, as_count

# Arguments: the first chunk, one past the last, and a flag that tells the kernel to stop.
ChunkKernel = Callable[[int, int, NDArray[np.intc]], object]

MOST_CHUNKS = 256
MOST_SUMS = 2**24  # doubles, over all chunks
WORTH_A_THREAD = 1e-3  # seconds; starting a thread costs about a tenth of this


def thread_count(requested: int | None, name: str = "threads") -> int:
    """None or -1 means the processors this process may use, capped by OMP_NUM_THREADS."""
    if requested is not None and requested != -1:
        return as_count(requested, name)
    if hasattr(os, "sched_getaffinity"):
        available = len(os.sched_getaffinity(0))
    else:
        available = os.cpu_count() or 1
    cap = os.environ.get("OMP_NUM_THREADS", "").split(",")[0].strip()
    return min(available, int(cap)) if cap.isdecimal() and int(cap) > 0 else available


def chunk_edges(n_items: int, least_items: int = 8, n_params: int = 1) -> Integers:
    """Each chunk sums its own square matrix, so many parameters mean fewer chunks."""
    most_chunks = min(MOST_CHUNKS, max(MOST_SUMS // n_params**2, 2))
    n_chunks = min(max(n_items // least_items, 1), most_chunks)
    return np.arange(n_chunks + 1, dtype=np.int64) * n_items // n_chunks


def run_chunks(task: ChunkKernel, n_chunks: int, threads: int) -> None:
    stop = np.zeros(1, dtype=np.intc)
    if threads == 1 or n_chunks == 1:
        task(0, n_chunks, stop)
        return
    began = perf_counter()
    task(0, 1, stop)
    remaining = (perf_counter() - began) * (n_chunks - 1)
    threads = min(threads, n_chunks - 1, 1 + int(remaining / WORTH_A_THREAD))
    if threads == 1:
        task(1, n_chunks, stop)
    else:
        _share(task, _spans(1, n_chunks, threads), threads, stop)


def _spans(first: int, last: int, threads: int) -> deque[tuple[int, int]]:
    """Long ones first, so that threads seldom meet at the GIL or in neighbouring chunks' sums.

    Short ones come last, so that the threads finish together.
    """
    spans: deque[tuple[int, int]] = deque()
    while first < last:
        length = max((last - first) // (2 * threads), 1)
        spans.append((first, first + length))
        first += length
    return spans


def _share(
    task: ChunkKernel, spans: deque[tuple[int, int]], threads: int, stop: NDArray[np.intc]
) -> None:
    failures: list[BaseException] = []

    def work() -> None:
        try:
            while not stop[0]:
                try:
                    first, last = spans.popleft()
                except IndexError:
                    return
                task(first, last, stop)
        except BaseException as error:
            stop[0] = 1
            failures.append(error)

    helpers = [threading.Thread(target=work) for _ in range(threads - 1)]
    try:
        for helper in helpers:
            helper.start()
        work()
        for helper in helpers:
            helper.join()
    except BaseException:
        stop[0] = 1
        raise
    if failures:
        raise failures[0]
