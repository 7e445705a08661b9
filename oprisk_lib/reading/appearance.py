"""What a workbook shows beside its values, which calamine does not report."""

import io
import re
from collections.abc import Iterator, Mapping
from dataclasses import dataclass, field
from functools import lru_cache
from html import unescape
from posixpath import basename

from oprisk_lib.reading.text import tidy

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
class Appearance:
    """One sheet's. `units` has what a number's format shows beside it, as '%', 'JPY' or 'm'."""

    cells: int = 0  # From A1 to the last filled row and column, all of which calamine allocates.
    from_1904: bool = False
    hidden_rows: set[int] = field(default_factory=set)
    merged: list[tuple[Place, Place]] = field(default_factory=list)
    units: dict[Place, str] = field(default_factory=dict)
    errors: dict[Place, str] = field(default_factory=dict)


@lru_cache(maxsize=1024)
def unit_shown(number_format: str) -> str:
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
    """One locale may be a mere default, but two tell one dollar or krone from another."""
    codes = [next((c for s, c in _LOCAL_SIGNS.items() if f"[${s}]" in one), "") for one in formats]
    differ = len({*codes} - {""}) > 1
    return [code * differ or unit_shown(one) for code, one in zip(codes, formats, strict=True)]


def _tags(content: bytes, name: str, having: str = "") -> Iterator[dict[str, str]]:
    """The attributes of each element of this name. No XML parser is needed, nor exposed."""
    for tag in re.finditer(rf"<(?:\w+:)?{name}\s(?=[^<>]*{having})[^<>]*".encode(), content):
        yield _attributes(tag[0])


def _attributes(tag: bytes) -> dict[str, str]:
    pairs = re.findall(r'\s(?:\w{1,20}:)?([\w-]{1,40})="([^"]*)"', tag.decode(errors="replace"))
    return {name: unescape(value) for name, value in pairs}


def _column(letters: str) -> int:
    return sum((ord(letter) - 64) * 26**at for at, letter in enumerate(letters[::-1])) - 1


def of_xlsx(parts: Mapping[str, bytes]) -> dict[str, Appearance]:
    book, styles = parts["xl/workbook.xml"], parts.get("xl/styles.xml", b"")
    own = {tag.get("numFmtId", ""): tag.get("formatCode", "") for tag in _tags(styles, "numFmt")}
    formats = {**_BUILT_IN_FORMATS, **own}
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
        rows, letters = 0, set()
        for cell in _FILLED_CELL.finditer(content):
            letters.add(cell[1].decode())
            rows = max(rows, int(cell[2]))
        sheet = Appearance(rows * (max(map(_column, letters), default=0) + 1), from_1904)
        hidden = _tags(content, "row", 'hidden="(?:1|true)"')
        sheet.hidden_rows = {int(tag["r"]) - 1 for tag in hidden if "r" in tag}
        for tag in _tags(content, "c", rf'\bs="(?:{with_unit})"') if with_unit else ():
            if place := re.fullmatch(r"([A-Z]{1,9})(\d+)", tag.get("r", "")):
                sheet.units[int(place[2]) - 1, _column(place[1])] = units[int(tag["s"])]
        sheets[names.get(basename(path), path)] = sheet
    return sheets


def of_ods(content: bytes) -> dict[str, Appearance]:
    """Rows and cells can be repeated. Only a bounded part of a repeat is looked at."""
    from_1904 = any(_tags(content, "null-date", '"1904-01-01"'))
    sheets, sheet = {}, Appearance()
    rows, column, width = range(0), 0, 0
    for tag in _ODS_TAG.finditer(content):
        said = _attributes(tag[2])
        count = int(said.get("number-rows-repeated") or said.get("number-columns-repeated") or 1)
        if tag[1] == b"table":
            sheet = sheets[said.get("name", "")] = Appearance(from_1904=from_1904)
            rows, width = range(0), 0
        elif tag[1] == b"table-row":
            rows, column = range(rows.stop, rows.stop + count), 0
            if said.get("visibility") in ("collapse", "filter"):
                sheet.hidden_rows.update(rows[:100])
        else:
            columns, column = range(column, column + count), column + count
            if b"value" in tag[2]:
                width = max(width, column)
                sheet.cells = rows.stop * width
            if (span := int(said.get("number-rows-spanned", 1))) > 1:
                corner = rows.start, columns.start
                sheet.merged.append((corner, (rows.start + span - 1, columns.start)))
            if unit := "%" if said.get("value-type") == "percentage" else said.get("currency"):
                sheet.units |= {(row, at): unit for row in rows[:100] for at in columns[:20]}
    return sheets


def of_xls(content: bytes) -> dict[str, Appearance]:
    import xlrd  # Slow to import, and only for this format.

    book = xlrd.open_workbook(
        file_contents=content, formatting_info=True, ragged_rows=True, logfile=io.StringIO()
    )
    formats = (book.format_map.get(style.format_key) for style in book.xf_list)
    # The built-in formats show the reader's own currency, whatever it is.
    own = (one if one and one.format_key not in range(5, 9) else None for one in formats)
    units = _units_shown([(one and one.format_str) or "" for one in own])
    sheets = {}
    for page in book.sheets():
        sheet = sheets[page.name] = Appearance(from_1904=bool(book.datemode))
        sheet.hidden_rows = {row for row, info in page.rowinfo_map.items() if info.hidden}
        for row in range(page.nrows):
            for column, cell in enumerate(page.row(row)):
                if cell.ctype == xlrd.XL_CELL_ERROR:
                    sheet.errors[row, column] = xlrd.error_text_from_code.get(cell.value, "#ERROR")
                elif cell.ctype == xlrd.XL_CELL_NUMBER and units[cell.xf_index]:
                    sheet.units[row, column] = units[cell.xf_index]
    return sheets
