"""The process that kernels are forked from, and the environment that every kernel gets."""

import json
import os
import signal
import subprocess
import sys
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from contextvars import ContextVar
from pathlib import Path

from oprisk_lib.errors import RunError
from oprisk_lib.workers import ONE_BLAS_THREAD

LAUNCHER = [sys.executable, "-P", str(Path(__file__).with_name("launcher.py"))]

# So that a chapter which loops over a set, opens a file, reads a time or draws without saying how
# is the same everywhere.
KERNEL_ENVIRONMENT = ONE_BLAS_THREAD | {
    "PYTHONHASHSEED": "0",
    "PYTHONUTF8": "1",
    "TZ": "UTC",
    "MATPLOTLIBRC": os.devnull,
    "MPLBACKEND": "module://matplotlib_inline.backend_inline",
}
# glibc would hand each large array's memory back to the system, and fault it in again for the next.
_KEEP_MEMORY = {"MALLOC_MMAP_THRESHOLD_": str(2**25), "MALLOC_TOP_PAD_": str(2**26)}
_PREFERENCES = ("PYTHON", "IPYTHON", "IPY_", "IPYKERNEL_", "MPL", "PANDAS_")
_WHERE_THINGS_ARE = {
    "PYTHONPATH",
    "PYTHONHOME",
    "PYTHONPLATLIBDIR",
    "PYTHONUSERBASE",
    "PYTHONNOUSERSITE",
    "PYTHONPYCACHEPREFIX",
    "PYTHONDONTWRITEBYTECODE",
    "MPLCONFIGDIR",  # It holds the font cache.
}


def kernel_environment() -> dict[str, str]:
    """This process's, without the user's preferences for Python and its libraries."""
    kept = {
        name: value
        for name, value in os.environ.items()
        if name in _WHERE_THINGS_ARE or not name.startswith(_PREFERENCES)
    }
    return _KEEP_MEMORY | kept | KERNEL_ENVIRONMENT


class Fork:
    """As much of a `Popen` as jupyter_client uses, for a process that is not our own child."""

    stdin = stdout = stderr = None

    def __init__(self, pid: int) -> None:
        self.pid = pid

    def poll(self) -> int | None:
        try:
            state = Path(f"/proc/{self.pid}/stat").read_bytes().rpartition(b")")[2].split()[0]
        except (FileNotFoundError, ProcessLookupError):
            return 1
        return 1 if state in b"ZX" else None

    wait = poll

    def send_signal(self, number: int) -> None:
        with suppress(ProcessLookupError):
            os.kill(self.pid, number)

    def kill(self) -> None:
        self.send_signal(signal.SIGKILL)


class ForkServer:
    """It starts on its imports at once."""

    def __init__(self) -> None:
        self._is_idle = False
        self._process = subprocess.Popen(
            LAUNCHER,
            bufsize=0,
            stdin=subprocess.PIPE,
            stdout=subprocess.PIPE,
            env=kernel_environment() | {"JPY_PARENT_PID": str(os.getpid())},
            start_new_session=True,  # Ctrl-C is for the run to handle.
        )

    def fork(self, folder: str, arguments: list[str]) -> Fork:
        assert self._process.stdin and self._process.stdout
        self._is_idle = False
        with suppress(BrokenPipeError):
            request = json.dumps([folder, kernel_environment(), *arguments])
            self._process.stdin.write(request.encode() + b"\n")
        # Whatever a library printed as it was imported comes first.
        for line in self._process.stdout:
            if line.startswith(b"fork "):
                self._is_idle = True
                return Fork(int(line.split()[1]))
        raise RunError(
            "The Python process that starts the chapters has died, perhaps for want of memory. "
            "If it printed an error above, install oprisk again."
        )

    def kill(self) -> None:
        """Its forks end with it."""
        self._process.kill()

    def close(self) -> None:
        with self._process:
            if not self._is_idle:
                self.kill()


_current = ContextVar[ForkServer | None]("fork server", default=None)


@contextmanager
def fork_server(is_worth_starting: bool = True) -> Iterator[ForkServer | None]:
    """That of any enclosing block, which may so start it early. None where forking is unsafe."""
    is_safe = sys.platform == "linux" and Path("/proc/self/stat").exists()
    if _current.get() or not (is_safe and is_worth_starting):
        yield _current.get()
        return
    token = _current.set(server := ForkServer())
    try:
        yield server
    finally:
        _current.reset(token)
        server.close()
