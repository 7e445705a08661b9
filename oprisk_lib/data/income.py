"""The table of income figures, on which the regulatory formulas rest."""

import json
import math
import re
from collections import defaultdict
from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import Annotated, Literal

import numpy as np
import pandas as pd
from pydantic import Field, field_validator

from oprisk_lib.data.income_table import (
    GROSS_INCOME,
    IGNORE,
    ITEMS,
    Entry,
    IncomeTable,
    Meaning,
    is_line,
    meaning,
    plain_label,
    read_income_table,
    year_headings,
    year_of,
)
from oprisk_lib.data.taxonomy import BUSINESS_LINES, UNASSIGNED
from oprisk_lib.errors import InputError
from oprisk_lib.findings import Finding
from oprisk_lib.formats import in_full, listing
from oprisk_lib.reading.dialect import Dialect, TableFile, Text
from oprisk_lib.reading.files import read_table
from oprisk_lib.reading.layout import TOTAL_WORD
from oprisk_lib.reading.numbers import SCALES, scales_in_title
from oprisk_lib.reading.records import check_stated_unit, require_currency
from oprisk_lib.reading.table import OpenQuestionError, RawTable, Source
from oprisk_lib.reading.text import quote, tidy
from oprisk_lib.schema import Whole, suggest

INCOME_YEARS = 3

_EXPENSES = [name for name in ITEMS if name.endswith("_expense")]
_INCOMES = [name for name in ITEMS if name.endswith(("_income", "_assets"))]
_NO_LABEL = "(no label)"
_CHOICES = (GROSS_INCOME, *ITEMS, *BUSINESS_LINES, UNASSIGNED, IGNORE)

Grouped = dict[str, list[Entry]]


class RegulatorySettings(Dialect):
    """The `regulatory:` section: the income table, and the choices in Basel's formulas."""

    file: TableFile
    scale: Literal["units", "thousands", "millions", "billions"] | None = None
    labels: dict[Text, Text] = Field(default={})
    last_year: Whole | None = None
    year_end: int | None = Field(default=None, ge=1, le=12)
    euro_rate: float | None = Field(default=None, gt=0)
    loss_threshold: Literal[20_000, 100_000] = 20_000
    loss_multiplier: bool = True
    exclusions: dict[Text, Annotated[str, Field(pattern="\\S")]] = Field(default={})

    @field_validator("labels")
    @classmethod
    def _known_meanings(cls, labels: dict[str, str]) -> dict[str, str]:
        meanings = {}
        for label, target in labels.items():
            name = IGNORE if target == IGNORE else meaning(target)
            if name is None:
                raise ValueError(f"{quote(target)} is no item or line. {suggest(target, _CHOICES)}")
            meanings[label] = name
        return meanings


@dataclass(frozen=True, eq=False)
class Income:
    """Three financial years, as columns, in units of money. What the table lacks is NaN.

    `lines` has a row for each business line given, and `items` one for each key of `ITEMS`, with
    expenses positive. `euro_rate` is the currency for one euro, if that is known.
    """

    gross: pd.Series = field(repr=False)
    lines: pd.DataFrame = field(repr=False)
    items: pd.DataFrame = field(repr=False)
    year_end: int
    euro_rate: float | None
    reading: list[tuple[str, str]]
    findings: list[Finding]

    @property
    def years(self) -> list[int]:
        """The three years, each named for the calendar year in which it ends."""
        return self.gross.index.tolist()

    @property
    def by_line(self) -> dict[str, list[float]]:
        """Each business line's gross income in the three years."""
        return {str(line): figures.tolist() for line, figures in self.lines.iterrows()}

    @property
    def missing(self) -> dict[str, str]:
        """What the table lacks, for each of the three measures that it does not allow."""
        gaps = {
            "basic_indicator": _gaps(self.gross.to_frame("Gross income").T),
            "standardised": _gaps(self.lines)
            if len(self.lines)
            else "gross income by business line",
            "business_indicator": _gaps(self.items.rename(index=ITEMS)),
        }
        return {name: text for name, text in gaps.items() if text}


