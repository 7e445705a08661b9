"""The one way in for every table: losses, price index and exchange rates."""

from collections.abc import Callable, Collection
from decimal import Decimal

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.parquet as pq

from oprisk_lib.errors import InputError
from oprisk_lib.findings import Finding
from oprisk_lib.formats import listing, plural
from oprisk_lib.reading import limits
from oprisk_lib.reading.decoding import not_a_table
from oprisk_lib.reading.delimited import read_delimited
from oprisk_lib.reading.dialect import InMemory
from oprisk_lib.reading.headings import says
from oprisk_lib.reading.table import OpenQuestionError, Source, Table, make_columns
from oprisk_lib.reading.text import quote
from oprisk_lib.reading.workbook import read_sheets

_WORKBOOK_MARKS = (b"PK\x03\x04", b"\xd0\xcf\x11\xe0")
_OTHER_MARKS = {b"%PDF": "a PDF document", b"\x1f\x8b": "a gzip archive", b"\x89PNG": "an image"}


def read_tables(
    source: Source, named: Collection[str], merit: Callable[[Table], int]
) -> list[Table]:
    """The file's table, or its chosen sheets. The content tells the format, not the extension.

    `named` are the columns that the study expects. Of several sheets, the one of the highest
    `merit` is taken.
    """
    try:
        tables = _read(source, named, merit)
    except OSError as error:
        cause = error.strerror or quote(str(error))
        raise InputError(
            f"{source.path} cannot be read: {cause}. Check {source.key}.file."
        ) from None
    for table in tables:
        if len(table) == 0:
            raise InputError(
                f"{table.name} has column names but no rows. Export it again with its data."
            )
    return tables


def read_table(source: Source, named: Collection[str], merit: Callable[[Table], int]) -> Table:
    """As `read_tables`, for a table that cannot be spread over sheets."""
    table, *others = read_tables(source, named, merit)
    if others:
        raise InputError(f"{source.key}.sheet lists several sheets. Name one.")
    return table


def _read(source: Source, named: Collection[str], merit: Callable[[Table], int]) -> list[Table]:
    if isinstance(source.path, InMemory):
        return [_read_frame(source, source.path.frame)]
    if not source.path.is_file():
        cause = "is not a file" if source.path.exists() else "does not exist"
        raise InputError(f"{source.path} {cause}. Check {source.key}.file.")
    limits.enforce(source.name, "bytes", source.path.stat().st_size)
    with source.path.open("rb") as file:
        start = file.read(4)
    for mark, kind in _OTHER_MARKS.items():
        if start.startswith(mark):
            raise not_a_table(source, kind)
    if start == b"PAR1":
        return [_read_parquet(source)]
    if start not in _WORKBOOK_MARKS:
        return [read_delimited(source, named)]
    sheets = read_sheets(source, named)
    if source.dialect.sheet or len(sheets) == 1:
        return list(sheets.values())
    return [_choose_sheet(sheets, source, merit)]


def _choose_sheet(sheets: dict[str, Table], source: Source, merit: Callable[[Table], int]) -> Table:
    merits = {name: merit(table) for name, table in sheets.items()}
    best = [name for name in sheets if merits[name] == max(merits.values())]
    longest = max(len(sheets[name]) for name in best)
    best = [name for name in best if len(sheets[name]) == longest or not says(name, "summary")]
    if len(best) > 1:
        key = f"{source.key}.sheet"
        shown = listing(
            (f"{quote(name)} ({plural(len(sheets[name]), 'row')})" for name in best), 20
        )
        raise OpenQuestionError(
            f"{source.name} has several sheets that could hold the data: {shown}. Set {key} to "
            "one of them, or to a list of those that belong together.",
            key,
            best,
        )
    chosen = sheets[best[0]]
    if others := [name for name in sheets if name != best[0] and merits[name] > 0]:
        message = f"{chosen.name} was read, and not {listing(map(quote, others), 20)}."
        chosen.findings.append(Finding.of("other-sheets", message, section=source.key))
    return chosen


def _read_parquet(source: Source) -> Table:
    try:
        with source.path.open("rb") as handle, pq.ParquetFile(handle) as file:
            shape = file.metadata
            limits.enforce_shape(source.name, shape.num_rows, shape.num_columns)
            groups = (shape.row_group(number) for number in range(shape.num_row_groups))
            limits.enforce(source.name, "bytes", sum(group.total_byte_size for group in groups))
            data = file.read()
        data.validate(full=True)
        kinds = [field.type for field in data.schema]
        cells = [_parquet_text(*pair) for pair in zip(data.schema, data.columns, strict=True)]
    except (pa.ArrowException, OSError, UnicodeError) as error:
        raise InputError(
            f"{source.name} is a damaged Parquet file ({quote(str(error))}). Export it again."
        ) from None
    typed = [pa.types.is_floating(kind) or pa.types.is_decimal(kind) for kind in kinds]
    rows = np.arange(1, data.num_rows + 1)
    columns = make_columns(data.column_names, cells, typed)
    return Table(source, source.name, columns, rows, np.zeros_like(rows), [("Format", "Parquet")])


def _read_frame(source: Source, frame: pd.DataFrame) -> Table:
    """An index that has a name, or holds dates, is read as a column. Rows count from 1."""
    limits.enforce_shape(source.name, *frame.shape)
    if isinstance(frame.index, pd.DatetimeIndex | pd.PeriodIndex):
        frame = frame.rename_axis(frame.index.name or "date")
    if named := [name for name in frame.index.names if name and name not in frame.columns]:
        frame = frame.reset_index(named)
    names = [" ".join(map(str, n)) if isinstance(n, tuple) else str(n) for n in frame.columns]
    read = [_frame_text(column.reset_index(drop=True)) for _, column in frame.items()]
    columns = make_columns(names, [text for text, _ in read], [typed for _, typed in read])
    rows = np.arange(1, len(frame) + 1)
    return Table(source, source.name, columns, rows, np.zeros_like(rows), [("Format", "DataFrame")])


def _frame_text(column: pd.Series) -> tuple[pd.Series, np.ndarray | bool]:
    """The cells as text, and which of them were numbers. A time keeps its local date."""
    if isinstance(column.dtype, pd.DatetimeTZDtype):
        column = column.dt.tz_localize(None)
    if column.dtype.kind == "M":
        return column.dt.strftime("%Y-%m-%d").astype("str").fillna(""), False
    if column.dtype.kind == "f":
        text = pa.array(column, from_pandas=True).cast(pa.large_string()).fill_null("")
        return pd.Series(text, dtype="str"), True
    cells = column.astype(object)
    typed = np.array([isinstance(cell, float | np.floating | Decimal) for cell in cells], bool)
    return cells.map(str).where(cells.notna(), "").astype("str"), typed


def _parquet_text(field: pa.Field, column: pa.ChunkedArray) -> pd.Series:
    """Lists, structures and raw bytes hold no date, amount or label: they read as blank."""
    # pandas stores a period as a count from 1970, which could pass for a spreadsheet's serial.
    extension = (field.metadata or {}).get(b"ARROW:extension:name", b"").decode(errors="replace")
    if "pandas.period" in (extension, getattr(field.type, "extension_name", "")):
        frame = pa.table([column], schema=pa.schema([field])).to_pandas()
        return frame.iloc[:, 0].astype("str").fillna("")
    try:
        text = column.cast(pa.large_string())
    except (pa.ArrowNotImplementedError, pa.ArrowInvalid):
        text = pa.nulls(len(column), pa.large_string())
    return pd.Series(text.fill_null(""), dtype="str")
