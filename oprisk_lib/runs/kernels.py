"""A fresh kernel of this very Python for each chapter, started while the one before is at work."""

import asyncio
import os
import tempfile
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from functools import partial
from pathlib import Path
from threading import Lock
from typing import Any

from jupyter_client import AsyncKernelManager
from jupyter_client.kernelspec import KernelSpec, KernelSpecManager
from jupyter_client.provisioning import LocalProvisioner
from jupyter_core.utils import run_sync

from oprisk_lib.runs.forks import LAUNCHER, ForkServer, fork_server, kernel_environment

LONGEST_SOCKET_FOLDER = 90


class Kernels:
    """Up to `wanted` kernels that work in `folder`. Close it if more than one is wanted."""

    def __init__(self, folder: Path, wanted: int) -> None:
        self._folder, self._wanted = folder.resolve(), wanted
        self._next: AsyncKernelManager | None = None
        self._server: ForkServer | None = None
        self._ending_next, self._ending_server = ExitStack(), ExitStack()
        self._lock = Lock()

    @contextmanager
    def take(self) -> Iterator[AsyncKernelManager]:
        with ExitStack() as ending:
            with self._lock:
                start = partial(_started, self._folder, self._serving())
                ending.enter_context(self._ending_next.pop_all())
                kernel, self._next = self._next or ending.enter_context(start()), None
                self._wanted -= 1
                if self._wanted > 0:
                    self._next = self._ending_next.enter_context(start())
            yield kernel

    @property
    def are_forked(self) -> bool:
        """If so, threads may take them."""
        return self._serving() is not None

    def _serving(self) -> ForkServer | None:
        if not self._server:
            self._server = self._ending_server.enter_context(fork_server(self._wanted > 1))
        return self._server

    def abort(self) -> None:
        """Kill every fork, so that the threads which wait for them end."""
        with self._lock:
            if self._server:
                self._server.kill()

    def close(self) -> None:
        with self._ending_server:
            self._ending_next.close()


@contextmanager
def _started(folder: Path, server: ForkServer | None) -> Iterator[AsyncKernelManager]:
    """Local sockets where the system has them and their path is short enough; else loopback TCP."""
    with tempfile.TemporaryDirectory(prefix="oprisk") as sockets:
        options = {"connection_file": str(Path(sockets, "kernel.json"))}
        if os.name == "posix" and len(os.fsencode(sockets)) < LONGEST_SOCKET_FOLDER:
            options |= {"transport": "ipc", "ip": str(Path(sockets, "k"))}
        manager = _Manager(kernel_spec_manager=_ThisPython(), **options)
        if server:
            manager.provisioner = _Forking(server, kernel_spec=manager.kernel_spec, parent=manager)
        try:
            own = [f"--ipython-dir={sockets}"]
            run_sync(manager.start_kernel)(
                cwd=str(folder), env=kernel_environment(), extra_arguments=own
            )
            yield manager
        finally:
            run_sync(manager.end)()


class _Manager(AsyncKernelManager):
    """papermill leaves a kernel that it was given running, with its client's channels open."""

    last_client: Any = None

    def client(self, **options: Any) -> Any:
        self.last_client = super().client(**options)
        return self.last_client

    async def end(self) -> None:
        # An interrupted cell leaves its tasks behind, and they would report the kernel's death.
        left = asyncio.all_tasks() - {asyncio.current_task()}
        for task in left:
            task.cancel()
        await asyncio.gather(*left, return_exceptions=True)
        if self.last_client:
            self.last_client.stop_channels()
        if self.has_kernel:
            await self.shutdown_kernel(now=True)


class _Forking(LocalProvisioner):
    process: Any

    def __init__(self, server: ForkServer, **options: Any) -> None:
        super().__init__(**options)
        self._server = server

    async def launch_kernel(self, cmd: list[str], **options: Any) -> Any:
        self.process = self._server.fork(options["cwd"], cmd[len(LAUNCHER) :])
        self.pid = self.pgid = self.process.pid
        return self.connection_info

    async def wait(self) -> int | None:
        while await self.poll() is None:
            await asyncio.sleep(0.005)  # Its own wait looks only ten times a second.
        return await super().wait()


class _ThisPython(KernelSpecManager):
    """A user's own `python3` kernel may belong to another environment."""

    def get_kernel_spec(self, kernel_name: str) -> KernelSpec:
        argv = [*LAUNCHER, "-f", "{connection_file}", "--HistoryManager.enabled=False"]
        argv += ["--IPKernelApp.extensions=oprisk_lib.report.extension"]
        return KernelSpec(argv=argv, language="python", display_name="Python 3")
