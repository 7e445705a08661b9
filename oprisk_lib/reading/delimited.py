"""CSV and its kin. Python's own reader does the splitting, as it knows each row's line."""

import csv
import io
import re
from collections.abc import Collection, Iterator
from itertools import chain, dropwhile, islice

import numpy as np
import pandas as pd

from oprisk_lib.errors import InputError
from oprisk_lib.reading import limits
from oprisk_lib.reading.dates import date_kind
from oprisk_lib.reading.decoding import not_a_table, to_utf8
from oprisk_lib.reading.layout import HEAD_ROWS, Header, Row, check_titles, find_header, no_header
from oprisk_lib.reading.table import Source, Table, make_columns, matches

_SEPARATORS = {",": "comma", ";": "semicolon", "\t": "tab", "|": "pipe"}
_OTHER_DOCUMENTS = {
    rb"\s*<(!doctype|html|table|\?xml)": "HTML or XML",
    rb'\s*(\[\s*)?\{\s*"': "JSON",
}
_BATCH_ROWS = 5_000


def read_delimited(source: Source, named: Collection[str]) -> Table:
    data, encoding, findings = to_utf8(source.path.read_bytes(), source)
    lines = max(data.count(b"\n"), data.count(b"\r"))
    limits.enforce(source.name, "rows", lines - 1)
    for pattern, kind in _OTHER_DOCUMENTS.items():
        if re.match(pattern, data[:1000], re.IGNORECASE):
            raise not_a_table(source, kind)

    separator, head, header = _find_separator(data, source, named)
    limits.enforce_shape(source.name, lines - 1, len(header.names))
    reading = [("Encoding", encoding), ("Separator", _SEPARATORS[separator])]
    reading += check_titles(head, header, source)

    width = len(header.names)
    body = dropwhile(lambda row: row[0] <= header.line, _rows(data, separator, source, width))
    line_numbers, lengths, overflows, cells = _collect(body, width)
    named_width = max(
        (place for place, name in enumerate(header.names, 1) if name.strip()), default=1
    )
    if separator == ",":  # The end of an unquoted 1,250 can land under a trailing separator.
        for column in cells[named_width:]:
            overflows |= matches(column, r"[0-9]{2,3}(\.[0-9]+)?")
    # A field too many or too few shifts all that follow it.
    is_usual = lengths == _usual_length(lengths, named_width, width)
    misshapen = np.where(is_usual & ~overflows, 0, lengths)
    columns = make_columns(header.names, cells)
    return Table(source, source.name, columns, line_numbers, misshapen, reading, findings)


def _find_separator(
    data: bytes, source: Source, named: Collection[str]
) -> tuple[str, list[Row], Header]:
    """The separator that gives the most convincing header, with the rows around it."""
    declared = re.match(rb'"?sep=([,;\t|])"?[,;\t|]*[\r\n]', data, re.IGNORECASE)
    stated: str | None = "\t" if source.dialect.separator == "tab" else source.dialect.separator
    stated = stated or (declared[1].decode() if declared else None)
    trials, refusals, head = [], [], []
    for separator in stated or _SEPARATORS:
        try:
            head = list(islice(_rows(data, separator, source), HEAD_ROWS))
        except InputError as refusal:  # Quotes pair up differently under a wrong separator.
            refusals.append(refusal)
            continue
        for _, cells in head:
            limits.enforce(source.name, "columns", len(cells))
        if header := find_header(head, source, named):
            trials.append((separator, head, header))
    if not trials:
        raise refusals[0] if refusals else no_header(source, head)
    return max(trials, key=lambda trial: trial[2].merit)


def _rows(data: bytes, separator: str, source: Source, width: int = 0) -> Iterator[Row]:
    """The rows that are not empty. Given the `width`, it refuses quotes that swallow rows."""
    text = io.TextIOWrapper(io.BytesIO(data), encoding="utf-8", newline=None)
    reader = csv.reader(text, delimiter=separator, skipinitialspace=True)
    line = 1
    try:
        for cells in reader:
            if reader.line_num > line and width and _holds_rows(cells, separator, width):
                raise csv.Error
            if "".join(cells).strip(" \t\n\0\u00a0"):
                yield line, cells
            line = reader.line_num + 1
    except csv.Error:
        raise InputError(
            f"Line {line} of {source.name} opens a quotation mark that is not closed, or has a "
            "field of over 131,072 characters. Close or remove the mark, or shorten the field."
        ) from None


def _holds_rows(cells: list[str], separator: str, width: int) -> bool:
    """Whether a field of several lines holds the end of its row and the start of the next."""
    for position, cell in enumerate(cells):
        lines = [line.split(separator) for line in cell.split("\n", 20) if line.strip()]
        if len(lines) > 1 and len(lines[0]) >= width - position and len(lines[1]) > position:
            return any(date_kind(field.strip()) for field in (*lines[0], *lines[1]))
    return False


def _collect(
    rows: Iterator[Row], width: int
) -> tuple[np.ndarray, np.ndarray, np.ndarray, list[pd.Series]]:
    """Each row's line, its length and whether it has text past the header; then the columns."""
    lines, lengths, overflows = [], [], []
    pieces = [[pd.Series([], dtype="str")] for _ in range(width)]
    # Batches keep the Python strings few: the columns are compact Arrow arrays.
    while batch := list(islice(rows, _BATCH_ROWS)):
        lines.append(np.array([line for line, _ in batch]))
        records = [cells for _, cells in batch]
        lengths.append(np.array([len(cells) for cells in records]))
        overflows.append(np.zeros(len(batch), dtype=bool))
        for row in np.flatnonzero(lengths[-1] != width):
            cells = records[row]
            overflows[-1][row] = any(cell.strip() for cell in cells[width:])
            records[row] = (cells + [""] * width)[:width]
        flat = list(chain.from_iterable(records))
        for position, piece in enumerate(pieces):
            piece.append(pd.Series(flat[position::width], dtype="str"))
    return (
        np.concatenate([np.empty(0, int), *lines]),
        np.concatenate([np.empty(0, int), *lengths]),
        np.concatenate([np.empty(0, bool), *overflows]),
        [pd.concat(piece, ignore_index=True) for piece in pieces],
    )


def _usual_length(lengths: np.ndarray, named_width: int, width: int) -> int:
    """The header's own, unless the header or the rows end in a separator throughout."""
    counts = np.bincount(lengths, minlength=width + 1)
    # Longer rows are no convention if some are as long as the header. The last may be a total.
    longest = width + 1 if (lengths[:-1] == width).any() else None
    return named_width + int(counts[named_width:longest].argmax())
