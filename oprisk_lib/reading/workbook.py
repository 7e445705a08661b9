"""Sheets of xlsx, xls and ods workbooks.

calamine reads the values. It does not report number formats, hidden rows or error cells, so those
are taken from the file here.
"""

import io
import re
import struct
import zipfile
import zlib
from collections.abc import Collection, Iterator, Mapping
from contextlib import contextmanager
from dataclasses import dataclass, field
from functools import lru_cache
from html import unescape
from itertools import islice
from posixpath import basename

import numpy as np
import pandas as pd
from python_calamine import (
    CalamineError,
    CalamineWorkbook,
    PasswordError,
    SheetTypeEnum,
    SheetVisibleEnum,
)

from oprisk_lib.errors import InputError
from oprisk_lib.findings import FindingType
from oprisk_lib.formats import listing, plural
from oprisk_lib.reading.layout import HEAD_ROWS, best_row, no_header, read_header
from oprisk_lib.reading.table import (
    RawColumn,
    RawTable,
    ReadingLog,
    Source,
    check_limit,
    check_shape,
    make_columns,
    not_a_table,
)
from oprisk_lib.reading.text import caseless, quote, tidy

HIDDEN_ROWS = FindingType(
    "hidden-rows",
    topic="reading",
    levels=["warning"],
    when="A sheet hides rows of its table. They are read.",
    advice=(
        "If they are not meant to count, delete them, or leave them out with {section}.exclude."
    ),
    assumption="complete data",
)


_FAULTS = ("PanicException", "XLRDError", "CompDocError")
_ERROR_CELL = re.compile(rb'(<(?:\w+:)?c\b[^<>]*?) t="e"')
_ODS_ERROR = re.compile(rb'office:value-type="\w+"[^<>]{0,80}calcext:value-type="error"')

Place = tuple[int, int]  # Row and column, from 0.

_FILLED_CELL = re.compile(rb'<(?:\w+:)?c\s[^<>]*?\br="([A-Z]{1,9})([0-9]{1,12})"[^<>]*(?<!/)>')
_ODS_TAG = re.compile(rb"<table:(table|table-row|(?:covered-)?table-cell)([\s/>][^<]*)")
_BUILT_IN_FORMATS = {"9": "0%", "10": "0.00%"}
# A sign that several currencies share, with the number of the locale whose it is.
_LOCAL_SIGNS = {
    "$-409": "USD", "$-1009": "CAD", "$-C09": "AUD", "$-1409": "NZD", "$-1004": "SGD",
    "kr-41D": "SEK", "kr-414": "NOK", "kr.-406": "DKK", "¥-411": "JPY", "¥-804": "CNY",
}  # fmt: skip
_LITERAL = re.compile(r'"([^"]*)"|\[\$([^]-]*)[^]]*\]|\[[^]]*\]|[_*].|\\(.)|([%$€£¥])')


@dataclass
class SheetFormatting:
    """What a sheet shows beside its values.

    `units` has what a number's format displays with it, such as '%', 'JPY' or 'm'. `merged` has the
    first and last cell of each merged range.
    """

    cells: int = 0  # From A1 to the last filled row and column, all of which calamine allocates.
    from_1904: bool = False
    hidden_rows: set[int] = field(default_factory=set)
    merged: list[tuple[Place, Place]] = field(default_factory=list)
    units: dict[Place, str] = field(default_factory=dict)
    errors: dict[Place, str] = field(default_factory=dict)


def read_sheets(data: bytes, source: Source, named: Collection[str]) -> dict[str, RawTable]:
    """The tables by name of sheet: those that the study lists, or else each visible one.

    `data` is the workbook's content, and `named` are the column names that the study expects.
    """
    with _as_input_error(source):
        if data.startswith(b"PK"):
            data, formattings = _checked_archive(data, source)
        book = CalamineWorkbook.from_filelike(io.BytesIO(data))
        if not data.startswith(b"PK"):
            formattings = _xls_formatting(data)
    tables = {}
    refusals = []
    for name in _sheet_names(book, source):
        formatting = formattings.get(name, SheetFormatting())
        with _as_input_error(source):
            sheet = book.get_sheet_by_name(name)
            last_row, last_column = sheet.end or (0, 0)
            check_limit(source.name, "cells in a sheet", (last_row + 1) * (last_column + 1))
            check_shape(source.name, last_row, last_column + 1)
            grid: list[list] = sheet.to_python(skip_empty_area=False)
            formatting.merged += sheet.merged_cell_ranges or []
            for (row, column), error in formatting.errors.items():
                grid[row][column] = error
        table = _sheet_table(grid, formatting, source, name, named)
        if isinstance(table, RawTable):
            tables[name] = table
        else:
            refusals.append(table)
    if not tables or (refusals and source.dialect.sheet):
        raise refusals[0] if refusals else no_header(source, [])
    return tables


