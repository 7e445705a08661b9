"""Dates and periods as exports write them.

The order of day and month is decided once for a column.
"""

import datetime as dt
import re
from collections.abc import Callable
from dataclasses import dataclass
from functools import cache, lru_cache
from typing import Literal, NamedTuple

import numpy as np
import pandas as pd

from oprisk_lib.errors import InputError
from oprisk_lib.findings import Finding, FindingType
from oprisk_lib.reading.table import OpenQuestionError, RawColumn, RawTable, map_distinct, matches
from oprisk_lib.reading.text import quote, words

DAY_NUMBERS = FindingType(
    "day-numbers",
    topic="reading",
    levels=["serious", "note"],
    when="Bare day numbers, read as a spreadsheet counts them, end before 1975 or after 2049.",
    advice=(
        "Set {section}.day_zero to the day from which they count: 1960-01-01 in SAS and Stata, "
        "1970-01-01 in R."
    ),
    effect="either",
    assumption="complete data",
    summary="The dates of the losses may have been read wrongly.",
    priority=280,
    stops_reading=True,
)
YEAR_END_UNKNOWN = FindingType(
    "year-end-unknown",
    topic="reading",
    levels=["serious", "note"],
    when="Dates such as 2008-09 or FY21 name financial years.",
    advice="Set {section}.year_end to the number of the month with which the year ends.",
    effect="either",
    assumption="complete data",
    summary="Losses are dated by financial years whose end is not known.",
    priority=290,
    stops_reading=True,
)
DATES_HALF_CONVERTED = FindingType(
    "dates-half-converted",
    topic="reading",
    levels=["serious"],
    when="A spreadsheet seems to have swapped day and month in some rows.",
    advice="Export the dates again from the source system, as 2021-04-03.",
    effect="either",
    assumption="complete data",
    summary="Day and month seem to be swapped in some of the dates of losses.",
    priority=100,
)


Period = Literal["day", "month", "quarter", "half-year", "year"]

# By the months that each spans.
PERIODS: dict[int, Period] = {0: "day", 1: "month", 3: "quarter", 6: "half-year", 12: "year"}
SPANS: dict[str, int] = {name: months for months, name in PERIODS.items()}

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
    r"\b(de|del|of|st|nd|rd|th|er|o|e|eme|le|den"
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
_PACKED = r"(\d\d)(0[1-9]|1[0-2])([0-3]\d)"
_EXCEL_EPOCH = dt.date(1899, 12, 30)
_EPOCH_OF_1904 = dt.date(1904, 1, 1)
_LIKELY_DAYS = np.array(["1975-01-01", "2050-01-01"], "M8[D]")  # For the latest of a column.
_SPLIT_YEAR = re.compile(r"(?:FY ?)?((?:19|20)\d\d|\d\d(?=/)) ?[-/–_] ?((?:19|20)?\d\d)", re.I)
_NAMED_YEAR = re.compile(r"(FY ?'?)?((?:19|20)\d\d|(?<=\D)\d\d)", re.I)
_FISCAL = r"fiscal|financial|\bfy\b|geschae?fts|wirtschaftsjahr|ejercicio|exercic"

# The words for a numbered part of a year, by the months that it spans.
_PART_WORDS = {
    1: "m|month|monat|mes|mois",
    3: "[qtk]|qtr|quart(?:er|al)?|trim(?:estre)?",
    6: "[hs]|hy|hj|half|half year|halbjahr|sem|semester|semestre",
}
_ORDINAL_ENDING = "st|nd|rd|th|o|e|er|re|eme|ro|do|to|te|tes|ter"
_DATE_PART_HEADINGS = {
    "year": r"year|yr|ano|anio|annee|jahr",
    "month": r"month|mes|mois|monat",
    "quarter": r"quarter|qtr|trimestre|quartal",
    "period": r"period[eo]?",
    "day": r"day|dia|jour|tag",
}


class _Readings(NamedTuple):
    """The dates that a text can mean, and the `months` that it spans (0 for a day).

    `day_first` and `month_first` differ only if the text `has_order`, as 03/04/2021 does.
    """

    day_first: dt.date | None
    month_first: dt.date | None
    months: int = 0
    has_order: bool = False
    year_first: dt.date | None = None


