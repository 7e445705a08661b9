"""Sheets of xlsx, xls and ods workbooks."""

import io
import re
import struct
import zipfile
import zlib
from collections.abc import Collection, Iterator
from contextlib import contextmanager
from itertools import islice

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
from oprisk_lib.findings import Finding
from oprisk_lib.formats import listing, plural
from oprisk_lib.reading import appearance, limits
from oprisk_lib.reading.appearance import Appearance
from oprisk_lib.reading.decoding import not_a_table
from oprisk_lib.reading.header import HEAD_ROWS, best_row, no_header, read_header
from oprisk_lib.reading.table import Column, Source, Table, make_columns
from oprisk_lib.reading.text import caseless, quote

_FAULTS = ("PanicException", "XLRDError", "CompDocError")
_ERROR_CELL = re.compile(rb'(<(?:\w+:)?c\b[^<>]*?) t="e"')
_ODS_ERROR = re.compile(rb'office:value-type="\w+"[^<>]{0,80}calcext:value-type="error"')


def read_sheets(data: bytes, source: Source, named: Collection[str]) -> dict[str, Table]:
    """The sheets that the study names; if it names none, each visible one that has a table."""
    with _as_input_error(source):
        if data.startswith(b"PK"):
            data, looks = _checked_archive(data, source)
        book = CalamineWorkbook.from_filelike(io.BytesIO(data))
        if not data.startswith(b"PK"):
            looks = appearance.of_xls(data)
    tables, refusals = {}, []
    for name in _sheet_names(book, source):
        look = looks.get(name, Appearance())
        with _as_input_error(source):
            sheet = book.get_sheet_by_name(name)
            last_row, last_column = sheet.end or (0, 0)
            limits.enforce(source.name, "cells in a sheet", (last_row + 1) * (last_column + 1))
            limits.enforce_shape(source.name, last_row, last_column + 1)
            grid: list[list] = sheet.to_python(skip_empty_area=False)
            look.merged += sheet.merged_cell_ranges or []
            for (row, column), error in look.errors.items():
                grid[row][column] = error
        table = _table(grid, look, source, name, named)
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
        damage = (CalamineError, zipfile.BadZipFile, zlib.error, struct.error, EOFError)
        is_damage = isinstance(error, (*damage, RuntimeError, ValueError, LookupError))
        # A panic in calamine is no Exception, and these classes are not imported.
        if not is_damage and type(error).__name__ not in _FAULTS:
            raise
        raise InputError(
            f"{source.name} is not a workbook that can be read: it is damaged, too large or of "
            f"another kind ({quote(str(error))}). Save it again as xlsx or CSV."
        ) from None


def _checked_archive(data: bytes, source: Source) -> tuple[bytes, dict[str, Appearance]]:
    """The workbook, once it is known to fit in memory, with its error cells turned into text.

    calamine reads #REF! as an empty cell, which among recoveries would pass for zero.
    """
    with zipfile.ZipFile(io.BytesIO(data)) as archive:
        size = sum(part.file_size for part in archive.infolist())
        limits.enforce(source.name, "bytes when unpacked", size)
        parts = {name: archive.read(name) for name in archive.namelist()}
    if "xl/workbook.xml" in parts:
        looks = appearance.of_xlsx(parts)
        cells = max((look.cells for look in looks.values()), default=0)
    elif "content.xml" in parts:
        looks = appearance.of_ods(parts["content.xml"])
        cells = sum(look.cells for look in looks.values())  # All its sheets load at once.
    else:
        raise not_a_table(source, "a zip archive that is neither xlsx nor ods")
    limits.enforce(source.name, "cells in a sheet", cells)
    checked = io.BytesIO()
    with zipfile.ZipFile(checked, "w") as copy:
        for name, content in parts.items():
            if name.startswith("xl/worksheets/"):
                content = _ERROR_CELL.sub(rb'\1 t="str"', content)
            elif name == "content.xml":
                content = _ODS_ERROR.sub(b'office:value-type="string"', content)
            copy.writestr(name, content)
    return checked.getvalue(), looks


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
    grid: list[list], look: Appearance, source: Source, sheet: str, named: Collection[str]
) -> Table | InputError:
    """The sheet's table, or the reason why it has none."""
    filled = [at for at, row in enumerate(grid) if any(str(cell).strip() for cell in row)]
    head = [(at + 1, [*map(_as_text, grid[at])]) for at in islice(filled, HEAD_ROWS)]
    best = best_row(head, source, named)
    if best is None:
        return no_header(source, head)
    header = read_header(head, best, source)
    rows = np.array([at for at in filled if at >= header.last], dtype=int)
    columns = [_column(grid, look, rows, position) for position in range(len(best.names))]
    name = f"{source.name}, sheet {quote(sheet)}"
    columns = make_columns(name, header.headings, columns)
    table = Table(source, name, columns, rows + 1, np.zeros_like(rows), header.reading)
    table.titles, table.from_1904 = [sheet, *header.titles], look.from_1904
    if header.is_joined:
        table.reread("a header of several rows")
    if hidden := [str(row + 1) for row in rows.tolist() if row in look.hidden_rows]:
        message = (
            f"{name} hides {plural(len(hidden), 'row')} of its {len(rows):,}: "
            f"{listing(hidden, 5)}. Hidden rows are read like the others."
        )
        table.findings.append(Finding.of("hidden-rows", message, section=source.key))
    return table


def _column(grid: list[list], look: Appearance, rows: np.ndarray, position: int) -> Column:
    """The cells of the `rows`. The top cell of a merged range holds for each of its rows."""
    origins = rows.copy()
    for (top, left), (bottom, _) in look.merged:
        if left == position and len(rows) and top >= rows[0]:
            origins[np.searchsorted(rows, top) : np.searchsorted(rows, bottom, "right")] = top
    cells = [grid[row][position] for row in origins.tolist()]
    typed = np.array([type(cell) in (int, float) for cell in cells], dtype=bool)
    units = [look.units.get((row, position), "") for row in origins.tolist() if look.units]
    shown = pd.Series(units, dtype="str").where(typed, "") if any(units) else None
    kinds = set() if shown is None else set(shown[typed])
    return Column(
        "",
        pd.Series([*map(_as_text, cells)], dtype="str"),
        typed,
        notes=tuple(kinds - {""}) if len(kinds) == 1 else (),
        shown=shown,
        copied=origins != rows if (origins != rows).any() else None,
    )
