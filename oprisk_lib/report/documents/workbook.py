"""Every table of the report as numbers, in one Excel workbook."""

import io
import math
import re
import textwrap
from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass
from functools import cache
from pathlib import Path
from typing import Any

import xlsxwriter
from bs4 import Tag
from nbformat import NotebookNode

from oprisk_lib.formats import MISSING, SCALE_NAMES, SUFFIXES
from oprisk_lib.report.display import table_records
from oprisk_lib.report.documents.cells import table_key
from oprisk_lib.report.documents.markup import (
    alignment,
    caption_parts,
    first,
    name_of,
    named,
    parse,
    rows_of,
    text_of,
)
from oprisk_lib.report.documents.page import Cover, printed_part

ACCENT = "#1f4e79"
SHADE = "#eef1f5"
QUIET = "#5a6472"
NARROWEST, WIDEST = 11, 70  # A column, in characters.
DEFAULT_WIDTH = 8.43  # Excel's, for a column that is given none.
LINE_HEIGHT, TALLEST = 15, 409  # A row, in points.
PREFACE = "Figures are stored unrounded, amounts unscaled, and percentages as fractions."

# By `Column.kind`. Other kinds, and values near zero, have their digits chosen by their size.
_FORMATS = {
    "count": "#,##0",
    "year": "0",
    "share": "#,##0.0%",
    "level": "0.0###%",
    "change": "+#,##0.0%;-#,##0.0%;#,##0.0%",
    "p_value": "0.000",
}
_TYPED_NUMBER = re.compile(
    r"(?:(?P<currency>[A-Z]{3})\s)?"
    r"(?P<digits>[-−+]?(?:\d{1,3}(?:,\d{3})+|\d+)(?P<decimals>\.\d+)?(?P<exponent>e[-+]?\d+)?)"
    r"(?P<suffix>%|m|bn|tn|)"
)
_MULTIPLES = {"": 1.0, "%": 0.01} | {suffix: size for size, suffix in SUFFIXES}

Style = Callable[..., Any]  # Takes xlsxwriter's properties, and returns its format.


@dataclass(frozen=True)
class _Cell:
    value: str | float | None
    number_format: str
    is_right: bool
    is_bold: bool


def write_workbook(path: Path, document: str, cover: Cover, notebooks: list[NotebookNode]) -> None:
    """Write a sheet for each table of the HTML report `document`, and then for each annex.

    The executed `notebooks` have the unrounded values.
    """
    content = io.BytesIO()
    with xlsxwriter.Workbook(content, {"in_memory": True}) as workbook:
        style = cache(lambda **properties: workbook.add_format(properties))
        contents = workbook.add_worksheet("Contents")
        entries = []
        for name, chapter, table, record in _tables(document, notebooks):
            caption = _write_table(workbook.add_worksheet(name), table, record, style)
            entries.append((name, caption, chapter))
        _write_contents(contents, cover, entries, style)
    path.write_bytes(content.getvalue())


def number_format(value: float, column: Mapping[str, Any]) -> str:
    """Return Excel's format for a value in a column, which is one of a table record's `columns`."""
    kind = column["kind"]
    size = abs(value)
    if kind == "p_value" and 0 < size < 0.001:
        return "0.0E+00"
    if kind == "share" and (0 < size < 0.0005 or 0.9995 <= size < 1):
        return "0.000%"
    if kind == "change" and 0 < size < 0.01:
        return "+0.00%;-0.00%"
    if kind in _FORMATS:
        return _FORMATS[kind]
    if value == round(value) or (kind == "amount" and (size >= 1000 or column["scale"] > 1)):
        shape = "#,##0"
    elif size >= 1e-4:  # At least two decimals and four significant digits.
        shape = "#,##0." + "0" * max(3 - math.floor(math.log10(size)), 2)
    else:
        shape = "0.000E+00"
    if size >= 1e15:  # Excel keeps only 15 digits.
        shape = "0.000E+00"
    return _with_currency(shape, column.get("currency"))


def _with_currency(shape: str, currency: str | None) -> str:
    return f'"{currency}" {shape}' if currency else shape


def _tables(document: str, notebooks: list[NotebookNode]) -> Iterator[tuple[str, str, Tag, Any]]:
    """Each table's name, chapter, HTML and record. One that is not from a frame has no record."""
    records = [record for notebook in notebooks for record in table_records(notebook)]
    annexes = [record for record in records if record.get("annex")]
    printed = {table_key(record): record for record in records if not record.get("annex")}
    chapter = ""
    for tag in named(printed_part(document), "h1", "table"):
        if tag.name == "h1":
            chapter = text_of(tag)
        else:
            yield name_of(tag), chapter, tag, printed.get(str(tag.get("data-values")))
    for number, annex in enumerate(annexes, start=1):
        yield f"Annex {number}", "Not printed", first(parse(annex["html"]), "table"), annex


def _write_contents(
    sheet: Any, cover: Cover, entries: list[tuple[str, str, str]], style: Style
) -> None:
    title = ": ".join(filter(None, [cover.title, cover.entity]))
    lines = [f"{label}: {fact}" for label, fact in cover.facts_and_digest.items()] + [PREFACE]
    sheet.write_string(0, 0, title, style(bold=True, font_size=14, font_color=ACCENT))
    for line, text in enumerate(lines, start=1):
        sheet.write_string(line, 0, text, style(font_color=QUIET))
    top = len(lines) + 2
    sheet.write_row(top, 0, ["Sheet", "Table", "Chapter"], style(bold=True, bg_color=SHADE))
    for line, (name, caption, chapter) in enumerate(entries, start=top + 1):
        sheet.write_url(line, 0, f"internal:'{name}'!A1", string=name)
        sheet.write_string(line, 1, caption)
        sheet.write_string(line, 2, chapter)
    for column, width in enumerate((NARROWEST, 90, 45)):
        sheet.set_column(column, column, width)
    sheet.fit_to_pages(1, 0)


