"""Running independent jobs on threads or on a Dask cluster."""

import hashlib
import os
import pickle
from collections import deque
from collections.abc import Callable, Iterable, Iterator, Sequence
from concurrent.futures import Future, ThreadPoolExecutor
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass
from functools import partial
from importlib import import_module
from itertools import islice
from operator import attrgetter
from pathlib import Path
from typing import Any, TypeVar

from oprisk_lib.errors import InputError
from oprisk_lib.formats import listing

Result = TypeVar("Result")

MOST_QUEUED = 1024

NUMERICAL_PACKAGES = ("numpy", "scipy", "numba", "llvmlite", "pandas")

# A threaded BLAS adds up in an order that depends on its thread count.
ONE_BLAS_THREAD = dict.fromkeys(
    ("OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS", "OMP_NUM_THREADS", "VECLIB_MAXIMUM_THREADS"), "1"
)


@dataclass(frozen=True)
class Workers:
    """Runs independent jobs in parallel.

    Attributes
    ----------
    threads
        The number of local threads. By default, one for each usable processor.
    scheduler
        The address of a Dask scheduler, to use in place of local threads.
    progress
        Called after each job, with the number done and the total.
    notify
        Called with any notice for the user, such as that a simulation will take hours.
    """

    threads: int | None = None
    scheduler: str | None = None
    progress: Callable[[int, int], None] = lambda done, total: None
    notify: Callable[[str], None] = lambda notice: None

    def map(self, function: Callable[[Any], Result], jobs: Sequence[Any]) -> list[Result]:
        """Call `function` on each of the `jobs`, and return the results in the same order."""
        waiting = iter(jobs)
        results: list[Result] = []
        queued: deque[Future[Any]] = deque()
        with self._executor() as submit:
            try:
                while len(results) < len(jobs):
                    room = MOST_QUEUED - len(queued)
                    queued.extend(submit(function, job) for job in islice(waiting, room))
                    results.append(self._accepted(queued.popleft().result()))
                    self.progress(len(results), len(jobs))
            finally:
                for future in queued:  # So that an error or Ctrl-C does not wait for the queue.
                    future.cancel()
        return results

    @property
    def thread_count(self) -> int:
        """The number of local threads to use."""
        usable = os.sched_getaffinity(0) if hasattr(os, "sched_getaffinity") else None
        return self.threads or (len(usable) if usable else os.cpu_count() or 1)

    @contextmanager
    def _executor(self) -> Iterator[Callable[..., Future[Any]]]:
        if self.scheduler is None:
            with ThreadPoolExecutor(self.thread_count) as pool:
                yield pool.submit
        else:
            with connect(self.scheduler) as client:
                from distributed.protocol.pickle import dumps

                # Each job checks its worker, as one may join at any time. It travels as bytes,
                # which a worker with other code might fail to open.
                submit = partial(
                    client.get_executor(pure=False).submit, _inspector(), _local_code()
                )
                yield lambda function, job: submit(dumps((function, job)))

    def _accepted(self, answer: Any) -> Any:
        if self.scheduler is None:
            return answer
        if "result" not in answer:
            _require_same_code([answer])
        return answer["result"]


def connect(scheduler: str) -> Any:
    """A Dask client for the `scheduler` address.

    Raises `InputError` if there is no scheduler or no worker, or if a worker runs different code.
    """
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
    with ExitStack() as on_failure:
        on_failure.callback(client.close)
        try:
            client.wait_for_workers(1, timeout=30)
        except TimeoutError:
            raise InputError(
                f"The Dask scheduler at {scheduler} has no workers. Start one."
            ) from None
        # One that is leaving cannot answer. If it stays after all, its jobs will check it.
        _require_same_code(client.run(_inspector(), on_error="ignore").values())
        on_failure.pop_all()
    return client


def _require_same_code(answers: Iterable[dict[str, Any]]) -> None:
    local = _local_code()
    faults = []
    for answer in answers:
        differences = [
            f"{name} is {found} there and {local[name]} here"
            for name, found in answer["code"].items()
            if found != local[name]
        ]
        if differences:
            faults.append(f"On the Dask worker {answer['worker']}, {listing(differences)}.")
    if faults:
        raise InputError(
            f"{' '.join(faults)} Other code can give other figures. Install the same oprisk and "
            "packages there and start the worker again, or stop it."
        )


def _local_code() -> dict[str, str]:
    return _inspector()()["code"]


def _inspector() -> Callable[..., dict[str, Any]]:
    """A function that reports the code versions where it runs, and runs a job if they match.

    It is a closure so that Dask sends it by value, and does not look it up in the worker's copy of
    the library.
    """

    def source_of(library: Any) -> str:
        # Cached, because a process keeps running the code it loaded even if the files change.
        if not hasattr(library, "_source_hash"):
            root = Path(library.__file__).parent
            digest = hashlib.sha256()
            files = (path for kind in ("py", "toml") for path in root.rglob(f"*.{kind}"))
            for name in sorted(path.relative_to(root).as_posix() for path in files):
                if "/." not in f"/{name}" and not name.startswith("notebooks/"):
                    text = (root / name).read_text("utf-8", "replace")
                    digest.update(f"{name}\0{text}\0".encode())
            library._source_hash = digest.hexdigest()[:16]
        return library._source_hash

    def describe(name: str, read: Callable[[Any], str]) -> str:
        try:
            return read(import_module(name))
        except Exception as error:  # Whatever stops it loading makes it other code.
            return f"unusable ({error})"

    def inspect(
        wanted: dict[str, str] | None = None, job: bytes = b"", dask_worker: Any = None
    ) -> dict[str, Any]:
        from distributed import get_worker

        code = {"the source of oprisk": describe("oprisk_lib", source_of)}
        code |= {name: describe(name, attrgetter("__version__")) for name in NUMERICAL_PACKAGES}
        answer: dict[str, Any] = {"code": code}
        if code == wanted:
            function, argument = pickle.loads(job)
            answer["result"] = function(argument)
        elif dask_worker or wanted:
            worker = dask_worker or get_worker()
            label = f"{worker.name} at {worker.address}"
            answer["worker"] = label.removeprefix(f"{worker.address} at ")
        return answer

    return inspect