class PartOfYear(NamedTuple):
    """A month, quarter or half-year: the `months` that it spans, and its `number` from 1."""

    months: int
    number: int

    @property
    def suffix(self) -> str:
        """What follows the year in its name: '-03', '-Q1', '-S2', or '' for the whole year."""
        return {1: "-{:02}", 3: "-Q{}", 6: "-S{}", 12: ""}[self.months].format(self.number)


_UNREADABLE = _Readings(None, None)


@dataclass(frozen=True)
class Dates:
    """A column read as dates.

    `days` holds the first day of the period that each cell names, or NaT. `months` is that period's
    length, or 0 for a single day.
    """

    days: np.ndarray
    months: np.ndarray


@lru_cache(maxsize=4096)
def date_kind(text: str) -> str | None:
    """What a cell is: 'day', 'period', 'number' for a date that could be an amount, or None."""
    bare = re.sub(_TIME, r"\1\2 ", text[:80]).strip()
    readings = _parse(re.sub(_SERIAL_FRACTION, r"\1\2", bare)) if bare else _UNREADABLE
    if bare == "1" or (readings.day_first or readings.month_first) in (None, _EXCEL_EPOCH):
        return None
    if re.fullmatch(r"\d+([.,]\d+)?", bare):
        return "number"
    return "period" if readings.months else "day"


def read_dates(
    table: RawTable,
    column: RawColumn,
    informative: np.ndarray,
    monthly: bool = False,
    year_end: int | None = None,
) -> Dates:
    """Read a column as `Dates`, or raise `OpenQuestionError` if their order is ambiguous.

    Only the rows marked in `informative` help to decide the order of day and month. If the table is
    `monthly` or coarser, an order that gives several dates in a month is ruled out. Financial years
    end with the month `year_end`.
    """
    if column.stored is not None and column.stored.dtype.kind == "M":
        return Dates(column.stored, np.zeros(len(table), "i1"))
    codes, texts = _distinct(column.text)
    in_use = np.bincount(codes[informative], minlength=len(texts)) > 0
    dialect = table.source.dialect
    yearfirst, dayfirst = _stated_order(column, dialect.yearfirst, dialect.dayfirst)
    if yearfirst:
        texts = [re.sub(f"^{_PACKED}$", r"\1-\2-\3", text) for text in texts]
    parsed = [_parse(text) for text in texts]
    if yearfirst is None and not dialect.day_zero:
        _refuse_packed(table, column, [texts[at] for at in np.flatnonzero(in_use).tolist()])
    special = _day_numbers(table, column, texts, codes, in_use)
    special |= _financial_years(table, column, texts, codes, in_use, year_end)
    for position, readings in special.items():
        parsed[position] = readings
    if yearfirst:
        parsed = [_certain(one.year_first) if one.year_first else one for one in parsed]
        table.log.record("Date order", "year first")

    def spread(name: str, dtype: str) -> np.ndarray:
        return np.array([getattr(readings, name) for readings in parsed], dtype=dtype)[codes]

    by_day = spread("day_first", "M8[D]")
    by_month = spread("month_first", "M8[D]")
    has_order = spread("has_order", "?") & informative
    if dayfirst is None and has_order.any():
        if yearfirst is None and any(one.year_first for one in parsed):
            either = np.where(np.isnat(by_day), by_month, by_day)
            _refuse_year_first(table, column, has_order, either, spread("year_first", "M8[D]"))
        dayfirst = _decide_order(table, column, has_order, by_day, by_month, monthly)
    days = by_month if dayfirst is False else by_day
    if has_order.any() and dayfirst is not None:
        table.log.record("Date order", "day first" if dayfirst else "month first")
        _check_half_converted(table, column, days, has_order, informative & ~has_order)
    return Dates(days, spread("months", "i1"))


