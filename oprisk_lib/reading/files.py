"""The one way in for every table, whatever its format and whatever it holds."""

import re
from collections.abc import Callable, Collection
from decimal import Decimal
from functools import partial

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.parquet as pq

from oprisk_lib.errors import InputError
from oprisk_lib.findings import Finding
from oprisk_lib.formats import listing, plural
from oprisk_lib.reading import limits
from oprisk_lib.reading.archives import unpacked
from oprisk_lib.reading.decoding import not_a_table, to_utf8
from oprisk_lib.reading.delimited import read_delimited
from oprisk_lib.reading.dialect import InMemory
from oprisk_lib.reading.headings import says
from oprisk_lib.reading.json_tables import is_json, read_json
from oprisk_lib.reading.table import Column, OpenQuestionError, Source, Table, make_columns
from oprisk_lib.reading.text import quote
from oprisk_lib.reading.workbook import read_sheets

_WORKBOOK_MARKS = (b"PK\x03\x04", b"\xd0\xcf\x11\xe0")
_OTHER_MARKS = {b"%PDF": "a PDF document", b"\x89PNG": "an image"}
_MARKUP = re.compile(rb"(?i)\s*<(!doctype|html|table|\?xml)")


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
    except InputError as error:
        if f"{source.key}." not in str(error):  # No setting mends it.
            error.args = (f"{error} Or clean the table in pandas, and set {source.key}.file.",)
        raise
    for table in tables:
        if len(table) == 0:
            raise InputError(
                f"{table.name} has column names but no rows. Export it again with its data, or "
                f"check {source.key}.file."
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
    data = unpacked(source.path.read_bytes(), source)
    for mark, kind in _OTHER_MARKS.items():
        if data.startswith(mark):
            raise not_a_table(source, kind)
    if data.startswith(b"PAR1"):
        return [_read_parquet(data, source)]
    if not data.startswith(_WORKBOOK_MARKS):
        return [_read_text(data, source, named)]
    sheets = read_sheets(data, source, named)
    if source.dialect.sheet or len(sheets) == 1:
        return list(sheets.values())
    return [_choose_sheet(sheets, source, merit)]


def _read_text(raw: bytes, source: Source, named: Collection[str]) -> Table:
    data, encoding, findings = to_utf8(raw, source)
    if _MARKUP.match(data[:1000]):
        raise not_a_table(source, "HTML or XML")
    if is_json(data):
        frame, titles = read_json(data, source)
        table = _read_frame(source, frame, "JSON")
        table.titles = titles
    else:
        table = read_delimited(data, source, named)
    table.reading.insert(0, ("Encoding", encoding))
    table.findings += findings
    return table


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


def _read_parquet(content: bytes, source: Source) -> Table:
    try:
        with pq.ParquetFile(pa.BufferReader(content)) as file:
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
    columns = make_columns(
        source.name, data.column_names, [*map(partial(Column, ""), cells, typed)]
    )
    return Table(source, source.name, columns, rows, np.zeros_like(rows), [("Format", "Parquet")])


def _read_frame(source: Source, frame: pd.DataFrame, kind: str = "DataFrame") -> Table:
    """An index that has a name, or holds dates, is read as a column. Rows count from 1."""
    limits.enforce_shape(source.name, *frame.shape)
    if isinstance(frame.index, pd.DatetimeIndex | pd.PeriodIndex):
        frame = frame.rename_axis(frame.index.name or "date")
    if named := [name for name in frame.index.names if name and name not in frame.columns]:
        frame = frame.reset_index(named)
    names = [" ".join(map(str, n)) if isinstance(n, tuple) else str(n) for n in frame.columns]
    read = [_frame_text(column.reset_index(drop=True)) for _, column in frame.items()]
    columns = make_columns(source.name, names, [Column("", *one) for one in read])
    rows = np.arange(1, len(frame) + 1)
    return Table(source, source.name, columns, rows, np.zeros_like(rows), [("Format", kind)])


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
