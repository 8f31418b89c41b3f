"""Steps of a search that are worked out side by side, with the same result on any machine."""

import multiprocessing
import os
import threading
from collections import deque
from collections.abc import Callable, Iterator
from concurrent.futures import Future, ProcessPoolExecutor

import numpy as np
import torch

LAG = 3  # each step starts from the weights that were known so many steps before
_WORTH_PROCESSES = 10  # steps

Step = Callable[[int, np.ndarray], np.ndarray]  # (its number, weights) -> their change


def extend(path: list[np.ndarray], count: int, step: Step) -> Iterator[int]:
    """Append to the path until it has `count` steps, and yield after each. `step` must pickle."""
    numbers = range(len(path) - 1, count)
    cores = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count()
    if len(numbers) < _WORTH_PROCESSES or (cores or 1) == 1:
        for number in numbers:
            path.append(path[-1] + step(number, path[max(number - LAG, 0)]))
            yield number
        return
    context = multiprocessing.get_context("spawn")
    pool = ProcessPoolExecutor(min(cores or 1, LAG + 1), context, _start_worker)
    pending: deque[Future[np.ndarray]] = deque()
    try:
        for number in numbers:
            for ahead in range(number + len(pending), min(number + LAG + 1, count)):
                pending.append(pool.submit(step, ahead, path[max(ahead - LAG, 0)]))
            path.append(path[-1] + pending.popleft().result())
            yield number
    finally:
        pool.shutdown(cancel_futures=True)


def _start_worker() -> None:
    """It would wait for ever if the run were killed."""

    def follow() -> None:
        parent = multiprocessing.parent_process()
        assert parent is not None
        parent.join()
        os._exit(1)

    torch.set_num_threads(1)
    threading.Thread(target=follow, daemon=True).start()
