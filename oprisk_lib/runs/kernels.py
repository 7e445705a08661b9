"""A fresh kernel of this very Python for each chapter, started while the one before is at work."""

import asyncio
import os
import sys
import tempfile
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from pathlib import Path
from typing import Any

from jupyter_client import AsyncKernelManager
from jupyter_client.kernelspec import KernelSpec, KernelSpecManager
from jupyter_core.utils import run_sync

from oprisk_lib.workers import ONE_BLAS_THREAD

LONGEST_SOCKET_FOLDER = 90

# So that a chapter which loops over a set, or opens a file or reads a time without saying how, is
# the same everywhere.
KERNEL_ENVIRONMENT = ONE_BLAS_THREAD | {
    "PYTHONHASHSEED": "0",
    "PYTHONUTF8": "1",
    "TZ": "UTC",
}

# What nearly every chapter imports, and takes longer than most of them compute. No name is bound.
_WARM_UP = "[__import__(m) for m in ('oprisk_lib.runs.run', 'matplotlib.figure')] and None"


class Kernels:
    """Up to `wanted` kernels that work in `folder`. Close it if fewer are taken."""

    def __init__(self, folder: Path, wanted: int) -> None:
        self._folder, self._wanted = folder.resolve(), wanted
        self._next: AsyncKernelManager | None = None
        self._ending_next = ExitStack()

    @contextmanager
    def take(self) -> Iterator[AsyncKernelManager]:
        with self._ending_next.pop_all() as ending:
            kernel, self._next = self._next or ending.enter_context(_started(self._folder)), None
            self._wanted -= 1
            if self._wanted > 0:
                warm_up = f"--IPKernelApp.code_to_run={_WARM_UP}"
                self._next = self._ending_next.enter_context(_started(self._folder, warm_up))
            yield kernel

    def close(self) -> None:
        self._ending_next.close()


@contextmanager
def _started(folder: Path, *arguments: str) -> Iterator[AsyncKernelManager]:
    """Local sockets where the system has them and their path is short enough; else loopback TCP."""
    with tempfile.TemporaryDirectory(prefix="oprisk") as sockets:
        options = {"connection_file": str(Path(sockets, "kernel.json"))}
        if os.name == "posix" and len(os.fsencode(sockets)) < LONGEST_SOCKET_FOLDER:
            options |= {"transport": "ipc", "ip": str(Path(sockets, "k"))}
        manager = _Manager(kernel_spec_manager=_ThisPython(), **options)
        try:
            run_sync(manager.start_kernel)(cwd=str(folder), extra_arguments=list(arguments))
            yield manager
        finally:
            run_sync(manager.end)()


class _Manager(AsyncKernelManager):
    """papermill leaves a kernel that it was given running, with its client's channels open."""

    _client: Any = None

    def client(self, **options: Any) -> Any:
        self._client = super().client(**options)
        return self._client

    async def end(self) -> None:
        # An interrupted cell leaves its tasks behind, and they would report the kernel's death.
        left = asyncio.all_tasks() - {asyncio.current_task()}
        for task in left:
            task.cancel()
        await asyncio.gather(*left, return_exceptions=True)
        if self._client:
            self._client.stop_channels()
        if self.has_kernel:
            await self.shutdown_kernel(now=True)


class _ThisPython(KernelSpecManager):
    """A user's own `python3` kernel may belong to another environment."""

    def get_kernel_spec(self, kernel_name: str) -> KernelSpec:
        argv = [sys.executable, "-P", str(Path(__file__).with_name("launcher.py"))]
        argv += ["-f", "{connection_file}", "--HistoryManager.enabled=False"]
        argv += ["--IPKernelApp.extensions=oprisk_lib.report.extension"]
        return KernelSpec(
            argv=argv, env=KERNEL_ENVIRONMENT, language="python", display_name="Python 3"
        )