def _distinct(cells: pd.Series) -> tuple[np.ndarray, list[str]]:
    """The distinct dates without their times, and each cell's place among them."""
    codes, distinct = pd.factorize(cells)
    bare = distinct.str.replace(_TIME, r"\1\2 ", regex=True).str.strip()
    bare = bare.str.replace(_SERIAL_FRACTION, r"\1\2", regex=True)
    # A spreadsheet shows its day zero as a bare midnight.
    places, texts = pd.factorize(bare.where(distinct != "00:00:00", "0"))
    return places[codes], texts.tolist()


def _refuse_packed(table: RawTable, column: RawColumn, texts: list[str]) -> None:
    """200114 is a day, although 200112 alone would be a month."""
    if not all(re.fullmatch(_PACKED, text) for text in texts):
        return
    days = [text for text in texts if _parse(text) == _UNREADABLE]
    if days:
        key = f"{table.source.key}.yearfirst"
        raise OpenQuestionError(
            f"{table.locate(column)} has dates of six digits, such as "
            f"{quote(days[0])}. Set {key} to true if they are year, month and day.",
            key,
            [True, False],
        )


def _stated_order(
    column: RawColumn, yearfirst: bool | None, dayfirst: bool | None
) -> tuple[bool | None, bool | None]:
    """`yearfirst` and `dayfirst` as the study gives them, or else as a note like 'dd/mm/yy'."""
    layout = re.search(r"\b(dd|tt|mm|yy)[-/.](?:mm|dd)[-/.]", " ".join(column.notes).lower())
    if not layout or (yearfirst, dayfirst) != (None, None):
        return yearfirst, dayfirst
    return (True, None) if layout[1] == "yy" else (False, layout[1] != "mm")


def _day_numbers(
    table: RawTable, column: RawColumn, texts: list[str], codes: np.ndarray, in_use: np.ndarray
) -> dict[int, _Readings]:
    """The dates that are counts of days, from the stated day or else from the spreadsheet's."""
    stated = table.source.dialect.day_zero
    zero = stated or (_EPOCH_OF_1904 if table.from_1904 else _EXCEL_EPOCH)
    pattern = r"[0-9]{1,6}" if stated else r"[1-6][0-9]{4}"
    days = {
        position: np.datetime64(zero) + int(text)
        for position, text in enumerate(texts)
        if re.fullmatch(pattern, text)
    }
    used = [position for position in days if in_use[position]]
    if used and zero != _EXCEL_EPOCH:
        table.log.record_adjustment(f"day numbers that count from {zero}")
    latest = max(used, key=days.__getitem__, default=None)
    is_odd = latest is not None and np.searchsorted(_LIKELY_DAYS, days[latest]) != 1
    if latest is not None and is_odd and not stated and 2 * len(used) > in_use.sum():
        message = (
            f"{table.locate(column)} holds day numbers that give unlikely "
            f"dates: {table.examples(column, codes == latest)} would be {days[latest]}."
        )
        table.log.report(DAY_NUMBERS, message)
    last = np.datetime64(dt.date.max)
    return {position: _certain(min(day, last).item()) for position, day in days.items()}


def _last_year(text: str) -> int | None:
    """The year in which 2008-09 or 2019/20 ends."""
    found = _SPLIT_YEAR.fullmatch(text)
    if not found or (int(found[1]) + 1) % 100 != int(found[2]) % 100:
        return None
    return _full_year(found[1]) + 1


def is_financial_year(text: str) -> bool:
    """Whether the text names a financial year, as '2018/19' and 'FY19' do."""
    found = _NAMED_YEAR.fullmatch(text)
    return bool(_last_year(text) or (found and found[1]))


