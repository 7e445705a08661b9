"""Dates as exports write them. The order of day and month is decided once for a column."""

import datetime as dt
import re
from dataclasses import dataclass
from functools import cache, lru_cache
from typing import Literal, NamedTuple

import numpy as np
import pandas as pd

from oprisk_lib.findings import Finding
from oprisk_lib.reading.table import Column, OpenQuestionError, Table, matches, respell
from oprisk_lib.reading.text import quote, words

Period = Literal["day", "month", "quarter", "year"]

# By the months that each spans.
PERIODS: dict[int, Period] = {0: "day", 1: "month", 3: "quarter", 12: "year"}

_MONTH_NAMES = (
    "january enero janeiro janvier januar janner",
    "february febrero fevereiro fevrier februar",
    "march marzo marco mars marz maerz mrz",
    "april abril avril",
    "may mayo maio mai",
    "june junio junho juin juni",
    "july julio julho juillet juli",
    "august agosto aout",
    "september septiembre setiembre setembro septembre",
    "october octubre outubro octobre oktober",
    "november noviembre novembro novembre",
    "december diciembre dezembro decembre dezember",
)
_FILLERS = re.compile(
    r"\b(de|del|of|st|nd|rd|th|er|o|e|eme|fy|le|den"
    r"|(mon|tues?|wed(nes)?|thu(rs)?|fri|sat(ur)?|sun)(day)?"
    r"|lunes|martes|miercoles|jueves|viernes|sabado|domingo|(segunda|terca|quarta|quinta|sexta)"
    r"( feira)?|(lun|mar|mercre|jeu|vendre|same)di|dimanche"
    r"|(mon|diens|donners|frei|sams|sonn)tag|mittwoch)\b"
)
_CLOCK = (
    r"(?:^|T|(?: à| às| um| at)?[ ,:]+)[0-9]{1,2}[:h][0-9]{2}(?::[0-9]{2}(?:[.,][0-9]+)?)?"
    r"| [0-9]{1,2} ?[AP]M"
)
_AFTER_CLOCK = (
    r"(?: ?[AaPp]\.? ?[Mm]\.?| Uhr)?(?: ?(?:Z|UTC|GMT|BRT|MES?Z|[CEW]ES?T|[A-Z][SD]T))?"
    r"(?: ?[-+][0-9]{2}(?::?[0-9]{2})?)?"
)
# With points or nothing between its parts, a time is known only by the whole date before it.
_TIME = (
    rf"(?:{_CLOCK}){_AFTER_CLOCK}"
    r"|^([0-9]{1,4}[-/.][0-9A-Za-z]{1,3}[-/.][0-9]{1,4})[- T][0-9]{1,2}(?:\.[0-9]+){1,3}"
    rf"{_AFTER_CLOCK}$|^([0-9]{{8}})[ T]?[0-2][0-9][0-5][0-9](?:[0-5][0-9])?{_AFTER_CLOCK}$"
)
_SERIAL_FRACTION = r"^([0-9]{5})[.,][0-9]+$|^([0-9]{4}|[0-9]{6}|[0-9]{8})[.,]0$"
_EXCEL_EPOCH = dt.date(1899, 12, 30)

_PARTS = {
    "year": r"year|yr|ano|anio|annee|jahr",
    "month": r"month|mes|mois|monat",
    "quarter": r"quarter|qtr|trimestre|quartal",
    "period": r"period[eo]?",
    "day": r"day|dia|jour|tag",
}


class _Readings(NamedTuple):
    """What a text can mean. The first two are the same unless it leaves the order open."""

    day_first: dt.date | None
    month_first: dt.date | None
    months: int = 0
    has_order: bool = False
    year_first: dt.date | None = None


_UNREADABLE = _Readings(None, None)


@dataclass(frozen=True)
class Dates:
    """`days` holds the first day of what each cell names, or NaT; `months` is its length."""

    days: np.ndarray
    months: np.ndarray


