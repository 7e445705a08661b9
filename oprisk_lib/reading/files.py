"""The entry point for every table: it tells a file's format, unpacks it and decodes it.

JSON, Parquet and DataFrames are read here, text by `delimited` and spreadsheets by `workbook`.
"""

import gzip
import io
import json
import logging
import re
import zipfile
import zlib
from collections.abc import Callable, Collection, Iterable, Iterator
from decimal import Decimal
from pathlib import PurePosixPath
from typing import Any

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.parquet as pq
from bs4 import UnicodeDammit

from oprisk_lib.errors import InputError
from oprisk_lib.findings import FindingType
from oprisk_lib.formats import listing, plural
from oprisk_lib.reading.delimited import read_delimited
from oprisk_lib.reading.dialect import InMemory
from oprisk_lib.reading.table import (
    LIMITS,
    OpenQuestionError,
    RawColumn,
    RawTable,
    ReadingLog,
    Source,
    check_limit,
    check_shape,
    make_columns,
    not_a_table,
)
from oprisk_lib.reading.text import mentions, quote
from oprisk_lib.reading.workbook import read_sheets

OTHER_SHEETS = FindingType(
    "other-sheets",
    topic="reading",
    levels=["note"],
    when="One of several likely sheets was read.",
    advice="If that is wrong, name the right one in the setting {section}.sheet.",
)
ENCODING_INFERRED = FindingType(
    "encoding-inferred",
    topic="reading",
    levels=["note"],
    when="The file is not UTF-8, and its code page was inferred.",
    advice="Check the labels, and name the encoding in the setting {section}.encoding.",
)


_WORKBOOK_MARKS = (b"PK\x03\x04", b"\xd0\xcf\x11\xe0")
_OTHER_MARKS = {b"%PDF": "a PDF document", b"\x89PNG": "an image"}
_MARKUP = re.compile(rb"(?i)\s*<(!doctype|html|table|\?xml)")

_CONTROL_BYTES = re.compile(rb"[\x00-\x08\x0e-\x19]")
# Windows-1252 decodes nearly anything. Western text never has UTF-8's bytes for an accent, a
# quotation mark or the euro sign, nor four accented letters in a row, as other alphabets give.
_NOT_WESTERN = re.compile(
    rb"[\xc2\xc3][\x80-\xbf]|\xe2[\x80\x82]|(?:[\xc0-\xff][\x80-\xbf]{0,2}){4}"
)

_NOT_SPACE = re.compile(r"\S")

_TABLE_SUFFIXES = {".csv", ".tsv", ".txt", ".json", ".xlsx", ".xls", ".ods", ".parquet"}
_NOT_DATA = ("metadata", "readme", ".")


_DECODER = json.JSONDecoder(parse_float=Decimal, parse_int=str)

# It warns of bytes that it could not decode. Those are an `InputError` here.
logging.getLogger("bs4.dammit").addHandler(logging.NullHandler())


def read_tables(
    source: Source, named: Collection[str], score: Callable[[RawTable], int]
) -> list[RawTable]:
    """Read the file's table, or the sheets that the study lists.

    The content tells the format, and not the extension. `named` are the column names that the study
    expects, which help to find the header. If the study names no sheet, the one with the highest
    `score` is read.
    """
    try:
        tables = _read(source, named, score)
    except OSError as error:
        cause = error.strerror or quote(str(error))
        raise InputError(
            f"{source.path} cannot be read: {cause}. Check {source.key}.file."
        ) from None
    except InputError as error:
        if f"{source.key}." not in str(error).replace(source.name, ""):  # No setting mends it.
            error.args = (f"{error} Or clean the table in pandas, and set {source.key}.file.",)
        raise
    for table in tables:
        if len(table) == 0:
            raise InputError(
                f"{table.name} has column names but no rows. Export it again with its data, or "
                f"check {source.key}.file."
            )
    return tables


def read_table(
    source: Source, named: Collection[str], score: Callable[[RawTable], int]
) -> RawTable:
    """As `read_tables`, for a table that cannot be spread over several sheets."""
    table, *others = read_tables(source, named, score)
    if others:
        raise InputError(f"{source.key}.sheet lists several sheets. Name one.")
    return table


def _read(
    source: Source, named: Collection[str], score: Callable[[RawTable], int]
) -> list[RawTable]:
    if isinstance(source.path, InMemory):
        return [_read_frame(source, source.path.frame)]
    if not source.path.is_file():
        cause = "is not a file" if source.path.exists() else "does not exist"
        raise InputError(f"{source.path} {cause}. Check {source.key}.file.")
    check_limit(source.name, "bytes", source.path.stat().st_size)
    data = _unpack(source.path.read_bytes(), source)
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
    return [_choose_sheet(sheets, source, score)]