def _financial_years(
    table: RawTable,
    column: RawColumn,
    texts: list[str],
    codes: np.ndarray,
    in_use: np.ndarray,
    year_end: int | None,
) -> dict[int, _Readings]:
    """The dates such as 2008-09, 2019/20 or FY21, each named for the year in which it ends."""
    is_fiscal = re.search(_FISCAL, words(column.name)) is not None
    ends = {}
    for position, text in enumerate(texts):
        last = _last_year(text)
        found = _NAMED_YEAR.fullmatch(text)
        if last:
            ends[position] = last
        elif found and (found[1] or (is_fiscal and year_end)):
            ends[position] = _full_year(found[2])
    used = [position for position in ends if in_use[position]]
    if not used:
        return {}
    # Among months, 2008-09 is September.
    months = [at for at, text in enumerate(texts) if in_use[at] and _parse(text).months == 1]
    is_month = len(used) == 1 and used == months and not is_fiscal and not year_end
    if is_month or set(months) - set(used):
        return {}
    if year_end is None:
        message = (
            f"{table.locate(column)} seems to name financial years, but not "
            f"when they end: {table.examples(column, np.isin(codes, used))}."
        )
        # Only a section of losses has the key year_end.
        section = "external" if table.source.key.startswith("external") else "data"
        finding = Finding.of(YEAR_END_UNKNOWN, message, section=section)
        table.log.add(finding)
        if not months and len(used) == in_use.sum():  # They have no other reading to accept.
            raise InputError(f"{message} {finding.advice}")
        return {}
    starts = {at: np.datetime64(str(end), "M") + year_end - 12 for at, end in ends.items()}
    return {at: _certain(start.item(), 12) for at, start in starts.items()}


def _ask_order(table: RawTable, column: RawColumn, cause: str) -> OpenQuestionError:
    key = f"{table.source.key}.dayfirst"
    return OpenQuestionError(
        f"{table.locate(column)} {cause}. Set {key} to true if 03/04/2021 is "
        "3 April, or to false if it is 4 March; or export the dates as 2021-04-03.",
        key,
        [True, False],
    )


def _decide_order(
    table: RawTable,
    column: RawColumn,
    rows: np.ndarray,
    by_day: np.ndarray,
    by_month: np.ndarray,
    monthly: bool,
) -> bool | None:
    """True for day first, False for month first, and None if it makes no difference."""
    day_fits = rows & ~np.isnat(by_day)
    month_fits = rows & ~np.isnat(by_month)
    only_day = day_fits & ~month_fits
    only_month = month_fits & ~day_fits
    if only_day.any() and only_month.any():
        raise _ask_order(
            table,
            column,
            f"mixes day-first dates, as {table.examples(column, only_day)}, "
            f"with month-first ones, as {table.examples(column, only_month)}",
        )
    if only_day.any() or only_month.any():
        return bool(only_day.any())
    ambiguous = day_fits & (by_day != by_month)
    if not ambiguous.any():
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
        f"does not settle the order of day and month: {table.examples(column, ambiguous)}",
    )


def _refuse_year_first(
    table: RawTable,
    column: RawColumn,
    rows: np.ndarray,
    year_last: np.ndarray,
    year_first: np.ndarray,
) -> None:
    """Read the wrong way round, 21-03-15 scatters a few years' losses over three decades."""
    rows = rows & ~np.isnat(year_last)
    if not rows.any() or np.isnat(year_first[rows]).mean() > 0.05:
        return
    rows = rows & ~np.isnat(year_first)
    if np.ptp(year_first[rows]) < np.ptp(year_last[rows]):
        key = f"{table.source.key}.yearfirst"
        row = rows.argmax()
        raise OpenQuestionError(
            f"{table.locate(column)} has two-digit years that may come first "
            f"or last: {table.examples(column, rows)}. Set {key} to true if the first of these is "
            f"{year_first[row]}, or to false if it is in {year_last[row].astype('M8[Y]')}.",
            key,
            [True, False],
        )


def _check_half_converted(
    table: RawTable, column: RawColumn, days: np.ndarray, as_text: np.ndarray, as_dates: np.ndarray
) -> None:
    """A spreadsheet in another locale swaps the dates that it can, and leaves the rest as text."""
    early = days - days.astype("M8[M]") < np.timedelta64(12, "D")
    as_dates = as_dates & ~np.isnat(days)
    is_split = early[as_dates].all() and not early[as_text].any()
    if min(as_dates.sum(), as_text.sum()) >= 3 and is_split:
        table.log.report(
            DATES_HALF_CONVERTED,
            f"In column {quote(column.name)} of {table.name}, the dates up to the 12th of a "
            "month are written one way and all later ones another. A spreadsheet has probably "
            f"swapped day and month in the former: {table.examples(column, as_dates)}.",
        )


