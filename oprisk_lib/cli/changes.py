"""Printing what `oprisk diff` found."""

import shutil
import textwrap
from itertools import zip_longest
from typing import Any

from oprisk_lib.formats import listing
from oprisk_lib.report.sentences import movement
from oprisk_lib.report.table import Table
from oprisk_lib.report.tables import movement as tables

MOST_ROWS = 12
WIDEST, NARROWEST_COLUMN = 120, 14


def print_changes(changes: dict[str, Any]) -> None:
    _paragraph(movement.headline(changes))
    if changes["bridge"]:
        _table("The bridge, as the mean of this order and its reverse", tables.bridge(changes))
    notes = [caveat["message"] for caveat in changes["caveats"]]
    if names := [row["name"] for row in changes["environment"]]:
        notes.append(f"The runs were made with different {listing(names, 4)}.")
    for note in notes:
        print()
        _paragraph(f"Note: {note}")
    _table("The two runs", tables.overview(changes))
    details = tables.details(changes, MOST_ROWS, "--json")
    for caption, table in details.items():
        _table(caption, table)
    if not details:
        print("\nNo input, setting, model, finding or allocation differs.")


def _table(caption: str, table: Table) -> None:
    """Text wraps within its column, the widest first, until the table fits."""
    printed = table.printed()
    rows = ([_line(text) for text in row] for row in printed.texts())
    texts = [[column.heading for column in printed.columns], *rows]
    widths = [max(map(len, column)) for column in zip(*texts, strict=True)]
    numeric = [column.kind != "text" for column in printed.columns]
    prose = [place for place, is_number in enumerate(numeric) if not is_number]
    while sum(widths) + 2 * len(widths) > _width():
        widest = max(prose, key=widths.__getitem__)
        if widths[widest] <= NARROWEST_COLUMN:
            break
        widths[widest] -= 1
    print()
    _paragraph(f"{caption}. {printed.note}")
    for row in texts:
        for parts in zip_longest(*map(textwrap.wrap, row, widths), fillvalue=""):
            cells = zip(parts, widths, numeric, strict=True)
            aligned = (t.rjust(width) if right else t.ljust(width) for t, width, right in cells)
            print("  " + "  ".join(aligned).rstrip())


def _paragraph(text: str) -> None:
    print(textwrap.fill(_line(text), _width()))


def _line(text: str) -> str:
    """Stricter than `printable`: a line break could forge a row, and other marks reverse one."""
    text = text.replace("\N{NO-BREAK SPACE}", " ")
    return "".join(one if one.isprintable() else ascii(one)[1:-1] for one in text)


def _width() -> int:
    return min(max(shutil.get_terminal_size((100, 24)).columns, 40), WIDEST)
