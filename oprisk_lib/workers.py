"""Running independent jobs on threads or on a Dask cluster."""

import os
from collections import deque
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import Executor, Future, ThreadPoolExecutor
from contextlib import contextmanager
from dataclasses import dataclass
from itertools import islice
from typing import Any, TypeVar

from oprisk_lib.errors import InputError

Result = TypeVar("Result")

MOST_QUEUED = 1024

# A threaded BLAS adds up in an order that depends on its thread count.
ONE_BLAS_THREAD = dict.fromkeys(
    ("OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS", "OMP_NUM_THREADS", "VECLIB_MAXIMUM_THREADS"), "1"
)


@dataclass(frozen=True)
class Workers:
    """Where jobs run. `progress` hears how many of them are done, and `notify` any warning."""

    threads: int | None = None
    scheduler: str | None = None
    progress: Callable[[int, int], None] = lambda done, total: None
    notify: Callable[[str], None] = lambda notice: None

    def map(self, function: Callable[[Any], Result], jobs: Sequence[Any]) -> list[Result]:
        """Results in the order of `jobs`, whatever order they were worked in."""
        waiting = iter(jobs)
        results: list[Result] = []
        queued: deque[Future[Result]] = deque()
        with self._executor() as executor:
            try:
                while len(results) < len(jobs):
                    room = MOST_QUEUED - len(queued)
                    queued.extend(executor.submit(function, job) for job in islice(waiting, room))
                    results.append(queued.popleft().result())
                    self.progress(len(results), len(jobs))
            finally:
                for future in queued:  # So that an error or Ctrl-C does not wait for the queue.
                    future.cancel()
        return results

    @property
    def thread_count(self) -> int:
        usable = os.sched_getaffinity(0) if hasattr(os, "sched_getaffinity") else None
        return self.threads or (len(usable) if usable else os.cpu_count() or 1)

    @contextmanager
    def _executor(self) -> Iterator[Executor]:
        if self.scheduler is None:
            with ThreadPoolExecutor(self.thread_count) as pool:
                yield pool
        else:
            with connect(self.scheduler) as client:
                yield client.get_executor(pure=False)


def connect(scheduler: str) -> Any:
    """A Dask client with at least one worker behind it."""
    try:
        from distributed import Client
    except ImportError:
        raise InputError(
            "A scheduler needs Dask, which is not installed. Run: pip install '.[cluster]'"
        ) from None
    try:
        client = Client(scheduler, timeout=10, set_as_default=False)
    except (OSError, ValueError) as error:
        raise InputError(
            f"No Dask scheduler answers at {scheduler} ({error}). "
            "Correct the address, or leave it out to work on this machine."
        ) from None
    try:
        client.wait_for_workers(1, timeout=30)
    except TimeoutError:
        client.close()
        raise InputError(f"The Dask scheduler at {scheduler} has no workers. Start one.") from None
    return client