def _full_year(digits: str) -> int:
    """Two digits stand for a year from 1969 to 2068."""
    if len(digits) != 2:
        return int(digits)
    return int(digits) + (2000 if int(digits) < 69 else 1900)


def _day(year: str, month: int | str, day: int | str = 1) -> dt.date | None:
    try:
        return dt.date(_full_year(year), int(month), int(day))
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


def _month_number(name: str) -> int:
    """From a month's name or its start, in plain lower case; 0 if it is none."""
    return _months_by_prefix().get(name, 0)


def _parse(text: str) -> _Readings:
    """The readings of one date, which has no time of day."""
    if len(text) > 60 or not re.match(r"\w", text):
        return _UNREADABLE
    if re.fullmatch(r"0[-0/.]*", text):
        return _certain(_EXCEL_EPOCH)  # A placeholder for "no date", like the epoch itself.
    if text.isdecimal():
        return _parse_digits(text)
    found = re.fullmatch(r"(\d{4})([-/. ]) ?(\d\d?)\2 ?(\d\d?)\.?", text)
    if found:
        return _certain(_day(found[1], found[3], found[4]))
    found = re.fullmatch(r"(\d{4})-?M(\d\d)-?D(\d\d)", text)
    if found:
        return _certain(_day(found[1], found[2], found[3]))
    found = re.fullmatch(r"(\d\d?)([-/. ]) ?(\d\d?)\2 ?(\d{4}|\d\d)", text)
    if found:
        return _open_order(found[1], found[3], found[4])
    month = r"(?P<month>\d\d?)"
    year = r"(?P<year>[12]\d{3})"
    for pattern in (rf"{year}([-/]|[- ]?[Mm]|\.(?=\d\d)){month}", rf"{month}[-/.]{year}"):
        found = re.fullmatch(pattern, text)
        if found:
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
    if len(text) in (12, 13) and int(text) % 60_000 == 0:  # Milliseconds, as JSON has them.
        return _certain(dt.date(1970, 1, 1) + dt.timedelta(milliseconds=int(text)))
    if 10_000 <= int(text) <= 73_050 or text in ("1", "2958465"):  # 1927 to 2099, and the ends.
        return _certain(_EXCEL_EPOCH + dt.timedelta(int(text)))
    return _UNREADABLE


def _parse_words(text: str) -> _Readings:
    """Quarters, half-years, and dates that name their month."""
    year = r"(?P<year>[12]\d{3}|\d\d)"
    long_year = r"(?P<year>[12]\d{3})"
    for pattern in (f"{year} (?P<part>.+)", f"(?P<part>.+) {year}"):
        found = re.fullmatch(pattern, text)
        part = _numbered_part(found["part"]) if found else None
        # A numbered month is left out, as '12.5m' is an amount and not May 2012.
        if found and part and part.months > 1:
            first_month = part.months * (part.number - 1) + 1
            return _certain(_day(found["year"], first_month), part.months)
    day = r"(?P<day>\d\d?)"
    month = "(?P<month>[a-z]+)"
    for pattern in (
        f"{day} {month} {year}",
        f"{month} {day} {year}",
        f"{long_year} {month} {day}",
        f"{month} {year}",
        f"{long_year} {month}",
    ):
        found = re.fullmatch(pattern, text)
        if found:
            number = _month_number(found["month"])
            named_day = found.groupdict().get("day")
            return _certain(_day(found["year"], number, named_day or 1), 0 if named_day else 1)
    return _UNREADABLE


def _numbered_part(text: str) -> PartOfYear | None:
    """The part of a year that plain words such as 'q 1', 'm 03' or '2 nd half' name."""
    for months, word in _PART_WORDS.items():
        # Only a month has two digits, and '12.25k' is an amount.
        number = r"0?\d\d?" if months == 1 else r"\d"
        found = re.fullmatch(
            rf"(?:{word}) ({number})|({number}) (?:(?:{_ORDINAL_ENDING}) )?(?:{word})", text
        )
        if found:
            return PartOfYear(months, int(found[1] or found[2]))
    return None