@contextmanager
def _as_input_error(source: Source) -> Iterator[None]:
    try:
        yield
    except InputError:
        raise
    except PasswordError:
        raise InputError(f"{source.name} has a password. Save a copy without one.") from None
    except BaseException as error:
        damage = (CalamineError, zipfile.BadZipFile, zlib.error, struct.error, EOFError)
        is_damage = isinstance(error, (*damage, RuntimeError, ValueError, LookupError))
        # A panic in calamine is no Exception, and these classes are not imported.
        if not is_damage and type(error).__name__ not in _FAULTS:
            raise
        raise InputError(
            f"{source.name} is not a workbook that can be read: it is damaged, too large or of "
            f"another kind ({quote(str(error))}). Save it again as xlsx or CSV."
        ) from None


def _checked_archive(data: bytes, source: Source) -> tuple[bytes, dict[str, SheetFormatting]]:
    """The workbook, once it is known to fit in memory, with its error cells turned into text.

    calamine reads #REF! as an empty cell, which among recoveries would pass for zero.
    """
    with zipfile.ZipFile(io.BytesIO(data)) as archive:
        size = sum(part.file_size for part in archive.infolist())
        check_limit(source.name, "bytes when unpacked", size)
        parts = {name: archive.read(name) for name in archive.namelist()}
    if "xl/workbook.xml" in parts:
        formattings = _xlsx_formatting(parts)
        cells = max((formatting.cells for formatting in formattings.values()), default=0)
    elif "content.xml" in parts:
        formattings = _ods_formatting(parts["content.xml"])
        cells = sum(
            formatting.cells for formatting in formattings.values()
        )  # All its sheets load at once.
    else:
        raise not_a_table(source, "a zip archive that is neither xlsx nor ods")
    check_limit(source.name, "cells in a sheet", cells)
    checked = io.BytesIO()
    with zipfile.ZipFile(checked, "w") as copy:
        for name, content in parts.items():
            if name.startswith("xl/worksheets/"):
                content = _ERROR_CELL.sub(rb'\1 t="str"', content)
            elif name == "content.xml":
                content = _ODS_ERROR.sub(b'office:value-type="string"', content)
            copy.writestr(name, content)
    return checked.getvalue(), formattings


def _sheet_names(book: CalamineWorkbook, source: Source) -> list[str]:
    sheets = [sheet for sheet in book.sheets_metadata if sheet.typ == SheetTypeEnum.WorkSheet]
    if not source.dialect.sheet:
        return [sheet.name for sheet in sheets if sheet.visible == SheetVisibleEnum.Visible]
    names = [sheet.name for sheet in sheets]
    known = {str(position): name for position, name in enumerate(names, 1)}
    known |= {caseless(name): name for name in names}
    for wanted in source.dialect.sheet:
        if caseless(wanted) not in known:
            raise InputError(
                f"{source.name} has no sheet {quote(wanted)}, which {source.key}.sheet names. "
                f"Its sheets are {listing(map(quote, names), 20)}."
            )
    chosen = [known[caseless(wanted)] for wanted in source.dialect.sheet]
    if len(set(chosen)) < len(chosen):
        raise InputError(f"{source.key}.sheet lists a sheet of {source.name} twice. Remove one.")
    return chosen


def _as_text(cell: object) -> str:
    return str(int(cell)) if isinstance(cell, float) and cell.is_integer() else str(cell)