@lru_cache(maxsize=4096)
def date_kind(text: str) -> str | None:
    """'day', 'period', 'number' for a date that could as well be an amount, or None."""
    bare = re.sub(_TIME, r"\1\2 ", text[:80]).strip()
    readings = _parse(re.sub(_SERIAL_FRACTION, r"\1\2", bare)) if bare else _UNREADABLE
    if bare == "1" or (readings.day_first or readings.month_first) in (None, _EXCEL_EPOCH):
        return None
    if re.fullmatch(r"\d+([.,]\d+)?", bare):
        return "number"
    return "period" if readings.months else "day"


def read_dates(table: Table, column: Column, counts: np.ndarray, monthly: bool = False) -> Dates:
    """Only the rows in `counts` help to decide the order. `monthly` rules out a daily series."""
    bare = column.text.str.replace(_TIME, r"\1\2 ", regex=True).str.strip()
    bare = bare.str.replace(_SERIAL_FRACTION, r"\1\2", regex=True)
    # A spreadsheet shows its day zero as a bare midnight.
    codes, texts = pd.factorize(bare.mask(column.text == "00:00:00", "0"))
    parsed = [_parse(text) for text in texts]

    def spread(name: str, dtype: str) -> np.ndarray:
        return np.array([getattr(readings, name) for readings in parsed], dtype=dtype)[codes]

    by_day, by_month = spread("day_first", "M8[D]"), spread("month_first", "M8[D]")
    has_order = spread("has_order", "?") & counts
    dayfirst = table.source.dialect.dayfirst
    if dayfirst is None and has_order.any():
        either = np.where(np.isnat(by_day), by_month, by_day)
        _refuse_year_first(table, column, has_order, either, spread("year_first", "M8[D]"))
        dayfirst = _decide_order(table, column, has_order, by_day, by_month, monthly)
    days = by_month if dayfirst is False else by_day
    if has_order.any() and dayfirst is not None:
        table.reading.append(("Date order", "day first" if dayfirst else "month first"))
        _check_half_converted(table, column, days, has_order, counts & ~has_order)
    return Dates(days, spread("months", "i1"))


def _ask_order(table: Table, column: Column, cause: str) -> OpenQuestionError:
    key = f"{table.source.key}.dayfirst"
    return OpenQuestionError(
        f"Column {quote(column.name)} of {table.name} {cause}. Set {key} to true if 03/04/2021 is "
        "3 April, or to false if it is 4 March; or export the dates as 2021-04-03.",
        key,
        [True, False],
    )


def _decide_order(
    table: Table,
    column: Column,
    rows: np.ndarray,
    by_day: np.ndarray,
    by_month: np.ndarray,
    monthly: bool,
) -> bool | None:
    day_fits, month_fits = rows & ~np.isnat(by_day), rows & ~np.isnat(by_month)
    only_day, only_month = day_fits & ~month_fits, month_fits & ~day_fits
    if only_day.any() and only_month.any():
        raise _ask_order(
            table,
            column,
            f"mixes day-first dates, as {table.examples(column, only_day)}, "
            f"with month-first ones, as {table.examples(column, only_month)}",
        )
    if only_day.any() or only_month.any():
        return bool(only_day.any())
    doubt = day_fits & (by_day != by_month)
    if not doubt.any():
        return None
    if monthly:
        one_a_month = [
            len(np.unique(days[day_fits].astype("M8[M]"))) == day_fits.sum()
            for days in (by_day, by_month)
        ]
        if one_a_month[0] != one_a_month[1]:
            return bool(one_a_month[0])
    raise _ask_order(
        table,
        column,
        f"does not settle the order of day and month: {table.examples(column, doubt)}",
    )