def period_suffix(label: str) -> str | None:
    """What to put after a year to name a part of it, or None if the label names no part.

    'March' and 'M03' give '-03', '1st quarter' gives '-Q1', and 'H2' gives '-S2'.
    """
    plain = re.sub(r"\b0(?=\d)", "", words(label.lower()))
    month = _month_number(plain)
    part = PartOfYear(1, month) if month else _numbered_part(plain)
    return part.suffix if part else None


def join_periods(
    years: pd.Series | str,
    parts: pd.Series,
    letter: str = "M",
    suffix_of: Callable[[str], str | None] = period_suffix,
) -> pd.Series:
    """Dates such as '2019-03', from a column of years and one of months or quarters.

    A bare number in `parts` is a month if `letter` is "M", and a quarter if it is "Q". An empty
    cell leaves the year as it is, and one that `suffix_of` cannot read makes the date unreadable.
    """

    def suffix(cell: str) -> str:
        cell = cell.removesuffix(".0")
        found = suffix_of(letter + cell if cell.isdecimal() else cell)
        return f"-?{cell}" if found is None and cell else found or ""

    return years + map_distinct(parts, suffix)


def parse_year_end(text: str) -> tuple[int, int | None] | None:
    """The calendar year and month in which a financial year ends; None if `text` names none.

    It may be a year ('2018', 'FY18'), whose month is None; a split year ('2017/18'), whose month
    is 0, meaning unknown but not December; or the year's last month or day.
    """
    split_year = _last_year(text)
    if split_year:
        return split_year, 0
    named = _NAMED_YEAR.fullmatch(text)
    if named:
        return _full_year(named[2]), None
    readings = _parse(text)
    days = [day for day in (readings.day_first, readings.month_first) if day]
    if not days or readings.months > 1 or text.isdecimal():
        return None
    # A year ends late in its month, which settles the order of day and month.
    last = max(days, key=lambda day: day.day)
    return last.year, last.month


def is_fiscal_year_column(years: RawColumn) -> bool:
    """Whether its heading says so. Such a year's months need not be the calendar's."""
    return re.search(r"fiscal|financial|geschae?fts", words(years.name)) is not None


def whole_date(table: RawTable, year: RawColumn) -> RawColumn:
    """The column with the table's months, quarters or days joined on, if it holds years.

    Otherwise the column itself is returned.
    """
    is_year = matches(year.text, r"[12][0-9]{3}")
    if not is_year.any() or is_fiscal_year_column(year):
        return year
    month = _sibling(table, year, "month")
    quarter = _sibling(table, year, "quarter")
    period = _sibling(table, year, "period")
    day = _sibling(table, year, "day")
    if period and all(re.fullmatch(r"[MQT]\d\d?", cell) for cell in period.sample):
        quarter = quarter or period  # As statistical offices write them: M01 or Q1.
    finer = month or quarter
    if finer is None:
        return year
    dates = join_periods(year.text, finer.text.mask(finer.blank, ""), "M" if month else "Q")
    parts = [year, finer]
    if month and day:
        dates += ("-" + day.text).mask(day.blank, "")
        parts.append(day)
    table.used += parts
    table.log.record("Date", f"put together from {', '.join(quote(part.name) for part in parts)}")
    return RawColumn(year.name, year.text.mask(is_year, dates))


def _sibling(table: RawTable, year: RawColumn, part: str) -> RawColumn | None:
    """'Booking month' goes with 'Booking year', but not with 'Year of occurrence'."""
    stem = _stem(year.name, "year")
    for column in table.columns:
        if stem is not None and _stem(column.name, part) == stem:
            suffixes = join_periods("", pd.Series(column.sample, dtype="str"))
            return column if matches(suffixes, r"-Q?\d+").any() else None
    return None


def _stem(heading: str, part: str) -> str | None:
    stem, count = re.subn(rf"(?:{_DATE_PART_HEADINGS[part]})\b", "*", words(heading))
    return stem if count else None