def _sheet_table(
    grid: list[list],
    formatting: SheetFormatting,
    source: Source,
    sheet: str,
    named: Collection[str],
) -> RawTable | InputError:
    """The sheet's table, or the reason why it has none."""
    filled = [at for at, row in enumerate(grid) if any(str(cell).strip() for cell in row)]
    head = [(at + 1, [*map(_as_text, grid[at])]) for at in islice(filled, HEAD_ROWS)]
    best = best_row(head, source, named)
    if best is None:
        return no_header(source, head)
    log = ReadingLog(source.key)
    header = read_header(head, best, source, log)
    rows = np.array([at for at in filled if at >= header.last], dtype=int)
    columns = [
        _sheet_column(grid, formatting, rows, position) for position in range(len(best.names))
    ]
    name = f"{source.name}, sheet {quote(sheet)}"
    columns = make_columns(name, header.headings, columns)
    table = RawTable(source, name, columns, rows + 1, np.zeros_like(rows), log)
    table.titles = [sheet, *header.titles]
    table.from_1904 = formatting.from_1904
    hidden = [str(row + 1) for row in rows.tolist() if row in formatting.hidden_rows]
    if hidden:
        message = (
            f"{name} hides {plural(len(hidden), 'row')} of its {len(rows):,}: "
            f"{listing(hidden, 5)}. Hidden rows are read like the others."
        )
        table.log.report(HIDDEN_ROWS, message)
    return table


def _sheet_column(
    grid: list[list], formatting: SheetFormatting, rows: np.ndarray, position: int
) -> RawColumn:
    """The cells of the `rows`. The top cell of a merged range holds for each of its rows."""
    origins = rows.copy()
    for (top, left), (bottom, _) in formatting.merged:
        if left == position and len(rows) and top >= rows[0]:
            origins[np.searchsorted(rows, top) : np.searchsorted(rows, bottom, "right")] = top
    cells = [grid[row][position] for row in origins.tolist()]
    typed = np.array([type(cell) in (int, float) for cell in cells], dtype=bool)
    units = [
        formatting.units.get((row, position), "") for row in origins.tolist() if formatting.units
    ]
    shown = pd.Series(units, dtype="str").where(typed, "") if any(units) else None
    kinds = set() if shown is None else set(shown[typed])
    return RawColumn(
        "",
        pd.Series([*map(_as_text, cells)], dtype="str"),
        typed,
        notes=tuple(kinds - {""}) if len(kinds) == 1 else (),
        shown=shown,
        copied=origins != rows if (origins != rows).any() else None,
    )


@lru_cache(maxsize=1024)
def _unit_shown(number_format: str) -> str:
    """The literal text in a number format, such as 'EUR' in '#,##0 "EUR"'."""
    positive = number_format.split(";")[0]
    unit = "".join("".join(found.groups("")) for found in _LITERAL.finditer(positive))
    digits = _LITERAL.sub("", positive)
    if re.search("[dmyhs]", digits.lower()):
        return ""
    # A comma after the last digit shows thousands of a number that is stored in full.
    if re.search(r"[0#],+(?![0#,])", digits):
        unit = re.sub(r"(?i)(k|mm?|mn|mio|bn?|tsd)\.?\b", "", unit)
    return tidy(unit).strip("()- ")


def _units_shown(formats: list[str]) -> list[str]:
    """The unit of each format. Where locales differ, they tell one dollar or krone from another.

    A single locale is ignored, as it may be the spreadsheet's default.
    """
    codes = [
        next((code for sign, code in _LOCAL_SIGNS.items() if f"[${sign}]" in text), "")
        for text in formats
    ]
    if len(set(codes) - {""}) < 2:
        return list(map(_unit_shown, formats))
    return [code or _unit_shown(text) for code, text in zip(codes, formats, strict=True)]


def _tags(content: bytes, name: str, having: str = "") -> Iterator[dict[str, str]]:
    """The attributes of each element of this name. No XML parser is needed, nor exposed."""
    for tag in re.finditer(rf"<(?:\w+:)?{name}\s(?=[^<>]*{having})[^<>]*".encode(), content):
        yield _attributes(tag[0])


def _attributes(tag: bytes) -> dict[str, str]:
    pairs = re.findall(r'\s(?:\w{1,20}:)?([\w-]{1,40})="([^"]*)"', tag.decode(errors="replace"))
    return {name: unescape(value) for name, value in pairs}


def _column_number(letters: str) -> int:
    return sum((ord(letter) - 64) * 26**at for at, letter in enumerate(letters[::-1])) - 1


