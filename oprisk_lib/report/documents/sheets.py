"""A printed table and the values behind it, as the cells of a spreadsheet."""

import re
from dataclasses import dataclass
from typing import Any

from bs4 import Tag

from oprisk_lib.formats import MISSING, SCALE_NAMES, SUFFIXES
from oprisk_lib.report.documents.exhibits import is_right, rows_of
from oprisk_lib.report.documents.markup import first, text_of

_NUMBER = re.compile(
    r"(?:(?P<currency>[A-Z]{3})\s)?(?P<bound>[<>]?)(?P<sign>[-−+]?)"
    r"(?P<digits>(?:\d{1,3}(?:,\d{3})+|\d+)(?:\.(?P<decimals>\d+))?)(?P<suffix>%|m|bn|tn|e[-+]?\d+|)"
)
_SUFFIXES = {"": 1.0, "%": 0.01} | {suffix: size for size, suffix in SUFFIXES}
_SCALE_WORDS = {1000**power: words for power, words in enumerate(SCALE_NAMES)}


@dataclass(frozen=True)
class Entry:
    value: str | float | None
    number_format: str
    right: bool
    bold: bool


@dataclass(frozen=True)
class Sheet:
    caption: str
    note: str
    headings: list[Entry]
    rows: list[list[Entry]]


def sheet_of(table: Tag, stored: dict[str, Any] | None) -> Sheet:
    """`stored` has a `Table`'s rows and columns. A Markdown table has only what is printed.

    The report may print amounts in thousands. A sheet never does, so its words must not say so.
    """
    cells = rows_of(table)
    values = stored["rows"] if stored else [[text_of(cell) for cell in row] for row in cells]
    scales = [column["scale"] for column in stored["columns"]] if stored else [1] * len(cells[0])
    pairs = [list(zip(*both, scales, strict=True)) for both in zip(cells, values, strict=True)]
    scale_words = {_SCALE_WORDS[scale] for scale in scales if scale > 1}

    def unscaled(text: str) -> str:
        return re.sub("|".join(scale_words), "", text)

    caption = first(table, "caption")
    note = " ".join(text_of(part.extract()) for part in caption.select(".note"))
    if scale_words:
        note = f"{unscaled(note)} Amounts are in full here, not scaled as in the report.".strip()
    titles = pairs.pop(0) if table.thead else []
    return Sheet(
        re.sub(r"^Table \d+\. |\.$", "", unscaled(text_of(caption))),
        note,
        [Entry(unscaled(text_of(cell)), "General", is_right(cell), True) for cell, *_ in titles],
        [[_entry(*cell) for cell in row] for row in pairs],
    )


def _entry(cell: Tag, value: Any, scale: int) -> Entry:
    printed, right = _NUMBER.fullmatch(text_of(cell)), is_right(cell)
    if isinstance(value, str) and right and printed and not printed["bound"]:
        value = _number(printed)
    if value == "" or (value == MISSING and right):
        value = None
    shape = _number_format(value, printed, scale) if isinstance(value, int | float) else "General"
    return Entry(value, shape, right, bool(cell.find(["b", "strong"])))


def _number(printed: re.Match[str]) -> float:
    sign, suffix = "-" * (printed["sign"] in ("-", "−")), printed["suffix"]
    digits = sign + printed["digits"].replace(",", "")
    return float(digits) * _SUFFIXES[suffix] if suffix in _SUFFIXES else float(digits + suffix)


def _number_format(value: float, printed: re.Match[str] | None, scale: int) -> str:
    """Like the printed figure, but never scaled."""
    if not printed or printed["suffix"].startswith("e"):
        return "0.000E+00" if value and not 1e-4 <= abs(value) < 1e10 else "General"
    suffix, decimals = printed["suffix"], len(printed["decimals"] or "")
    if printed["bound"] and abs(value) < 1:
        return "0.000%" if suffix == "%" else "0.0E+00"
    is_scaled = suffix in ("m", "bn", "tn") or scale > 1 or printed["bound"]
    is_year = abs(value) >= 1000 and "," not in printed["digits"] and not (decimals or is_scaled)
    shape = ("0" if is_year else "#,##0") + ("." + "0" * decimals) * bool(
        decimals and not is_scaled
    )
    if suffix == "%":
        return f"+{shape}%;-{shape}%;{shape}%" if printed["sign"] else f"{shape}%"
    return f'"{printed["currency"]}" {shape}' if printed["currency"] else shape
