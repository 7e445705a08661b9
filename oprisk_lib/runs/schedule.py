"""Which of the standard chapters may run side by side, and running them so."""

from collections.abc import Callable, Generator
from concurrent.futures import CancelledError, ThreadPoolExecutor
from contextlib import chdir, closing
from functools import partial
from itertools import takewhile
from pathlib import Path
from threading import Event

from jupyter_core.utils import ensure_event_loop
from nbformat import NotebookNode
from papermill.iorw import local_file_io_cwd

from oprisk_lib.runs import execution
from oprisk_lib.runs.chapters import SUMMARY, chapter_name, edits, read_notebook
from oprisk_lib.runs.folder import BASES, HANDOVER, NOTEBOOKS, SAVING
from oprisk_lib.runs.handover import FITS
from oprisk_lib.runs.kernels import Kernels

# Unedited, a chapter needs nothing from the others of its group but what they adopt. They start in
# this order, so that a long one is not left to work alone at the end.
GROUPS = (
    ("eda", "severity", "simulation", "frequency"),
    ("validation", "sensitivity", "allocation", "regulatory"),
    ("limits", SUMMARY, "appendix"),
)
ADOPTS = {"eda": "losses", "severity": f"{FITS}.json"}  # Before they draw their figures.
MOST_AT_ONCE = 2  # Each has its own copy of the losses, and threads of its own.


def next_group(notebooks: list[Path]) -> list[Path]:
    """The first, and those straight after it that may run beside it."""
    group = list(takewhile(lambda path: chapter_name(path) in _group_of(notebooks[0]), notebooks))
    changed = edits({path.name: read_notebook(path) for path in group}) if group else {}
    return list(takewhile(lambda path: path.name not in changed, group)) or notebooks[:1]


def files_of(notebook: Path) -> list[str]:
    """All that a chapter of a group writes."""
    copies = [f"{NOTEBOOKS}/{start}{notebook.name}" for start in ("", SAVING)]
    name = chapter_name(notebook)
    items = filter(None, (f"{name}.json", ADOPTS.get(name)))
    return [*copies, *(f"{part}/{item}" for item in items for part in (HANDOVER, BASES))]


def side_by_side(
    notebooks: list[Path], folder: Path, kernels: Kernels, begin: Callable[[Path], None]
) -> Generator[NotebookNode, None, None]:
    """Each executed notebook in turn, so that of two failures the earlier is told. Close it.

    The paths must be absolute. `begin` hears of each chapter as it starts.
    """
    if len(notebooks) == 1:
        yield execution.execute(notebooks[0], folder, kernels=kernels)
        return

    sources = {chapter_name(path): path for path in notebooks}
    gates = _Gates(folder, list(sources))

    def work(name: str) -> NotebookNode:
        gates.wait_for_turn(name)
        begin(sources[name])
        with closing(ensure_event_loop()):
            look = partial(gates.open_if_adopted, name)
            return execution.execute(sources[name], folder, kernels=kernels, after_cell=look)

    # The threads share one working folder, and papermill's note of it. Each would otherwise put
    # them back under the other.
    with chdir(folder), local_file_io_cwd(), ThreadPoolExecutor(MOST_AT_ONCE) as pool:
        try:
            starting = sorted(sources, key=_group_of(notebooks[0]).index)
            futures = {name: pool.submit(work, name) for name in starting}
            for name in sources:
                yield futures[name].result()
                gates.open(name)  # Even if it adopted nothing, the next can say so.
        except BaseException:
            gates.cancel()
            kernels.abort()
            raise


def _group_of(notebook: Path) -> tuple[str, ...]:
    return next((group for group in GROUPS if chapter_name(notebook) in group), ())


class _Gates:
    """Holds each of the chapters `names` back until those before it have adopted their part."""

    def __init__(self, folder: Path, names: list[str]) -> None:
        self._handover, self._names, self._is_cancelled = folder / HANDOVER, names, False
        self._gates = {name: Event() for name in names}

    def wait_for_turn(self, name: str) -> None:
        for earlier in ADOPTS.keys() & self._names[: self._names.index(name)]:
            self._gates[earlier].wait()
        if self._is_cancelled:
            raise CancelledError

    def open_if_adopted(self, name: str) -> None:
        """Call it between two of the chapter's cells, when nothing is half written."""
        if name in ADOPTS and (self._handover / ADOPTS[name]).exists():
            self.open(name)

    def open(self, name: str) -> None:
        self._gates[name].set()

    def cancel(self) -> None:
        self._is_cancelled = True
        for name in self._names:
            self.open(name)
