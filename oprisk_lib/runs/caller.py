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

_SESSION = "__session__"  # The variable in which Jupyter gives a kernel its notebook's path.


@dataclass(frozen=True)
class Cell:
    """One execution of a cell: its `In [count]`, and the `id` that only an editor sends."""

    count: int | None = None
    id: str | None = None


_openings: dict[tuple[Path, Path], Cell] = {}  # The cell that began a notebook's work in a folder.


def enter_notebook(shell: Any, notebook: str) -> None:
    """Name the notebook to a kernel's `shell` as JupyterLab does, and forget any earlier one."""
    shell.user_ns[_SESSION] = notebook
    _openings.clear()


def current_cell() -> Cell:
    """The cell that is being executed. Outside IPython it has neither a count nor an id."""
    shell = _shell()
    if not shell:
        return Cell()
    request = getattr(shell, "parent_header", None) or {}
    return Cell(len(_executed()), request.get("metadata", {}).get("cellId"))


def given_notebook() -> Path | None:
    """The notebook, a chapter or not, that Jupyter or a command line shows to be executing."""
    shell = _shell()
    if not shell:
        return None
    session = Path(shell.user_ns.get(_SESSION) or "").absolute()
    if session.match(CHAPTER_FILES) and session.is_file():
        return session
    # A kernel keeps the first name of a renamed notebook, and may inherit another kernel's.
    return next(filter(_is_executing, (session, *_on_command_line())), None)


def matching_chapters(folders: Iterable[Path]) -> list[Path]:
    """The chapters in `folders` whose cells are being executed. Of namesakes, the first counts."""
    matches: dict[str, Path] = {}
    for folder in folders if _shell() else ():
        for path in filter(_is_executing, sorted(folder.glob(CHAPTER_FILES))):
            matches.setdefault(path.name, path.absolute())
    return list(matches.values())


def begins(notebook: Path, folder: Path) -> bool:
    """True if this cell begins the chapter's work in `folder`; false if it follows one that has."""
    key = notebook.absolute(), folder.absolute()
    cell = current_cell()
    opening = _openings.get(key)
    if opening and cell.id:
        follows = cell.id in cells_below(notebook, opening.id)
    else:
        follows = opening is not None and opening != cell and _is_executing(notebook)
    if not follows:
        _openings[key] = cell
    return not follows


def cells_below(notebook: Path | None, cell_id: str | None) -> list[str | None]:
    """The ids of the code cells after that one, as far as the saved notebook has them."""
    ids = [one for one, _ in _code_cells(notebook)] if notebook and cell_id else []
    return ids[ids.index(cell_id) + 1 :] if cell_id in ids else []


def _is_executing(notebook: Path) -> bool:
    """It has the current cell. With no id to go by, the cells so far must be its first ones."""
    cells = _code_cells(notebook)
    cell_id = current_cell().id
    if cell_id:
        return any(one == cell_id for one, _ in cells)
    executed = [source for source in _executed() if not source.startswith("# Parameters\n")]
    return bool(executed) and executed == [source for _, source in cells[: len(executed)]]


def _code_cells(notebook: Path) -> list[tuple[str | None, str]]:
    """The id and source of each cell that has code. A missing or damaged notebook has none."""
    try:
        cells = written_cells(read_notebook(notebook))
    except InputError:
        return []
    code = ((one.get("id"), "".join(one["source"])) for one in cells if one["cell_type"] == "code")
    return [(cell_id, source.strip()) for cell_id, source in code if source.strip()]


def _on_command_line() -> Iterator[Path]:
    """The notebooks that were given to papermill, or to whatever else started this kernel."""
    for process in psutil.Process().parents():
        with suppress(psutil.Error):
            words = (word for word in process.cmdline() if word.endswith(".ipynb"))
            yield from (Path(process.cwd(), word) for word in words)


def _executed() -> list[str]:
    shell = _shell()
    return [source.strip() for source in shell.history_manager.input_hist_raw[1:]] if shell else []


def _shell() -> Any:
    """IPython is slow to import, and is not running unless it has been imported."""
    return sys.modules["IPython"].get_ipython() if "IPython" in sys.modules else None
