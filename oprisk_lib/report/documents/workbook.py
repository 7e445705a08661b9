"""Every table of the report as numbers, in one Excel workbook."""

import io
import math
import textwrap
from collections.abc import Callable, Iterator
from functools import cache
from pathlib import Path
from typing import Any

import xlsxwriter
from nbformat import NotebookNode

from oprisk_lib.report.display import TABLE_VALUES
from oprisk_lib.report.documents.cells import key_of
from oprisk_lib.report.documents.exhibits import name_of
from oprisk_lib.report.documents.markup import first, named, parse, text_of
from oprisk_lib.report.documents.page import printed_part
from oprisk_lib.report.documents.sheets import Entry, Sheet, sheet_of

ACCENT, SHADE, QUIET = "#1f4e79", "#eef1f5", "#5a6472"
NARROWEST, WIDEST = 11, 70  # A column, in characters.
LINE, TALLEST = 15, 409  # A row, in points.
PREFACE = "Figures are stored unrounded, amounts unscaled, and percentages as fractions."

Style = Callable[..., Any]


def write_workbook(path: Path, document: str, notebooks: list[NotebookNode]) -> None:
    """A sheet for each table, numbered as in the report, then one for each annex."""
    sheets = list(_sheets(document, notebooks))
    content = io.BytesIO()
    with xlsxwriter.Workbook(content, {"in_memory": True}) as workbook:
        style = cache(lambda **properties: workbook.add_format(properties))
        _write_contents(workbook.add_worksheet("Contents"), document, sheets, style)
        for name, _, sheet in sheets:
            _write_sheet(workbook.add_worksheet(name), sheet, style)
    path.write_bytes(content.getvalue())


def _sheets(document: str, notebooks: list[NotebookNode]) -> Iterator[tuple[str, str, Sheet]]:
    """Each with its name and its chapter."""
    cells = (cell for notebook in notebooks for cell in notebook.cells)
    marks = (output.get("metadata", {}) for cell in cells for output in cell.get("outputs", []))
    kept = [mark[TABLE_VALUES] for mark in marks if TABLE_VALUES in mark]
    printed = {key_of(values): values for values in kept if not values.get("annex")}
    chapter = ""
    for tag in named(printed_part(document), "h1", "table"):
        if tag.name == "h1":
            chapter = text_of(tag)
        else:
            stored = printed[str(tag["data-values"])] if tag.has_attr("data-values") else None
            yield name_of(tag), chapter, sheet_of(tag, stored)
    for number, annex in enumerate((values for values in kept if values.get("annex")), start=1):
        table = first(parse(annex["html"]), "table")
        yield f"Annex {number}", "Not printed", sheet_of(table, annex)


def _write_contents(
    page: Any, document: str, sheets: list[tuple[str, str, Sheet]], style: Style
) -> None:
    header = parse(document[: document.index("<main>")]).select("header")[0]
    title = ": ".join(filter(None, map(text_of, header.select("p"))))
    facts = zip(header.select("dt"), header.select("dd"), strict=True)
    lines = [*(f"{text_of(name)}: {text_of(fact)}" for name, fact in facts), PREFACE]
    page.write_string(0, 0, title, style(bold=True, font_size=14, font_color=ACCENT))
    for line, text in enumerate(lines, start=1):
        page.write_string(line, 0, text, style(font_color=QUIET))
    first = len(lines) + 2
    page.write_row(first, 0, ["Sheet", "Table", "Chapter"], style(bold=True, bg_color=SHADE))
    for line, (name, chapter, sheet) in enumerate(sheets, start=first + 1):
        page.write_url(line, 0, f"internal:'{name}'!A1", string=name)
        page.write_string(line, 1, sheet.caption)
        page.write_string(line, 2, chapter)
    for column, width in enumerate((NARROWEST, 90, 45)):
        page.set_column(column, column, width)
    page.fit_to_pages(1, 0)


def _write_sheet(page: Any, sheet: Sheet, style: Style) -> None:
    """The caption and note in the first row, the headings in the second, and then the figures."""
    grid = [sheet.headings, *sheet.rows] if sheet.headings else sheet.rows
    widths = [_width(column, bool(sheet.headings)) for column in zip(*grid, strict=True)]
    for column, width in enumerate(widths):
        page.set_column(column, column, width)
    _write_title(page, sheet, widths, style)
    for line, row in enumerate(grid, start=1):
        look = {"bg_color": SHADE, "bottom": 1} if row is sheet.headings else {}
        if (lines := max(map(_lines, row, widths))) > 1:
            page.set_row(line, min(LINE * lines, TALLEST))
        for column, entry in enumerate(row):
            cell = style(
                num_format=entry.number_format,
                bold=entry.bold,
                align="right" if entry.right else "left",
                valign="top",
                indent=int(column > 0 and not entry.right),
                text_wrap=isinstance(entry.value, str),
                **look,
            )
            # The general `write` would take {=A1} for a formula.
            write = page.write_string if isinstance(entry.value, str) else page.write
            write(line, column, entry.value, cell)
    page.freeze_panes(1 + bool(sheet.headings), 0)
    page.repeat_rows(0, bool(sheet.headings))
    page.set_landscape()
    page.fit_to_pages(1, 0)


def _write_title(page: Any, sheet: Sheet, widths: list[float], style: Style) -> None:
    """Across enough columns to be read, and as tall as it needs: Excel fits no merged cell."""
    spread, last = sum(widths[:8]), min(len(widths), 8) - 1
    while spread < WIDEST or not last:
        spread, last = spread + 8.43, last + 1  # Excel's own width of a column.
    title, wrapped = f"{page.name}. {sheet.caption}.", style(text_wrap=True, valign="top")
    page.merge_range(0, 0, 0, last, "", wrapped)
    note = "\n" + sheet.note if sheet.note else " "
    page.write_rich_string(0, 0, style(bold=True, font_color=ACCENT), title, note, wrapped)
    page.set_row(0, LINE * sum(math.ceil(len(t) / spread) for t in (title, sheet.note)) + 6)


def _width(column: tuple[Entry, ...], headed: bool) -> float:
    """Wide enough that no number shows as ###. A heading may take two lines."""
    lengths = [_length(entry) for entry in column]
    if headed:
        lengths[0] = max(lengths[0] // 2 + 4, *map(len, str(column[0].value).split(" ")))
    return min(max(*lengths, NARROWEST - 2) + 2, WIDEST)


def _lines(entry: Entry, width: float) -> int:
    return len(textwrap.wrap(entry.value, int(width) - 2)) if isinstance(entry.value, str) else 1


def _length(entry: Entry) -> int:
    if isinstance(entry.value, int | float) and "E+" not in entry.number_format:
        return len(f"{entry.value:,.0f}") + len(entry.number_format.split(";")[0].strip("#,"))
    return len(entry.value) if isinstance(entry.value, str) else 0