def _xlsx_formatting(parts: Mapping[str, bytes]) -> dict[str, SheetFormatting]:
    book = parts["xl/workbook.xml"]
    styles = parts.get("xl/styles.xml", b"")
    custom = {tag.get("numFmtId", ""): tag.get("formatCode", "") for tag in _tags(styles, "numFmt")}
    formats = {**_BUILT_IN_FORMATS, **custom}
    cell_styles = _tags(styles.partition(b"cellXfs")[2], "xf")
    units = _units_shown([formats.get(tag.get("numFmtId", "0"), "") for tag in cell_styles])
    with_unit = "|".join(str(style) for style, unit in enumerate(units) if unit)
    links = _tags(parts.get("xl/_rels/workbook.xml.rels", b""), "Relationship")
    files = {link.get("Id"): basename(link.get("Target", "")) for link in links}
    names = {files.get(tag.get("id")): tag.get("name", "") for tag in _tags(book, "sheet")}
    from_1904 = any(_tags(book, "workbookPr", 'date1904="(?:1|true)"'))

    sheets = {}
    for path, content in parts.items():
        if not path.startswith("xl/worksheets/") or not path.endswith(".xml"):
            continue
        rows = 0
        letters = set()
        for cell in _FILLED_CELL.finditer(content):
            letters.add(cell[1].decode())
            rows = max(rows, int(cell[2]))
        sheet = SheetFormatting(
            rows * (max(map(_column_number, letters), default=0) + 1), from_1904
        )
        hidden = _tags(content, "row", 'hidden="(?:1|true)"')
        sheet.hidden_rows = {int(tag["r"]) - 1 for tag in hidden if "r" in tag}
        cells_with_unit = _tags(content, "c", rf'\bs="(?:{with_unit})"') if with_unit else ()
        for tag in cells_with_unit:
            place = re.fullmatch(r"([A-Z]{1,9})(\d+)", tag.get("r", ""))
            if place:
                sheet.units[int(place[2]) - 1, _column_number(place[1])] = units[int(tag["s"])]
        sheets[names.get(basename(path), path)] = sheet
    return sheets


def _ods_formatting(content: bytes) -> dict[str, SheetFormatting]:
    """Each sheet's formatting. Only the start of a long run of repeated cells is looked at."""
    from_1904 = any(_tags(content, "null-date", '"1904-01-01"'))
    sheets = {}
    sheet = SheetFormatting()
    rows = range(0)
    column = 0
    width = 0
    for tag in _ODS_TAG.finditer(content):
        attributes = _attributes(tag[2])
        count = int(
            attributes.get("number-rows-repeated") or attributes.get("number-columns-repeated") or 1
        )
        if tag[1] == b"table":
            sheet = sheets[attributes.get("name", "")] = SheetFormatting(from_1904=from_1904)
            rows = range(0)
            width = 0
        elif tag[1] == b"table-row":
            rows = range(rows.stop, rows.stop + count)
            column = 0
            if attributes.get("visibility") in ("collapse", "filter"):
                sheet.hidden_rows.update(rows[:100])
        else:
            columns = range(column, column + count)
            column = column + count
            if b"value" in tag[2]:
                width = max(width, column)
                sheet.cells = rows.stop * width
            span = int(attributes.get("number-rows-spanned", 1))
            if span > 1:
                corner = rows.start, columns.start
                sheet.merged.append((corner, (rows.start + span - 1, columns.start)))
            unit = (
                "%" if attributes.get("value-type") == "percentage" else attributes.get("currency")
            )
            if unit:
                sheet.units |= {(row, at): unit for row in rows[:100] for at in columns[:20]}
    return sheets


def _xls_formatting(content: bytes) -> dict[str, SheetFormatting]:
    import xlrd  # Slow to import, and only for this format.

    book = xlrd.open_workbook(
        file_contents=content, formatting_info=True, ragged_rows=True, logfile=io.StringIO()
    )
    formats = (book.format_map.get(style.format_key) for style in book.xf_list)
    # The built-in formats 5 to 8 show the currency of whichever computer opens the file.
    custom = (one if one and one.format_key not in range(5, 9) else None for one in formats)
    units = _units_shown([(one and one.format_str) or "" for one in custom])
    sheets = {}
    for page in book.sheets():
        sheet = sheets[page.name] = SheetFormatting(from_1904=bool(book.datemode))
        sheet.hidden_rows = {row for row, info in page.rowinfo_map.items() if info.hidden}
        for row in range(page.nrows):
            for column, cell in enumerate(page.row(row)):
                if cell.ctype == xlrd.XL_CELL_ERROR:
                    sheet.errors[row, column] = xlrd.error_text_from_code.get(cell.value, "#ERROR")
                elif cell.ctype == xlrd.XL_CELL_NUMBER and units[cell.xf_index]:
                    sheet.units[row, column] = units[cell.xf_index]
    return sheets
