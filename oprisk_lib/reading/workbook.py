"""Sheets of xlsx, xls and ods workbooks."""

import io
import re
import zipfile
import zlib
from collections.abc import Collection, Iterator
from contextlib import contextmanager
from itertools import islice
from typing import IO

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
from oprisk_lib.formats import listing
from oprisk_lib.reading import limits
from oprisk_lib.reading.decoding import not_a_table
from oprisk_lib.reading.layout import HEAD_ROWS, check_titles, find_header, no_header
from oprisk_lib.reading.table import Source, Table, make_columns
from oprisk_lib.reading.text import caseless, quote

_FILLED_CELL = re.compile(rb'<(?:\w+:)?c\s[^<>]*?\br="([A-Z]{1,9})([0-9]{1,12})"[^<>]*(?<!/)>')
_ODS_TAG = re.compile(rb"<table:(table|table-row|(?:covered-)?table-cell)([\s/>][^<]*)")
_ERROR_CELL = re.compile(rb'(<(?:\w+:)?c\b[^<>]*?) t="e"')
_ODS_ERROR = re.compile(rb'office:value-type="\w+"[^<>]{0,80}calcext:value-type="error"')
# The BOOLERR and FORMULA records of an xls, where they hold an error other than #N/A.
_XLS_ERROR = re.compile(rb"(\x05\x02\x08\x00.{6})[\x00\x07\x0f\x17\x1d\x24]\x01", re.DOTALL)
_XLS_FORMULA_ERROR = re.compile(
    rb"(\x06\x00.{8})\x02\x00[\x00\x07\x0f\x17\x1d\x24](?=\x00{3}\xff\xff)", re.DOTALL
)


def read_sheets(source: Source, named: Collection[str]) -> dict[str, Table]:
    """The sheets that the study names; if it names none, each visible one that has a table."""
    with _as_input_error(source), source.path.open("rb") as file:
        is_archive = zipfile.is_zipfile(file)
        errors = None if is_archive else _xls_errors(file)
        content = _checked_archive(file, source) if is_archive else file
        content.seek(0)
        book = CalamineWorkbook.from_filelike(content)
    tables, refusals = {}, []
    for name in _sheet_names(book, source):
        with _as_input_error(source):
            sheet = book.get_sheet_by_name(name)
            last_row, last_column = sheet.end or (0, 0)
            limits.enforce(source.name, "cells in a sheet", (last_row + 1) * (last_column + 1))
            limits.enforce_shape(source.name, last_row, last_column + 1)
            grid = sheet.to_python(skip_empty_area=False)
            if errors:
                grid = _with_errors(grid, errors.get_sheet_by_name(name).to_python(False))
        table = _table(grid, source, name, named)
        if isinstance(table, Table):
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
        damage = (CalamineError, zipfile.BadZipFile, zlib.error, EOFError, RuntimeError, ValueError)
        # A panic in calamine is no Exception, and its class cannot be imported.
        if not isinstance(error, damage) and type(error).__name__ != "PanicException":
            raise
        raise InputError(
            f"{source.name} is not a workbook that can be read: it is damaged, too large or of "
            f"another kind ({quote(str(error))}). Save it again as xlsx or CSV."
        ) from None


def _checked_archive(file: IO[bytes], source: Source) -> IO[bytes]:
    """The workbook, once it is known to fit in memory, with its error cells turned into text.

    calamine reads #REF! as an empty cell, which among recoveries would pass for zero.
    """
    with zipfile.ZipFile(file) as archive:
        parts = archive.infolist()
        limits.enforce(source.name, "bytes when unpacked", sum(part.file_size for part in parts))
        if not {"xl/workbook.xml", "content.xml"} & set(archive.namelist()):
            raise not_a_table(source, "a zip archive that is neither xlsx nor ods")
        checked = io.BytesIO()
        with zipfile.ZipFile(checked, "w") as copy:
            for name in dict.fromkeys(archive.namelist()):
                with archive.open(name) as part:
                    content = part.read(archive.getinfo(name).file_size)
                if name.startswith("xl/worksheets/"):
                    limits.enforce(source.name, "cells in a sheet", _xlsx_extent(content))
                    content = _ERROR_CELL.sub(rb'\1 t="str"', content)
                elif name == "content.xml":
                    limits.enforce(source.name, "cells in a sheet", _ods_extent(content))
                    content = _ODS_ERROR.sub(b'office:value-type="string"', content)
                copy.writestr(name, content)
    return checked


def _xls_errors(file: IO[bytes]) -> CalamineWorkbook | None:
    """A copy of an xls with true in place of its error cells, if it has any."""
    file.seek(0)
    content, constants = _XLS_ERROR.subn(b"\\1\x01\x00", file.read())
    content, formulas = _XLS_FORMULA_ERROR.subn(b"\\1\x01\x00\x01", content)
    return CalamineWorkbook.from_filelike(io.BytesIO(content)) if constants or formulas else None


def _with_errors(grid: list[list], marked: list[list]) -> list[list]:
    return [
        ["#ERROR" if new is True and old == "" else old for old, new in zip(*rows, strict=True)]
        for rows in zip(grid, marked, strict=True)
    ]


def _xlsx_extent(sheet: bytes) -> int:
    """Cells from A1 to the last filled row and column, all of which calamine would allocate."""
    rows, letters = 0, set()
    for cell in _FILLED_CELL.finditer(sheet):
        letters.add(cell[1])
        rows = max(rows, int(cell[2]))
    numbers = (
        sum((code - 64) * 26**place for place, code in enumerate(name[::-1])) for name in letters
    )
    return rows * max(numbers, default=0)


def _ods_extent(content: bytes) -> int:
    """The same for all sheets together, which load at once. Rows and cells can be repeated."""
    cells = row = column = last_row = last_column = 0
    for tag in _ODS_TAG.finditer(content):
        repeated = re.search(rb'-repeated="([0-9]{1,12})', tag[2])
        count = int(repeated[1]) if repeated else 1
        if tag[1] == b"table":
            cells += last_row * last_column
            row = last_row = last_column = 0
        elif tag[1] == b"table-row":
            row, column = row + count, 0
        else:
            column += count
            if b"value" in tag[2]:
                last_row, last_column = row, max(last_column, column)
    return cells + last_row * last_column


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


def _table(
    grid: list[list], source: Source, sheet: str, named: Collection[str]
) -> Table | InputError:
    """The sheet's table, or the reason why it has none."""
    rows = [(line, row) for line, row in enumerate(grid, 1) if any(str(c).strip() for c in row)]
    head = [(line, [_as_text(cell) for cell in row]) for line, row in islice(rows, HEAD_ROWS)]
    header = find_header(head, source, named)
    if header is None:
        return no_header(source, head)
    reading = check_titles(head, header, source)
    lines = np.array([line for line, _ in rows if line > header.line], dtype=int)
    body = [row for line, row in rows if line > header.line]
    cells = [[row[position] for row in body] for position in range(len(header.names))]
    columns = make_columns(
        header.names,
        [pd.Series([_as_text(cell) for cell in column], dtype="str") for column in cells],
        [np.array([type(cell) in (int, float) for cell in column], bool) for column in cells],
    )
    name = f"{source.name}, sheet {quote(sheet)}"
    return Table(source, name, columns, lines, np.zeros_like(lines), reading)
