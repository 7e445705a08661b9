"""CSV files and their variants, split by Python's `csv` module, which knows each row's line."""

import csv
import io
import re
from array import array
from bisect import bisect_right
from collections.abc import Collection, Iterable, Iterator, Sequence
from itertools import accumulate, compress, islice, pairwise, repeat
from typing import NamedTuple

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc

from oprisk_lib.errors import InputError
from oprisk_lib.reading.dates import date_kind
from oprisk_lib.reading.layout import (
    HEAD_ROWS,
    HeaderCandidate,
    Row,
    best_row,
    no_header,
    read_header,
)
from oprisk_lib.reading.table import (
    RawColumn,
    RawTable,
    ReadingLog,
    Source,
    check_limit,
    check_shape,
    make_columns,
    matches,
)

_SEPARATORS = {",": "comma", ";": "semicolon", "\t": "tab", "|": "pipe"}
_BATCH_ROWS = 300  # So few that a batch does not set off the garbage collector.
_NOTHING = " \t\n\0\u00a0"
_END_OF_A_NUMBER = r"[0-9]{2,3}(\.[0-9]+)?"  # As an unquoted 1,250 or 12,50 leaves behind.

_Batch = tuple[list[int], list[list[str]]]  # The line on which each row begins, and its fields.


class _Body(NamedTuple):
    """The rows under the header.

    For each row, its line, its number of fields, and whether it `overflows` with text past the
    header's last column. `cells` are the columns.
    """

    lines: np.ndarray
    lengths: np.ndarray
    overflows: np.ndarray
    cells: list[pd.Series]


def read_delimited(data: bytes, source: Source, named: Collection[str]) -> RawTable:
    """The table in `data`, which is UTF-8. `named` are the names that the study expects."""
    lines = data.count(b"\n") or data.count(b"\r")
    check_limit(source.name, "rows", lines - 1)
    separator, head, best = _find_separator(data, source, named)
    width = len(best.names)
    check_shape(source.name, lines - 1, width)
    log = ReadingLog(source.key, [("Separator", _SEPARATORS[separator])])
    header = read_header(head, best, source, log)

    body = _split(_batches(data, separator, source, _BATCH_ROWS, width), header.last, width)
    named_width = max(
        (at for at, heading in enumerate(header.headings, 1) if heading.name), default=width
    )
    overflows = body.overflows
    if separator == ",":  # The end of a number can land under a trailing separator.
        for column in body.cells[named_width:]:
            overflows |= matches(column, _END_OF_A_NUMBER)
    # A field too many or too few shifts all that follow it.
    is_usual = body.lengths == _usual_length(body.lengths, named_width, width)
    short = body.lengths < named_width
    is_ragged = short.any() and _only_leave_out_blanks(body, short, separator, data)
    if is_ragged:
        is_usual |= (body.lengths > 1) & (body.lengths <= named_width)
    table = RawTable(
        source,
        source.name,
        make_columns(source.name, header.headings, [RawColumn("", text) for text in body.cells]),
        body.lines,
        np.where(is_usual & ~overflows, 0, body.lengths),
        log,
        titles=header.titles,
        short=short,
    )
    if is_ragged and (short & (body.lengths > 1))[:-1].any():
        table.log.record_adjustment("rows that leave out empty last fields")
    return table


def _find_separator(
    data: bytes, source: Source, named: Collection[str]
) -> tuple[str, list[Row], HeaderCandidate]:
    """The separator that gives the most convincing header, with the rows around it."""
    declared = re.match(rb'"?sep=([,;\t|])"?[,;\t|]*[\r\n]', data, re.IGNORECASE)
    stated: str | None = "\t" if source.dialect.separator == "tab" else source.dialect.separator
    stated = stated or (declared[1].decode() if declared else None)
    trials = []
    refusals = []
    head = []
    for separator in stated or _SEPARATORS:
        try:
            rows = (
                row
                for batch in _batches(data, separator, source, 1)
                for row in zip(*batch, strict=True)
            )
            head = list(islice(rows, HEAD_ROWS))
        except InputError as refusal:  # Quotes pair up differently under a wrong separator.
            refusals.append(refusal)
            continue
        for _, cells in head:
            check_limit(source.name, "columns", len(cells))
        best = best_row(head, source, named)
        if best:
            trials.append((separator, head, best))
    if not trials:
        raise refusals[0] if refusals else no_header(source, head)

    def score(trial: tuple[str, list[Row], HeaderCandidate]) -> tuple[object, ...]:
        """A wrong separator leaves most rows whole, or cuts through quoted text."""
        _, rows, best = trial
        split = [len(cells) > 1 for line, cells in rows if line > best.line]
        cuts_quotes = sum(name.count('"') % 2 for name in best.names) > 1
        return not cuts_quotes, 3 * sum(split) >= max(len(split), 1), best.score

    return max(trials, key=score)


