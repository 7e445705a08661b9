"""The Jupyter kernel that executes chapters: this very Python, with none of the user's settings.

`Kernel` starts and ends the process. The process runs this module's `serve`, and calls
`begin_chapter` before each notebook. Nothing slow is imported at the top, so that the command can
start a kernel first and do its own imports meanwhile.
"""

import asyncio
import ctypes
import gc
import os
import signal
import sys
import tempfile
import warnings
from importlib import import_module
from pathlib import Path
from typing import Any, Self

from jupyter_client import AsyncKernelClient, AsyncKernelManager
from jupyter_client.kernelspec import KernelSpec, KernelSpecManager
from jupyter_core.utils import run_sync

from oprisk_lib.errors import RunError
from oprisk_lib.workers import ONE_BLAS_THREAD

# A chapter that loops over a set, opens a file, reads the time or plots is the same everywhere.
_FIXED_VARIABLES = ONE_BLAS_THREAD | {
    "PYTHONHASHSEED": "0",
    "PYTHONUTF8": "1",
    "TZ": "UTC",
    "MATPLOTLIBRC": os.devnull,
    "MPLBACKEND": "module://matplotlib_inline.backend_inline",
}
# glibc would hand each large array's memory back to the system, and fault it in again for the next.
_KEEP_MEMORY = {"MALLOC_MMAP_THRESHOLD_": str(2**25), "MALLOC_TOP_PAD_": str(2**26)}
_PREFERENCE_PREFIXES = ("PYTHON", "IPYTHON", "IPY_", "IPYKERNEL_", "MPL", "PANDAS_")
_LOCATION_VARIABLES = {
    "PYTHONPATH",
    "PYTHONHOME",
    "PYTHONPLATLIBDIR",
    "PYTHONUSERBASE",
    "PYTHONNOUSERSITE",
    "PYTHONPYCACHEPREFIX",
    "PYTHONDONTWRITEBYTECODE",
    "MPLCONFIGDIR",  # It holds the font cache.
}
_LONGEST_SOCKET_FOLDER = 90
_PR_SET_PDEATHSIG = 1


class Kernel:
    """A kernel process, which a `with` block ends. `manager` is what papermill takes.

    Making it does not wait for the kernel to be ready.
    """

    def __init__(self) -> None:
        self._client: AsyncKernelClient | None = None
        self._home = tempfile.TemporaryDirectory(prefix="oprisk", ignore_cleanup_errors=True)
        home = self._home.name
        options = {"connection_file": str(Path(home, "kernel.json"))}
        # Local sockets where the system has them and their path is short enough; else loopback TCP.
        if os.name == "posix" and len(os.fsencode(home)) < _LONGEST_SOCKET_FOLDER:
            options |= {"transport": "ipc", "ip": str(Path(home, "k"))}
        self.manager = AsyncKernelManager(kernel_spec_manager=_ThisPython(), **options)
        try:
            # It starts in an empty folder, as matplotlib obeys a matplotlibrc in the working one.
            run_sync(self.manager.start_kernel)(
                cwd=home,
                env=_environment(),
                extra_arguments=[f"--ipython-dir={home}"],
            )
        except BaseException:
            self.close()
            raise

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self.close()

    def close(self) -> None:
        """Kill the process and remove its files. It may be called again."""
        with self._home:
            run_sync(self._end)()

    def connect(self) -> AsyncKernelClient:
        """Wait until the kernel is ready, and return its client.

        The client is kept, as connecting takes a fifth of a second.
        """
        if self._client:
            return self._client
        client = self._client = self.manager.client()
        client.allow_stdin = False
        client.start_channels()
        try:
            run_sync(client.wait_for_ready)()
        except RuntimeError:
            raise RunError(
                "The Python process that starts the chapters has died, perhaps for want of memory. "
                "If it printed an error above, install oprisk again."
            ) from None
        return client

    async def _end(self) -> None:
        # An interrupted cell leaves its tasks behind, and they would report the kernel's death.
        left_behind = asyncio.all_tasks() - {asyncio.current_task()}
        for task in left_behind:
            task.cancel()
        await asyncio.gather(*left_behind, return_exceptions=True)
        if self._client:
            self._client.stop_channels()
            self._client = None
        if self.manager.has_kernel:
            await self.manager.shutdown_kernel(now=True)


class _ThisPython(KernelSpecManager):
    """A user's own `python3` kernel may belong to another environment."""

    def get_kernel_spec(self, kernel_name: str) -> KernelSpec:
        command = [sys.executable, "-P", "-c", f"from {__name__} import serve; serve()"]
        options = ["-f", "{connection_file}", "--HistoryManager.enabled=False"]
        return KernelSpec(argv=command + options, language="python", display_name="Python 3")


def _environment() -> dict[str, str]:
    """This process's variables, without the user's preferences for Python and its libraries."""
    inherited = {
        name: value
        for name, value in os.environ.items()
        if name in _LOCATION_VARIABLES or not name.startswith(_PREFERENCE_PREFIXES)
    }
    return _KEEP_MEMORY | inherited | _FIXED_VARIABLES


def serve() -> None:
    """Become a kernel that reads no configuration and runs no start-up file. It never returns."""
    # ipykernel watches its parent too, but not while a long call holds the interpreter.
    if sys.platform == "linux":
        ctypes.CDLL(None).prctl(_PR_SET_PDEATHSIG, ctypes.c_ulong(signal.SIGKILL))
        os.kill(int(os.environ["JPY_PARENT_PID"]), 0)  # Raises if the parent has already gone.
    gc.set_threshold(20_000)  # Imports and figures make many objects, and little garbage.

    from ipykernel.kernelapp import IPKernelApp

    class Unconfigured(IPKernelApp):
        def load_config_file(self, *_: object, **__: object) -> None:
            pass

        def init_code(self) -> None:
            """In place of start-up files, import what every chapter needs."""
            import_module("matplotlib.figure")
            import_module("oprisk_lib.runs.run")
            gc.freeze()

    Unconfigured.launch_instance()


def begin_chapter(shell: Any, notebook: str) -> None:
    """Put a kernel's `shell` in the state of a new one, ready to execute `notebook`.

    `notebook` is the absolute path of the chapter's copy in the run folder. This undoes what a
    standard chapter leaves behind. Other code could leave anything, and so shares no kernel.
    """
    import matplotlib
    import pandas as pd

    from oprisk_lib.report.extension import load_ipython_extension
    from oprisk_lib.runs import caller

    os.chdir(Path(notebook).parents[1])
    shell.reset()  # The variables, the history, and the count in `In [1]`.
    gc.freeze()  # What is left is mostly libraries, which each reset would search for garbage.
    caller.enter_notebook(shell, notebook)
    matplotlib.rc_file_defaults()
    pd.options.display.max_columns = 20  # As when pandas is first imported in a notebook's cell.
    load_ipython_extension(shell)
    with warnings.catch_warnings():  # It makes Python forget which warnings it has shown.
        pass
