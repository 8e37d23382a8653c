"""Overlapping the steps of reading and writing without exceeding the cores we were given."""

from collections import deque
from collections.abc import Callable, Generator, Iterable
from concurrent.futures import Future, ThreadPoolExecutor
from contextvars import copy_context
from itertools import islice
from typing import TypeVar

Task = TypeVar("Task")
Result = TypeVar("Result")

# The consumer is one thread, so more producers than this would only hold more batches in memory.
MOST_THREADS = 8


def in_order(
    work: Callable[[Task], Result], tasks: Iterable[Task], *, threads: int
) -> Generator[Result, None, None]:
    """Yield `work(task)` for each task in order, while other threads compute the next results.

    The caller counts as one of the `threads`. Close the generator to end the others.
    """
    threads = min(threads, MOST_THREADS)
    if threads <= 1:
        yield from map(work, tasks)
        return
    remaining = iter(tasks)
    ahead: deque[tuple[Task, Future[Result]]] = deque()
    pool = ThreadPoolExecutor(threads - 1, thread_name_prefix="qfactor-io")
    try:
        while True:
            for task in islice(remaining, 2 * threads - len(ahead)):
                ahead.append((task, pool.submit(copy_context().run, work, task)))
            if not ahead:
                return
            # Rather than wait for the next result, take on tasks that no thread has started.
            for index in range(len(ahead)):
                task, future = ahead[index]
                if not ahead[0][1].done() and future.cancel():
                    future = Future()
                    future.set_result(work(task))
                    ahead[index] = task, future
            yield ahead.popleft()[1].result()
    finally:
        pool.shutdown(cancel_futures=True)