def _read_text(raw: bytes, source: Source, named: Collection[str]) -> RawTable:
    text, encoding = _decode_text(raw, source)
    data = text.encode(errors="replace")
    del text  # It can take four times the memory of its bytes.
    if _MARKUP.match(data[:1000]):
        raise not_a_table(source, "HTML or XML")
    if _is_json(data):
        frame, titles = _read_json(data, source)
        table = _read_frame(source, frame, "JSON")
        table.titles = titles
    else:
        table = read_delimited(data, source, named)
    table.log.reading.insert(0, ("Encoding", encoding))
    if encoding == "cp1252" and not source.dialect.encoding:
        table.log.report(
            ENCODING_INFERRED,
            f"{source.name} does not state its encoding and was read as {encoding}. If that is "
            "wrong, labels are misspelt; dates and digits are not affected.",
        )
    return table


def _choose_sheet(
    sheets: dict[str, RawTable], source: Source, score: Callable[[RawTable], int]
) -> RawTable:
    scores = {name: score(table) for name, table in sheets.items()}
    best = [name for name in sheets if scores[name] == max(scores.values())]
    longest = max(len(sheets[name]) for name in best)
    best = [name for name in best if len(sheets[name]) == longest or not mentions(name, "summary")]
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
    others = [name for name in sheets if name != best[0] and scores[name] > 0]
    if others:
        message = f"{chosen.name} was read, and not {listing(map(quote, others), 20)}."
        chosen.log.report(OTHER_SHEETS, message)
    return chosen


def _read_parquet(content: bytes, source: Source) -> RawTable:
    try:
        with pq.ParquetFile(pa.BufferReader(content)) as file:
            shape = file.metadata
            check_shape(source.name, shape.num_rows, shape.num_columns)
            groups = (shape.row_group(number) for number in range(shape.num_row_groups))
            check_limit(source.name, "bytes", sum(group.total_byte_size for group in groups))
            data = file.read()
        data.validate(full=True)
        columns = list(map(_parquet_column, data.schema, data.columns))
    except (pa.ArrowException, OSError, UnicodeError) as error:
        raise InputError(
            f"{source.name} is a damaged Parquet file ({quote(str(error))}). Export it again."
        ) from None
    return _typed_table(source, "Parquet", data.column_names, columns, data.num_rows)


def _read_frame(source: Source, frame: pd.DataFrame, kind: str = "DataFrame") -> RawTable:
    """An index that has a name, or holds dates, is read as a column."""
    check_shape(source.name, *frame.shape)
    if isinstance(frame.index, pd.DatetimeIndex | pd.PeriodIndex):
        frame = frame.rename_axis(frame.index.name or "date")
    levels = [name for name in frame.index.names if name and name not in frame.columns]
    if levels:
        frame = frame.reset_index(levels)
    names = [" ".join(map(str, n)) if isinstance(n, tuple) else str(n) for n in frame.columns]
    columns = [_frame_column(column.reset_index(drop=True)) for _, column in frame.items()]
    return _typed_table(source, kind, names, columns, len(frame))


def _typed_table(
    source: Source, kind: str, names: list[str], columns: list[RawColumn], rows: int
) -> RawTable:
    """The table of a format that has no lines of text. Its rows are numbered from 1."""
    lines = np.arange(1, rows + 1)
    log = ReadingLog(source.key, [("Format", kind)])
    columns = make_columns(source.name, names, columns)
    return RawTable(source, source.name, columns, lines, np.zeros_like(lines), log)


def _frame_column(column: pd.Series) -> RawColumn:
    """A time keeps its local date."""
    if isinstance(column.dtype, pd.DatetimeTZDtype):
        column = column.dt.tz_localize(None)
    if isinstance(column.dtype, np.dtype) and column.dtype.kind == "M":
        return _arrow_column(pa.array(column.to_numpy().astype("M8[D]")))
    if column.dtype.kind == "M":
        return _arrow_column(pa.array(column.dt.date))
    is_native = getattr(column.dtype, "isnative", True)  # Arrow takes no other byte order.
    if column.dtype.kind in "fiu" and is_native and not isinstance(column.dtype, pd.SparseDtype):
        return _arrow_column(pa.array(column, from_pandas=True))
    cells = column.astype(object)
    typed = np.array([isinstance(cell, float | np.floating | Decimal) for cell in cells], bool)
    return RawColumn("", cells.map(str).where(cells.notna(), "").astype("str"), typed)