def read_income(settings: RegulatorySettings, currency: str | None = None) -> Income:
    """Read and check the table. `currency` is that of the losses, which it must share."""
    mapped = {
        plain_label(label.replace(_NO_LABEL, "")): name for label, name in settings.labels.items()
    }

    def known(label: str) -> str | None:
        return mapped.get(plain_label(label)) or meaning(label)

    table = _read_table(settings, known)
    sheet = read_income_table(table, known)
    require_currency(table, sheet.currencies, currency)
    groups = _group(table, sheet.entries, mapped)
    ignored = dict.fromkeys(entry.label for entry in groups.pop(IGNORE, []))
    used = [entry for entries in groups.values() for entry in entries]
    years = _years(table, used, settings.last_year, sheet.unread)
    groups = {name: [e for e in entries if e.year in years] for name, entries in groups.items()}
    used = [entry for entry in used if entry.year in years]
    scale = _scale(table, sheet, used, settings.scale)
    sign = _expense_sign(table, groups)
    check_stated_unit(table, table.columns, scale, currency)

    figures = pd.DataFrame(
        [[_total(table, entries, year, mapped) for year in years] for entries in groups.values()],
        index=list(groups),
        columns=years,
    )
    order = [*BUSINESS_LINES, *(name for name in groups if is_line(name))]
    lines = figures.loc[[name for name in dict.fromkeys(order) if name in groups]]
    gross = _gross_income(table, figures.reindex([GROSS_INCOME]).iloc[0], lines)
    items = figures.reindex(list(ITEMS))
    items.loc[_EXPENSES] *= sign

    reading = [("File", table.name), *table.log.reading, ("Scale", scale)]
    if sign < 0:
        reading.append(("Expenses", "written as negative amounts"))
    unread = [*ignored, *sheet.unread]
    if unread:
        reading.append(("Not used", listing(map(quote, unread), 40)))
    reading += [
        (f"Read as {name}", quote(label))
        for label, name in settings.labels.items()
        if name != IGNORE
    ]
    income = Income(
        gross=gross * SCALES[scale],
        lines=lines * SCALES[scale],
        items=items * SCALES[scale],
        year_end=_year_end(table, used, settings.year_end),
        euro_rate=_euro_rate(settings.euro_rate, currency, sheet.currencies),
        reading=reading,
        findings=table.log.findings,
    )
    if len(income.missing) == 3:
        raise InputError(
            f"{table.name} allows no formula. Add {income.missing['basic_indicator']}; or, for "
            f"the business indicator, {income.missing['business_indicator']}. Write 0 for nil."
        )
    return income


def _read_table(settings: RegulatorySettings, known: Meaning) -> RawTable:
    def score(sheet: RawTable) -> int:
        texts = [text for column in sheet.columns for text in (column.name, *column.sample)]
        return int(any(map(known, texts)))

    source = Source(settings.file, "regulatory", settings)
    named = ["item", *_CHOICES, *ITEMS.values()]
    table = read_table(source, [*named, *year_headings()], score)
    # Where years run down, a row with a bad figure can pass for a header that names one year.
    if [year_of(column.name) is not None for column in table.columns[:2]] == [True, False]:
        return read_table(source, named, score)
    return table


def _gaps(figures: pd.DataFrame) -> str:
    gaps = []
    for name, row in figures.iterrows():
        years = row.index[row.isna()]
        when = f" for {listing(map(str, years))}" if len(years) < len(row) else ""
        if len(years):
            gaps.append(f"{str(name).lower()}{when}")
    return listing(gaps, len(ITEMS))


def _group(table: RawTable, entries: Sequence[Entry], mapped: dict[str, str]) -> Grouped:
    """The entries by what they mean. A label that is not understood may be a business line."""
    groups: Grouped = defaultdict(list)
    unknown: dict[str, Entry] = {}
    filled = {entry.label for entry in entries if not math.isnan(entry.value)}
    previous = None
    for entry in entries:
        name = mapped.get(plain_label(entry.label)) or meaning(entry.label)
        if not name and re.fullmatch(TOTAL_WORD, plain_label(entry.label)):
            name = GROSS_INCOME if is_line(previous) or previous == GROSS_INCOME else None
        previous = name
        if name and (entry.label in filled or is_line(name) or plain_label(entry.label) in mapped):
            groups[name].append(entry)
        elif not math.isnan(entry.value):
            unknown.setdefault(entry.label, entry)
    blank = [entry.place for label, entry in unknown.items() if not tidy(label)]
    if blank:
        raise InputError(
            f"{table.name} has figures with no label ({blank[0]}). Write their item or business "
            "line beside them, or delete them. To pass over all such figures, give "
            f"regulatory.labels the entry {{{_NO_LABEL}: ignore}}."
        )
    if unknown:
        places = (f"{quote(label)} ({entry.place})" for label, entry in unknown.items())
        first = next(iter(unknown))
        key = json.dumps(first, ensure_ascii=False) if "'" in first else f"'{first}'"
        raise InputError(
            f"{table.name} has figures under a label that is no item or business line: "
            f"{listing(places, 20)}. Say what each is in regulatory.labels, as in "
            f"{{{key}: ignore}}. {suggest(plain_label(first).replace(' ', '_'), _CHOICES)}"
        )
    unused = mapped.keys() - {plain_label(entry.label) for entry in entries}
    if unused:
        raise InputError(
            f"regulatory.labels names {listing(map(quote, sorted(unused)))}, under which "
            f"{table.name} has no figures. Correct or remove it."
        )
    return groups


def _years(
    table: RawTable, entries: Sequence[Entry], last_year: Whole | None, unread: list[str]
) -> list[int]:
    given = sorted({entry.year for entry in entries})
    last = last_year or max(given, default=0)
    years = list(range(last - INCOME_YEARS + 1, last + 1))
    if not set(years) <= set(given):
        found = f"figures for {listing(map(str, given), 12)}" if given else "no income figures"
        ending = f", ending in {last} (regulatory.last_year)" if given else ""
        passed = f" Not read as years: {listing(map(quote, unread))}." if unread else ""
        raise InputError(
            f"{table.name} has {found}. The formulas need three years in a row{ending}. Add "
            f"those that are missing.{passed}"
        )
    return years