def _refuse_year_first(
    table: Table, column: Column, rows: np.ndarray, year_last: np.ndarray, year_first: np.ndarray
) -> None:
    """Read the wrong way round, 21-03-15 scatters a few years' losses over three decades."""
    rows = rows & ~np.isnat(year_last)
    if not rows.any() or np.isnat(year_first[rows]).mean() > 0.05:
        return
    rows = rows & ~np.isnat(year_first)
    if np.ptp(year_first[rows]) < np.ptp(year_last[rows]):
        cause = f"has two-digit years that may come first or last: {table.examples(column, rows)}"
        raise _ask_order(table, column, cause)


def _check_half_converted(
    table: Table, column: Column, days: np.ndarray, as_text: np.ndarray, as_dates: np.ndarray
) -> None:
    """A spreadsheet in another locale swaps the dates that it can, and leaves the rest as text."""
    early = days - days.astype("M8[M]") < np.timedelta64(12, "D")
    as_dates = as_dates & ~np.isnat(days)
    if min(as_dates.sum(), as_text.sum()) >= 3 and early[as_dates].all() > early[as_text].any():
        table.findings.append(
            Finding.of(
                "dates-half-converted",
                f"In column {quote(column.name)} of {table.name}, the dates up to the 12th of a "
                "month are written one way and all later ones another. A spreadsheet has probably "
                f"swapped day and month in the former: {table.examples(column, as_dates)}.",
            )
        )


def _day(year: int | str, month: int | str, day: int | str = 1) -> dt.date | None:
    if len(str(year)) == 2:
        year = int(year) + (2000 if int(year) < 69 else 1900)
    try:
        return dt.date(int(year), int(month), int(day))
    except ValueError:
        return None


def _certain(day: dt.date | None, months: int = 0) -> _Readings:
    return _Readings(day, day, months)


@cache
def _months_by_prefix() -> dict[str, int]:
    months: dict[str, set[int]] = {}
    for number, names in enumerate(_MONTH_NAMES, 1):
        for name in names.split():
            for length in range(3, len(name) + 1):
                months.setdefault(name[:length], set()).add(number)
    return {prefix: min(numbers) for prefix, numbers in months.items() if len(numbers) == 1}


def month_number(name: str) -> int:
    """From a month's name or its start, in plain lower case; 0 if it is none."""
    return _months_by_prefix().get(name, 0)


def _parse(text: str) -> _Readings:
    if len(text) > 60 or not re.match(r"\w", text):
        return _UNREADABLE
    if re.fullmatch(r"0[-0/.]*", text):
        return _certain(_EXCEL_EPOCH)  # A placeholder for "no date", like the epoch itself.
    if text.isdecimal():
        return _parse_digits(text)
    if found := re.fullmatch(r"(\d{4})([-/. ]) ?(\d\d?)\2 ?(\d\d?)\.?", text):
        return _certain(_day(found[1], found[3], found[4]))
    if found := re.fullmatch(r"(\d\d?)([-/. ]) ?(\d\d?)\2 ?(\d{4}|\d\d)", text):
        return _open_order(found[1], found[3], found[4])
    month = r"(?P<month>\d\d?)"
    year = r"(?P<year>[12]\d{3})"
    for pattern in (rf"{year}([-/]|[- ]?[Mm]|\.(?=\d\d)){month}", rf"{month}[-/.]{year}"):
        if found := re.fullmatch(pattern, text):
            return _certain(_day(found["year"], found["month"]), 1)
    return _parse_words(" ".join(_FILLERS.sub("", words(text.lower())).split()))


def _open_order(first: str, second: str, year: str) -> _Readings:
    year_first = _day(first, second, year) if len(first) == len(year) == 2 else None
    return _Readings(_day(year, second, first), _day(year, first, second), 0, True, year_first)