def _parquet_column(field: pa.Field, column: pa.ChunkedArray) -> RawColumn:
    # pandas stores a period as a count from 1970, which could pass for a spreadsheet's serial.
    extension = (field.metadata or {}).get(b"ARROW:extension:name", b"").decode(errors="replace")
    if "pandas.period" in (extension, getattr(field.type, "extension_name", "")):
        return _frame_column(pa.table([column], schema=pa.schema([field])).to_pandas().iloc[:, 0])
    return _arrow_column(column)


def _arrow_column(values: pa.Array | pa.ChunkedArray) -> RawColumn:
    """Lists, structures and raw bytes hold no date, amount or label, so they read as blank."""
    try:
        text = values.cast(pa.large_string())
    except (pa.ArrowNotImplementedError, pa.ArrowInvalid):
        text = pa.nulls(len(values), pa.large_string())
    stored = None
    # A float32 is read from its text, so that 0.1 does not become 0.10000000149.
    if pa.types.is_float64(values.type) or pa.types.is_integer(values.type):
        stored = np.asarray(values.to_numpy(zero_copy_only=False), dtype=float)
    elif pa.types.is_date32(values.type):
        stored = values.to_numpy(zero_copy_only=False)
    typed = pa.types.is_floating(values.type) or pa.types.is_decimal(values.type)
    return RawColumn("", pd.Series(text.fill_null(""), dtype="str"), typed, stored=stored)


def _unpack(data: bytes, source: Source) -> bytes:
    """The one table in a gzip or zip archive. Anything else, such as a workbook, is unchanged."""
    try:
        if data.startswith(b"\x1f\x8b"):
            with gzip.open(io.BytesIO(data)) as file:
                data = file.read(LIMITS["bytes when unpacked"] + 1)
            check_limit(source.name, "bytes when unpacked", len(data))
        elif data.startswith(b"PK\x03\x04"):
            with zipfile.ZipFile(io.BytesIO(data)) as archive:
                member = _table_in(archive, source)
                if member:
                    check_limit(source.name, "bytes when unpacked", member.file_size)
                    data = archive.read(member)
    except (zipfile.BadZipFile, zlib.error, OSError, EOFError, RuntimeError, ValueError) as error:
        raise InputError(
            f"{source.name} is damaged or locked ({quote(str(error))}). Save or unpack it again, "
            f"and check {source.key}.file."
        ) from None
    return data


def _table_in(archive: zipfile.ZipFile, source: Source) -> zipfile.ZipInfo | None:
    if {"[Content_Types].xml", "xl/workbook.xml", "content.xml"} & set(archive.namelist()):
        return None
    paths = {member: PurePosixPath(member.filename.lower()) for member in archive.infolist()}
    tables = [
        member
        for member, path in paths.items()
        if path.suffix in _TABLE_SUFFIXES and not path.name.startswith(_NOT_DATA)
    ]
    if len(tables) > 1:
        names = listing((quote(member.filename) for member in tables), 10)
        raise InputError(f"{source.name} holds {names}. Unpack it, and set {source.key}.file.")
    return tables[0] if tables else None


def _decode_text(raw: bytes, source: Source) -> tuple[str, str]:
    """The text and its encoding: as a byte-order mark or the study says, else UTF-8 or cp1252."""
    stated = source.dialect.encoding
    allowed = [stated] if stated else ["utf-8", "cp1252"]
    decoded = UnicodeDammit(raw, user_encodings=allowed)
    if decoded.detector.sniffed_encoding:
        allowed = [decoded.detector.sniffed_encoding]
    elif not stated and len(_CONTROL_BYTES.findall(raw[:4096])) > max(2, len(raw[:4096]) / 20):
        raise InputError(
            f"{not_a_table(source, 'binary data')} If it is text in UTF-16, set "
            f"{source.key}.encoding to utf-16-le or utf-16-be."
        )
    # Any other result is a guess, which depends on the detector that happens to be installed.
    text = decoded.unicode_markup or ""
    used = [name for name in allowed if decoded.find_codec(name) == decoded.original_encoding]
    is_garbled = not stated and used == ["cp1252"] and _NOT_WESTERN.search(raw)
    if text and (not used or is_garbled or decoded.contains_replacement_characters):
        line = raw.decode(allowed[0], "replace").partition("\ufffd")[0].count("\n") + 1
        raise InputError(
            f"Line {line} of {source.name} is not valid {allowed[0]}. Save the file as UTF-8, or "
            f"set {source.key}.encoding to its encoding, such as cp1250."
        )
    return text.lstrip("\ufeff").rstrip("\x1a"), (used or allowed)[0]


