"""The script behind a chapter's kernel. With arguments it becomes one; with none it forks them.

The libraries take longer to import than most chapters take to compute. A fork has them already,
and is otherwise as fresh as a new process, since its parent never runs a chapter.
"""

import ctypes
import gc
import io
import json
import os
import signal
import sys
import warnings
from collections.abc import Iterator
from contextlib import chdir, suppress
from importlib import import_module
from pathlib import Path
from select import select

_PR_SET_PDEATHSIG = 1

FOR_EVERY_CHAPTER = ("ipykernel.kernelapp", "oprisk_lib.runs.run", "oprisk_lib.report.extension")
FOR_LATER_CHAPTERS = (
    "oprisk_lib.report.figures.data",
    "pyarrow.parquet",
    "pyarrow.dataset",
    "oprisk_lib.closing",
    "oprisk_lib.aggregation.copula",
    "scipy.stats",
    "seaborn",
)


def end_with(parent: int) -> None:
    """ipykernel watches its parent too, but not while a long call holds the interpreter."""
    if sys.platform == "linux":
        ctypes.CDLL(None).prctl(_PR_SET_PDEATHSIG, ctypes.c_ulong(signal.SIGKILL))
        os.kill(parent, 0)  # Raises if it has already gone.


def preload() -> None:
    gc.disable()
    with chdir(Path(__file__).parent):  # matplotlib obeys a matplotlibrc in the working folder.
        import_module("matplotlib.pyplot")
    for name in FOR_EVERY_CHAPTER:
        import_module(name)
    gc.freeze()  # A collection would go through all of it, and make a fork copy it.
    gc.enable()


def preload_more() -> Iterator[object]:
    """In steps, between which a chapter may start. The first drawing loads the fonts."""
    with suppress(Exception):  # The chapter that needs it will fail, and say why.
        figure = import_module("matplotlib.figure").Figure((1, 1))
        figure.subplots()
        yield figure.savefig(io.BytesIO(), format="svg")
        yield from map(import_module, FOR_LATER_CHAPTERS)
        yield import_module("oprisk_lib.aggregation.kernel").load()


def requests() -> Iterator[bytes]:
    """The lines of input. While there is none, the time goes into preloading."""
    steps = preload_more()
    with open(0, "rb", buffering=0, closefd=False) as lines:
        while True:
            with suppress(StopIteration):
                while not select([lines], [], [], 0)[0]:
                    next(steps)
                    gc.freeze()
            if not (line := lines.readline()):
                return
            yield line


def serve() -> list[str]:
    """Answer each line of input with the id of a fork. Only a fork returns, with its arguments."""
    server, answers = os.getpid(), os.dup(1)
    os.dup2(2, 1)
    for line in requests():
        with warnings.catch_warnings(action="ignore"):  # Of the idle thread of Arrow's allocator.
            fork = os.fork()
        if not fork:
            end_with(server)
            os.setsid()
            os.close(answers)
            os.dup2(os.open(os.devnull, os.O_RDONLY), 0)
            folder, environment, *arguments = json.loads(line)
            os.environ.clear()
            os.environ.update(environment, JPY_PARENT_PID=str(server))
            os.chdir(folder)
            return [*arguments, f"--IPKernelApp.parent_handle={server}"]
        os.write(answers, b"\nfork %d\n" % fork)
    with suppress(ChildProcessError):  # Not before now, so that no other process gets a fork's id.
        while os.waitpid(-1, os.WNOHANG)[0]:
            pass
    os._exit(0)


def become_kernel(arguments: list[str]) -> None:
    import numpy as np
    import pandas as pd
    from ipykernel.kernelapp import IPKernelApp

    class Unconfigured(IPKernelApp):
        """Reads no configuration and runs no start-up file, the user's or the machine's."""

        def load_config_file(self, *_: object, **__: object) -> None:
            pass

        def init_code(self) -> None:
            pass

    np.random.seed()  # noqa: NPY002 - or every fork would draw the same unseeded numbers.
    pd.options.display.max_columns = 20  # As when pandas is imported in a notebook.
    Unconfigured.launch_instance(arguments)


if __name__ == "__main__":
    end_with(int(os.environ["JPY_PARENT_PID"]))
    preload()
    become_kernel(sys.argv[1:] or serve())