def _write_table(sheet: Any, table: Tag, record: Any, style: Style) -> str:
    """Write the caption and note in row 1, any headings in row 2, and then the values.

    The report may print amounts in thousands. A sheet never does, so its words must not say so.
    Returns the caption.
    """
    scales = {column["scale"] for column in record["columns"]} - {1} if record else set()
    scale_words = "|".join(name for power, name in enumerate(SCALE_NAMES) if 1000**power in scales)
    caption, note = (
        re.sub(scale_words, "", part) for part in caption_parts(first(table, "caption"))
    )
    if scales:
        note = f"{note} Amounts are in full here, not scaled as in the report.".strip()

    rows = rows_of(table)
    grid = []
    if table.thead:
        headings = [
            _Cell(re.sub(scale_words, "", text_of(tag)), "General", alignment(tag) == "right", True)
            for tag in rows.pop(0)
        ]
        grid.append(headings)
    if record:
        for row, values in zip(rows, record["rows"][1:], strict=True):
            grid.append(list(map(_cell, row, values, record["columns"])))
    else:
        grid += [[_cell(tag, text_of(tag), {}) for tag in row] for row in rows]
    widths = _write_grid(sheet, grid, bool(table.thead), style)
    _write_title(sheet, f"{sheet.name}. {caption}.", note, widths, style)
    return caption


def _cell(tag: Tag, value: str | float | None, column: Mapping[str, Any]) -> _Cell:
    is_right = alignment(tag) == "right"
    shape = "General"
    if value == "" or (value == MISSING and is_right):
        value = None
    elif isinstance(value, int | float):
        shape = number_format(value, column)
    elif value and is_right:
        value, shape = _typed_number(value)
    return _Cell(value, shape, is_right, is_bold=bool(named(tag, "b", "strong")))


def _typed_number(text: str) -> tuple[str | float, str]:
    """The value and format of a figure that exists only as text, as in a Markdown table."""
    found = _TYPED_NUMBER.fullmatch(text.strip())
    if not found:
        return text, "General"
    value = float(found["digits"].replace(",", "").replace("−", "-")) * _MULTIPLES[found["suffix"]]
    decimals = re.sub(r"\d", "0", found["decimals"] or "")
    if found["exponent"]:
        shape = "General"
    elif found["suffix"] == "%":
        shape = f"#,##0{decimals}%"
    elif found["suffix"]:
        shape = "#,##0"
    else:
        shape = ("#,##0" if "," in text else "0") + decimals
    return value, _with_currency(shape, found["currency"])


def _write_grid(sheet: Any, grid: list[list[_Cell]], is_headed: bool, style: Style) -> list[float]:
    """Write the cells from row 2, and return the widths of the columns."""
    widths = [_width(column, is_headed) for column in zip(*grid, strict=True)]
    for column, width in enumerate(widths):
        sheet.set_column(column, column, width)
    for line, row in enumerate(grid, start=1):
        shading = {"bg_color": SHADE, "bottom": 1} if is_headed and line == 1 else {}
        lines = max(map(_lines, row, widths))
        if lines > 1:
            sheet.set_row(line, min(LINE_HEIGHT * lines, TALLEST))
        for column, cell in enumerate(row):
            look = style(
                num_format=cell.number_format,
                bold=cell.is_bold,
                align="right" if cell.is_right else "left",
                valign="top",
                indent=int(column > 0 and not cell.is_right),
                text_wrap=isinstance(cell.value, str),
                **shading,
            )
            # The general `write` would take {=A1} for a formula.
            write = sheet.write_string if isinstance(cell.value, str) else sheet.write
            write(line, column, cell.value, look)
    top_rows = 2 if is_headed else 1
    sheet.freeze_panes(top_rows, 0)
    sheet.repeat_rows(0, top_rows - 1)
    sheet.set_landscape()
    sheet.fit_to_pages(1, 0)
    return widths


def _write_title(sheet: Any, title: str, note: str, widths: list[float], style: Style) -> None:
    """Merge enough columns for it to be read, and set its height: Excel fits no merged cell."""
    spanned = widths[:8]
    while sum(spanned) < WIDEST or len(spanned) < 2:
        spanned.append(DEFAULT_WIDTH)
    wrapped = style(text_wrap=True, valign="top")
    sheet.merge_range(0, 0, 0, len(spanned) - 1, "", wrapped)
    bold = style(bold=True, font_color=ACCENT)
    sheet.write_rich_string(0, 0, bold, title, f"\n{note}" if note else " ", wrapped)
    lines = sum(math.ceil(len(text) / sum(spanned)) for text in (title, note))
    sheet.set_row(0, LINE_HEIGHT * lines + 6)


def _width(column: tuple[_Cell, ...], is_headed: bool) -> float:
    """Wide enough that no number shows as ###. A heading may take two lines."""
    lengths = [_length(cell) for cell in column]
    if is_headed:
        lengths[0] = max(lengths[0] // 2 + 4, *map(len, str(column[0].value).split(" ")))
    return min(max(*lengths, NARROWEST - 2) + 2, WIDEST)


def _lines(cell: _Cell, width: float) -> int:
    return len(textwrap.wrap(cell.value, int(width) - 2)) if isinstance(cell.value, str) else 1


def _length(cell: _Cell) -> int:
    if isinstance(cell.value, int | float) and "E+" not in cell.number_format:
        return len(f"{cell.value:,.0f}") + len(cell.number_format.split(";")[0].strip("#,"))
    return len(cell.value) if isinstance(cell.value, str) else 0