def _is_json(data: bytes) -> bool:
    return re.match(rb'\s*(\[\s*)?(\{\s*"|\[\s*["\d])', data[:1000]) is not None


def _read_json(data: bytes, source: Source) -> tuple[pd.DataFrame, list[str]]:
    """The table, with nested keys as 'loss.gross', and the texts beside it as its titles.

    It may be a list of records, perhaps wrapped in an object; a record on each line; or columns.
    """
    check_limit(source.name, "bytes of JSON", len(data))
    try:
        content = _parse_json(data.decode())
        if re.search(rb"(?i)\\ud[89a-f]", data):  # Half a surrogate pair is no text.
            json.dumps(content, ensure_ascii=False, default=str).encode()
        tables = dict(_json_tables(content, ""))
    except (ValueError, ArithmeticError, RecursionError) as error:
        raise InputError(
            f"{source.name} is JSON that cannot be read: {quote(str(error))}. Export it again, as "
            "JSON or CSV."
        ) from None
    key = f"{source.key}.sheet"
    wanted = source.dialect.sheet[0] if source.dialect.sheet else ""
    if not tables:
        raise InputError(
            f"{source.name} is JSON without a list of records. Point {source.key}.file at an "
            'export such as [{"date": "2021-03-15", "amount": 1200}], or at a CSV file.'
        )
    if wanted not in tables and (wanted or len(tables) > 1):
        raise OpenQuestionError(
            f"{source.name} has the lists {listing(map(quote, tables), 20)}. Set {key} to the one "
            "that holds the data.",
            key,
            list(tables),
        )
    beside = _flatten(content) if isinstance(content, dict) else {}
    titles = [f"{name}: {text}" for name, text in beside.items() if isinstance(text, str)]
    return tables[wanted or next(iter(tables))], titles[:100]


def _parse_json(text: str) -> Any:
    """One value, or the list of records that follow each other."""
    values = []
    start = _NOT_SPACE.search(text)
    while start:
        value, end = _DECODER.raw_decode(text, start.start())
        values.append(value)
        start = _NOT_SPACE.search(text, end)
    is_record = isinstance(values[0], dict) and _all_are(values[0].values(), str | Decimal)
    return values if len(values) > 1 or is_record else values[0]


def _flatten(record: dict[str, Any], prefix: str = "") -> dict[str, Any]:
    flat: dict[str, Any] = {}
    for key, value in record.items():
        flat |= (
            _flatten(value, f"{prefix}{key}.") if isinstance(value, dict) else {prefix + key: value}
        )
    return flat


def _all_are(values: Any, kind: Any) -> bool:
    return (
        isinstance(values, Iterable)
        and bool(values)
        and all(isinstance(value, kind) for value in values)
    )


def _json_tables(content: Any, path: str) -> Iterator[tuple[str, pd.DataFrame]]:
    """Every table in the content, with the path of keys that leads to it."""
    if isinstance(content, list):
        if _all_are(content, dict):
            yield path, pd.DataFrame([*map(_flatten, content)], dtype=object)
        elif _all_are(content, list) and _all_are(content[0], str):
            yield path, pd.DataFrame(content[1:], columns=content[0], dtype=object)
    elif not isinstance(content, dict):
        return
    elif _all_are(content.get("columns"), str) and _all_are(content.get("data"), list):
        yield path, pd.DataFrame(content["data"], columns=content["columns"], dtype=object)
    elif _is_grid(list(content.values())):
        # As pandas writes them: by column, or by row if the outer keys are numbers.
        frame = pd.DataFrame(content, dtype=object)
        yield (
            path,
            frame.T
            if all(map(str.isdecimal, content)) and _all_are(content.values(), dict)
            else frame,
        )
    else:
        for key, member in content.items():
            if key != "schema":  # That of pandas lists the columns, not the rows.
                yield from _json_tables(member, f"{path}.{key}".lstrip("."))


def _is_grid(members: list[Any]) -> bool:
    """Whether the members are the rows or columns of a table: alike in shape, and not nested."""
    if len(members) < 2 or not (_all_are(members, list) or _all_are(members, dict)):
        return False
    cells = (one.values() if isinstance(one, dict) else one for one in members)
    shapes = {tuple(one) if isinstance(one, dict) else len(one) for one in members}
    return len(shapes) == 1 and not any(isinstance(c, list | dict) for row in cells for c in row)