def _year_end(table: RawTable, entries: Sequence[Entry], stated: int | None) -> int:
    months = {entry.month: entry for entry in entries if entry.month is not None}
    if stated is None and 0 in months:
        raise InputError(
            f"The years of {table.name} do not end in December ({months[0].place}). Set "
            "regulatory.year_end to the number of the month in which they do."
        )
    ends = {month for month in (*months, stated) if month}
    if len(ends) > 1:
        places = [f"month {month} at {entry.place}" for month, entry in months.items() if month]
        if stated:
            places.append(f"month {stated} in regulatory.year_end")
        raise InputError(
            f"The years of {table.name} end in different months: {listing(places)}. Give whole "
            "years that end alike, or set regulatory.last_year to leave out a part year."
        )
    return ends.pop() if ends else 12


def _scale(
    table: RawTable, sheet: IncomeTable, entries: Sequence[Entry], stated: str | None
) -> str:
    """A scale that is written beside some of the figures says nothing of the others."""
    written = sheet.scales.union(*(entry.scales for entry in entries))
    if len(written) > 1:
        raise InputError(f"{table.name} has amounts in {listing(sorted(written))}. Use one scale.")
    if stated and written - {stated}:
        raise InputError(
            f"regulatory.scale is {stated}, but {table.name} says {written.pop()}. Correct one."
        )
    if stated:
        return stated
    if sheet.scales or all(entry.scales for entry in entries):
        return written.pop()
    titled = set().union(*map(scales_in_title, table.titles))
    if len(titled | written) == len(titled) == 1:
        return titled.pop()
    raise OpenQuestionError(
        f"The titles and headings of {table.name} do not give one scale for all its amounts. Set "
        "regulatory.scale to units, thousands, millions or billions.",
        "regulatory.scale",
        list(SCALES),
    )


def _expense_sign(table: RawTable, groups: Grouped) -> int:
    """Expenses may all be negative, as in a statement of profit or loss. Incomes may not."""
    for entry in (entry for name in _INCOMES for entry in groups.get(name, [])):
        if entry.value < 0:
            raise InputError(
                f"{table.name}, {entry.place}: {quote(entry.label)} is negative. Give income and "
                "assets as positive amounts, before expenses."
            )
    expenses = [entry for name in _EXPENSES for entry in groups.get(name, [])]
    signs = {entry.value > 0: entry for entry in expenses if abs(entry.value) > 0}
    if len(signs) > 1:
        raise InputError(
            f"{table.name} has a positive expense at {signs[True].place} and a negative one at "
            f"{signs[False].place}. Write all expenses with one sign."
        )
    return -1 if False in signs else 1


def _total(table: RawTable, entries: Sequence[Entry], year: int, mapped: dict[str, str]) -> float:
    """Labels are added up only where the study has given them one meaning."""
    seen: dict[str, Entry] = {}
    for entry in (entry for entry in entries if entry.year == year):
        key = plain_label(entry.label) if plain_label(entry.label) in mapped else ""
        if key in seen:
            raise InputError(
                f"{table.name} gives {quote(entry.label)} twice for {year}: at {seen[key].place} "
                f"and at {entry.place}. Keep one, or list them in regulatory.labels to add them."
            )
        seen[key] = entry
    return sum(entry.value for entry in seen.values()) if seen else math.nan


def _gross_income(table: RawTable, stated: pd.Series, lines: pd.DataFrame) -> pd.Series:
    """The total as given, or the sum of the lines. Given both, they agree but for rounding."""
    if lines.empty:
        return stated
    summed = lines.sum(skipna=False)
    values = np.nan_to_num([*stated, *lines.to_numpy().ravel()])
    step = next((10.0**-d for d in range(4) if np.allclose(values, values.round(d), 0, 1e-9)), 0)
    slack = np.maximum(step * (len(lines) + 1) / 2, 1e-4 * lines.abs().sum())
    differs = (stated - summed).abs() > slack
    if differs.any():
        year = differs.idxmax()
        raise InputError(
            f"In {table.name}, the business lines add up to {in_full(summed[year])} for {year}, "
            f"but gross income is {in_full(stated[year])}. Correct them, or add a line "
            "'Unallocated'."
        )
    return stated.fillna(summed)


def _euro_rate(stated: float | None, currency: str | None, marked: set[str]) -> float | None:
    """A table in euros does not show that losses of no stated currency are in euros too."""
    if "EUR" in {currency, *marked} and stated not in (None, 1):
        raise InputError(
            f"regulatory.euro_rate is {stated:g}, but the amounts are in EUR. Set it to 1."
        )
    return 1.0 if currency == "EUR" else stated