def _batches(
    data: bytes, separator: str, source: Source, size: int, width: int = 0
) -> Iterator[_Batch]:
    """The rows that are not empty, `size` at a time, so that no Python code runs for each row.

    If the table's `width` is given, a quotation mark that swallows further rows is an error.
    """
    text = io.TextIOWrapper(io.BytesIO(data), encoding="utf-8", newline=None)
    reader = csv.reader(text, delimiter=separator, skipinitialspace=True)
    while True:
        first = reader.line_num + 1
        rows: list[list[str]] = []
        is_broken = False
        try:
            rows.extend(islice(reader, size))
        except csv.Error:
            is_broken = True
        lines: Sequence[int] = range(first, first + len(rows) + 1)  # And that of the next row.
        if reader.line_num >= lines[-1]:  # A quoted field runs over several lines.
            spans = [1 + "".join(cells).count("\n") for cells in rows]
            lines = list(accumulate(spans, initial=first))
            for line, cells in zip(lines, rows, strict=False):
                if width and _holds_rows(cells, separator, width):
                    raise _unclosed_quote(line, source)
        if is_broken:
            raise _unclosed_quote(lines[-1], source)
        if not rows:
            return
        content = list(map(str.strip, map("".join, rows), repeat(_NOTHING)))
        yield list(compress(lines, content)), list(compress(rows, content))


def _unclosed_quote(line: int, source: Source) -> InputError:
    return InputError(
        f"Line {line} of {source.name} opens a quotation mark that is not closed, or has a "
        "field of over 131,072 characters. Close or remove the mark, or shorten the field."
    )


def _holds_rows(cells: list[str], separator: str, width: int) -> bool:
    """Whether a field of several lines holds the end of its row and the start of the next."""
    for position, cell in enumerate(cells):
        lines = [line.split(separator) for line in cell.split("\n", 20) if line.strip()]
        if len(lines) > 1 and len(lines[0]) >= width - position and len(lines[1]) > position:
            return any(date_kind(field.strip()) for field in (*lines[0], *lines[1]))
    return False


def _split(batches: Iterable[_Batch], header_line: int, width: int) -> _Body:
    """The rows under the header as `width` columns. A short row is filled, and a long one cut."""
    lines = array("q")
    lengths = array("q")
    overflowing: list[int] = []
    # A batch's column is kept as one text. Reading has left no carriage return in any field.
    chunks: list[list[str]] = [[] for _ in range(width)]
    for numbers, rows in batches:
        start = bisect_right(numbers, header_line)
        numbers, rows = numbers[start:], rows[start:]
        sizes = list(map(len, rows))
        lines.extend(numbers)
        lengths.extend(sizes)
        if set(sizes) != {width}:
            for line, cells in zip(numbers, rows, strict=True):
                if any(map(str.strip, cells[width:])):
                    overflowing.append(line)
            rows = [(cells + [""] * width)[:width] for cells in rows]
        for column, texts in zip(chunks, zip(*rows, strict=True), strict=False):
            column.append("\r".join(texts))
    columns = [
        pd.Series(
            pc.split_pattern(pa.array(column, pa.large_string()), "\r").flatten(), dtype="str"
        )
        for column in chunks
    ]
    return _Body(np.array(lines), np.array(lengths), np.isin(lines, overflowing), columns)


def _only_leave_out_blanks(body: _Body, short: np.ndarray, separator: str, data: bytes) -> bool:
    """Whether the short rows are whole, and the longer ones not shifted by a comma in a number."""
    if short[-1] and short.sum() == 1 and not data.endswith((b"\n", b"\r")):
        return False  # The file may have been cut off in its last row.
    records = short & (body.lengths > 1)
    if separator != "," or not records.any():
        return True
    numeric = [matches(column, r" *[-+]?[0-9][0-9.]* *") for column in body.cells]
    is_misplaced = np.any([has & ~has[records].any() for has in numeric], axis=0)
    halves = [
        matches(left, r".*(?:^|[^0-9.:/-])-?[0-9]+") & matches(right, _END_OF_A_NUMBER)
        for left, right in pairwise(body.cells)
    ]
    is_longer = body.lengths > body.lengths[records].min()
    ends_blank = (body.cells[-1] == "").to_numpy()
    return not (np.any(halves, axis=0) & is_longer & (is_misplaced | ends_blank)).any()


def _usual_length(lengths: np.ndarray, named_width: int, width: int) -> int:
    """The number of fields in a sound row.

    It is the header's, unless the header or all the rows end in a separator.
    """
    counts = np.bincount(lengths, minlength=width + 1)
    # Longer rows are no convention if some are as long as the header. The last may be a total.
    longest = width + 1 if (lengths[:-1] == width).any() else None
    return named_width + int(counts[named_width:longest].argmax())