def _parse_digits(text: str) -> _Readings:
    recent = text.startswith(("19", "20"))
    if len(text) == 4 and (recent or text == "9999"):
        return _certain(_day(text, 1), 12)
    if len(text) == 6 and recent:
        return _certain(_day(text[:4], text[4:]), 1)
    if len(text) == 8 and text[4:6] in ("19", "20"):
        return _open_order(text[:2], text[2:4], text[4:])
    if len(text) == 8 and (recent or text in ("00010101", "99991231")):
        return _certain(_day(text[:4], text[4:6], text[6:]))
    if 10_000 <= int(text) <= 73_050 or text in ("1", "2958465"):  # 1927 to 2099, and the ends.
        return _certain(_EXCEL_EPOCH + dt.timedelta(int(text)))
    return _UNREADABLE


def _parse_words(text: str) -> _Readings:
    """Quarters, and dates that name their month."""
    year, long_year = r"(?P<year>[12]\d{3}|\d\d)", r"(?P<year>[12]\d{3})"
    word = "(?:[qt]|qtr|quarter|quartal|trim|trimestre)"
    quarter = f"(?:{word} (?P<after>[1-4])|(?P<before>[1-4]) {word})"
    for pattern in (f"{year} {quarter}", f"{quarter} {year}"):
        if found := re.fullmatch(pattern, text):
            return _certain(_day(found["year"], 3 * int(found["after"] or found["before"]) - 2), 3)
    day, month = r"(?P<day>\d\d?)", "(?P<month>[a-z]+)"
    for pattern in (
        f"{day} {month} {year}",
        f"{month} {day} {year}",
        f"{long_year} {month} {day}",
        f"{month} {year}",
        f"{long_year} {month}",
    ):
        if found := re.fullmatch(pattern, text):
            number = month_number(found["month"])
            named_day = found.groupdict().get("day")
            return _certain(_day(found["year"], number, named_day or 1), 0 if named_day else 1)
    return _UNREADABLE


def whole_date(table: Table, year: Column) -> Column:
    """The column with its finer parts joined on, if it holds years and the table has them."""
    is_year = matches(year.text, r"[12][0-9]{3}")
    # A fiscal year's months and quarters need not be the calendar's.
    if not is_year.any() or re.search(r"fiscal|financial|geschae?fts", words(year.name)):
        return year
    month, quarter, period, day = (_sibling(table, year, part) for part in list(_PARTS)[1:])
    if period and all(re.fullmatch(r"[MQT]\d\d?", cell) for cell in period.sample):
        quarter = quarter or period  # As statistical offices write them: M01 or Q1.
    finer = month or quarter
    if finer is None:
        return year
    letter = "M" if month else "Q"
    suffix = respell(finer.text.mask(finer.blank, ""), lambda cell: _suffix(cell, letter))
    names = [year.name, finer.name]
    if month and day:
        suffix += ("-" + day.text).mask(day.blank, "")
        names.append(day.name)
    table.reading.append(("Date", f"put together from {', '.join(map(quote, names))}"))
    return Column(year.name, year.text.mask(is_year, year.text + suffix))


def _sibling(table: Table, year: Column, part: str) -> Column | None:
    """'Booking month' goes with 'Booking year', but not with 'Year of occurrence'."""
    stem = _stem(year.name, "year")
    for column in table.columns:
        if stem is not None and _stem(column.name, part) == stem:
            is_part = (re.fullmatch(r"-Q?\d+", _suffix(cell, "M")) for cell in column.sample)
            return column if any(is_part) else None
    return None


def _stem(heading: str, part: str) -> str | None:
    stem, count = re.subn(rf"(?:{_PARTS[part]})\b", "*", words(heading))
    return stem if count else None


def _suffix(cell: str, letter: str) -> str:
    """'-03' for a month and '-Q3' for a quarter; what is neither makes the date unreadable."""
    found = re.fullmatch(r"([MQT]?) ?(\d\d?)(?:\.0| ?[QT])?", cell.upper())
    if found:
        return f"-{int(found[2]):02}" if (found[1] or letter) == "M" else f"-Q{int(found[2])}"
    number = month_number(words(cell))
    return f"-{number:02}" if number else cell and f"-?{cell}"
