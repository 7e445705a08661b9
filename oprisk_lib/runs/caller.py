"""Which notebook is being executed, and which of its cells.

A chapter's place in the run decides whose results it sees, but a kernel is not told its notebook
in any one way. JupyterLab and `oprisk run` name it. Under papermill it is found by its cells.
"""

import sys
from collections.abc import Iterable, Iterator
from contextlib import suppress
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import psutil

from oprisk_lib.errors import InputError
from oprisk_lib.runs.chapters import CHAPTER_FILES, read_notebook, written_cells

SESSION = "__session__"  # The variable in which Jupyter gives a kernel the path of its notebook.


@dataclass(frozen=True)
class Cell:
    """One execution of a cell: its `In [count]`, and the `id` that only an editor sends."""

    count: int | None = None
    id: str | None = None


def current_cell() -> Cell:
    if not (shell := _shell()):
        return Cell()
    request = getattr(shell, "parent_header", None) or {}
    return Cell(len(_executed()), request.get("metadata", {}).get("cellId"))


def find_notebook(folders: Iterable[Path]) -> Path | None:
    """The chapter that the kernel is executing, which may be in one of the `folders`."""
    if not (shell := _shell()):
        return None
    session = Path(shell.user_ns.get(SESSION) or "").absolute()
    named = session if session.match(CHAPTER_FILES) else None
    if named and named.is_file():
        return named
    # A notebook that is renamed keeps its first name in the kernel.
    if given := next(filter(_is_executing, _on_command_line()), None):
        return given
    saved = (path for folder in folders for path in sorted(folder.glob(CHAPTER_FILES)))
    matches = list(filter(_is_executing, saved))
    return matches[0].absolute() if len({path.name for path in matches}) == 1 else named


def continues(notebook: Path) -> bool:
    """Whether a cell above the current one has opened the run already."""
    cells = _code_cells(notebook)
    place = _place_in(cells)
    return any("Run(" in source for _, source in cells[: place or 0])


def _is_executing(notebook: Path) -> bool:
    return _place_in(_code_cells(notebook)) is not None


def _place_in(cells: list[tuple[str | None, str]]) -> int | None:
    """Of the current cell. With no id, the cells so far must be the notebook's first ones."""
    if cell_id := current_cell().id:
        return next((place for place, (one, _) in enumerate(cells) if one == cell_id), None)
    executed = [source for source in _executed() if not source.startswith("# Parameters\n")]
    is_start = executed and executed == [source for _, source in cells[: len(executed)]]
    return len(executed) - 1 if is_start else None


def _code_cells(notebook: Path) -> list[tuple[str | None, str]]:
    """The id and source of each cell that has code. Another's damaged notebook has none."""
    try:
        cells = written_cells(read_notebook(notebook))
    except InputError:
        return []
    code = ((one.get("id"), "".join(one["source"])) for one in cells if one["cell_type"] == "code")
    return [(cell_id, source.strip()) for cell_id, source in code if source.strip()]


def _on_command_line() -> Iterator[Path]:
    """The chapters that were given to papermill, or to whatever else started this kernel."""
    for process in psutil.Process().parents():
        with suppress(psutil.Error):
            words = (word for word in process.cmdline() if word.endswith(".ipynb"))
            paths = (Path(process.cwd(), word) for word in words)
            yield from (path for path in paths if path.match(CHAPTER_FILES))


def _executed() -> list[str]:
    shell = _shell()
    return [source.strip() for source in shell.history_manager.input_hist_raw[1:]] if shell else []


def _shell() -> Any:
    """IPython is slow to import, and is not running unless it has been imported."""
    return sys.modules["IPython"].get_ipython() if "IPython" in sys.modules else None
