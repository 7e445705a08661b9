"""What a cell's tags ask for: to be left out if a study does not use it, or to be set aside."""

import re
from itertools import takewhile

from nbformat import NotebookNode

from oprisk_lib.report.display import FILLER

OPTIONAL, DETAIL = "optional", "detail"
_PARAGRAPH = 7  # The depth of text that has no heading.


def printed_cells(notebook: NotebookNode) -> list[NotebookNode]:
    """All cells, less any Markdown tagged `optional` whose code shows nothing, and that code.

    A heading answers for its whole section or chapter; other text for the code just under it.
    """
    cells, printed, place = notebook.cells, [], 0
    while place < len(cells):
        span = _span(cells[place:]) if OPTIONAL in cells[place].metadata.get("tags", ()) else []
        if span and not any(map(_shows_something, span)):
            place += len(span)
        else:
            printed.append(cells[place])
            place += 1
    return printed


def detailed(cells: list[NotebookNode]) -> set[int]:
    """The places of the cells tagged `detail`. A heading answers for its whole section."""
    places = set[int]()
    for place, cell in enumerate(cells):
        if DETAIL in cell.metadata.get("tags", ()):
            length = len(_span(cells[place:])) if _depth(cell) < _PARAGRAPH else 1
            places.update(range(place, place + length))
    return places


def _span(cells: list[NotebookNode]) -> list[NotebookNode]:
    first, *rest = cells
    return [first, *takewhile(lambda cell: _depth(cell) > _depth(first), rest)]


def _depth(cell: NotebookNode) -> int:
    if cell.cell_type != "markdown":
        return _PARAGRAPH + 1
    heading = re.match(r"#+(?= )", cell.source)
    return len(heading[0]) if heading else _PARAGRAPH


def _shows_something(cell: NotebookNode) -> bool:
    outputs = (one for one in cell.get("outputs", []) if FILLER not in one.get("metadata", ()))
    return any(output.get("data") or output.get("name") == "stdout" for output in outputs)
