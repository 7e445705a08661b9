"""The series in a table of exchange rates: where each lies, and what the file says it is."""

import re
from collections.abc import Collection, Sequence
from dataclasses import dataclass, replace

import numpy as np
import pandas as pd

from oprisk_lib.data.columns import holds_currencies
from oprisk_lib.data.series import SeriesTable, is_change
from oprisk_lib.data.settings import Rates
from oprisk_lib.errors import InputError
from oprisk_lib.formats import listing
from oprisk_lib.reading.currencies import (
    Pair,
    are_currencies,
    base_in,
    country_currency,
    listed_currency,
    read_pair,
)
from oprisk_lib.reading.series import holds_values
from oprisk_lib.reading.table import Column
from oprisk_lib.reading.text import caseless, quote, says, words

# Headings of two columns of currencies, where a value is the price of the first in the second.
_SDMX_SIDES = (("base cur", "quote cur"), ("currency denom", "currency"))
_SIDES = (r"\b(from|source|von|de|origen|base)\b", r"\b(to|target|nach|a|vers|destino|quote)\b")
_POWER = r"unit mult|expo[ns]|\bpower|poten[zc]|puissance"
_SCALE = r"multipl|s[ck]ala|scale|echelle|fa[ck]tor"
_LOT = rf"{_SCALE}|\b(amount|quantity|qty|betrag|menge|anzahl|cantidad|importe|montant|lot)\b"
_MULTIPLES = {"units": 1, "tens": 10, "hundreds": 100, "thousands": 1000}


@dataclass(frozen=True, eq=False)
class RateSeries:
    """Of several for one currency, that of the lowest `rank` is used."""

    label: str
    column: Column
    rows: np.ndarray
    pair: Pair
    rank: int = 2


def find_series(
    side: SeriesTable, settings: Rates, known: Collection[str]
) -> tuple[list[RateSeries], str]:
    """Every series, and the base of those that name one currency, if the file shows it.

    The last of the `known` currencies is the reporting one.
    """
    stated = {caseless(label): meaning for label, meaning in settings.series.items()}
    if keys := _label_columns(side, known, stated):
        found, base = _down(side, settings, keys, known)
    else:
        found = _across(side, known)
        base = next(map(_only_currency, side.casting.candidates(holds_currencies)), "")
    for label in settings.series:
        if not any(caseless(one.label) == caseless(label) for one in found):
            raise InputError(
                f"{side.table.name} has no series {quote(label)}, which {side.key}.series names. "
                f"It has {listing((quote(one.label) for one in found), 40)}."
            )
    for place, one in enumerate(found):
        if meaning := stated.get(caseless(one.label)):
            pair = read_pair(meaning, known)
            if not pair.codes or len(pair.codes) != 1 + pair.is_sure:
                raise InputError(
                    f"{side.key}.series gives {quote(meaning)} for {quote(one.label)}. Write a "
                    "currency, as USD, or what a value is, as 'USD per EUR' or 'EUR per 100 JPY'."
                )
            found[place] = replace(one, pair=pair, rank=0)
    # A base has no series of its own.
    bases = {*map(base_in, side.table.titles)} - {
        "",
        *(one.pair.codes[0] for one in found if len(one.pair.codes) == 1),
    }
    if any(one.pair.codes == (base,) for one in found) and not keys:
        base = ""
    return found, base or (bases.pop() if len(bases) == 1 else "")


def _label_columns(
    side: SeriesTable, known: Collection[str], stated: Collection[str]
) -> list[Column]:
    """The one or two columns that tell which currency a row is for. None in a wide table."""
    casting, reporting = side.casting, [*known][-1]

    def holds_codes(column: Column) -> bool:
        return holds_currencies(column) or are_currencies(column.sample, "iso")

    def is_label(column: Column) -> bool:
        cells = [cell for cell in dict.fromkeys(column.sample) if not re.match(r"[\d.,]+$", cell)]
        return 2 * sum(bool(read_pair(cell, known).codes) for cell in cells) > len(cells)

    def is_named(column: Column) -> bool:
        is_coded = all(len(cell) == 3 and cell.isdecimal() for cell in column.sample)
        return says(column.name, "currency") and (is_coded or not holds_values(column))

    coded = casting.candidates(holds_codes)
    by_words = {words(column.name): column for column in side.table.columns}
    for names in _SDMX_SIDES:
        if {*names} <= by_words.keys():
            return [by_words[name] for name in names]
    if "currency" not in casting.cast and any(_is_local(one) for one in side.table.columns):
        countries = casting.candidates(lambda one: any(map(country_currency, one.sample)))
        return countries[:1]
    first = casting.cast.get("currency")
    is_varied = any(len({*one.sample}) > 1 for one in (*coded, *casting.candidates(is_named)))
    if first is None and not is_varied and _is_wide(side, known):
        return []
    coded.sort(key=lambda column: _only_currency(column) == reporting)
    if first is None and coded and (len(coded) > 1 or _only_currency(coded[0]) != reporting):
        first = coded[0]
    if first is None:
        found = casting.candidates(
            lambda one: one not in coded and is_named(one) and is_label(one),
            lambda one: one not in coded and is_label(one),
            lambda one: any(caseless(cell) in stated for cell in one.text.unique()),
            is_named,
        )
        if not found:
            return []
        first = max(found, key=lambda one: min(len({*one.sample}), 2))
    casting.cast["currency"] = first
    # A column of names or numbers may say the same again.
    others = [one for one in coded if one is not first and not one.text.equals(first.text)]
    return [first, *others[:1]]


def _is_wide(side: SeriesTable, known: Collection[str]) -> bool:
    """Whether a foreign currency of the losses heads a column."""
    headed = (read_pair(one.name, known) for one in side.casting.candidates(holds_values))
    return any({*pair.codes} & {*[*known][:-1]} for pair in headed)


def _is_local(column: Column) -> bool:
    """The World Bank's rates go by country, in local currency units."""
    return any("lcu per us" in words(cell) for cell in {*column.sample})


def _only_currency(column: Column) -> str:
    codes = {listed_currency(cell) for cell in column.sample}
    return codes.pop() if len(codes) == 1 else ""


def _down(
    side: SeriesTable, settings: Rates, keys: Sequence[Column], known: Collection[str]
) -> tuple[list[RateSeries], str]:
    """A row for each currency and date."""
    units = units_column(side)
    column = side.value_column(
        "rate",
        lambda one: says(one.name, "rate") and one is not units and not is_change(one.name),
        lambda one: one is not units and one not in keys and not is_change(one.name),
    )
    heading = read_pair(column.caption, known)
    base = heading.codes[0] if len(heading.codes) == 1 else ""
    is_sure = tuple(words(one.name) for one in keys) in _SDMX_SIDES
    if len(keys) == 2 and not is_sure:
        keys = sorted(keys, key=lambda one: not re.search(_SIDES[0], words(one.name)))
        is_sure = all(
            re.search(word, words(one.name)) for word, one in zip(_SIDES, keys, strict=True)
        )
        fixed = [one for one in keys if _only_currency(one)]
        # With one base throughout, the study's quote says which way the rates go.
        if fixed and (settings.quote or not is_sure):
            base_column = max(fixed, key=lambda one: _only_currency(one) == [*known][-1])
            base, is_sure = _only_currency(base_column), False
            keys = [one for one in keys if one is not base_column]
    is_local = any(map(_is_local, side.table.columns))

    found = []
    cells = pd.DataFrame({place: one.text for place, one in enumerate(keys)})
    for label, rows in _groups(cells):
        pairs = [read_pair(cell, known) for cell in label]
        if is_local and (code := country_currency(label[0])):
            pair = Pair(("USD", code), True)
        elif is_local:
            pair = Pair()
        elif len(pairs) == 2:
            codes = tuple(code for one in pairs for code in one.codes[:1])
            pair = Pair(codes, is_sure and len(codes) == 2, pairs[0].lots | pairs[1].lots)
        else:
            pair = pairs[0]
        if not pair.lots and pair.per == 1 and not units:
            pair = replace(pair, per=heading.per * max(heading.lots.values(), default=1))
        found.append(RateSeries("/".join(label), column, rows, pair))
    return found, base


def _groups(cells: pd.DataFrame) -> list[tuple[tuple[str, ...], np.ndarray]]:
    numbers = cells.groupby([*cells], sort=False).ngroup().to_numpy()
    labels = cells.drop_duplicates().itertuples(index=False, name=None)
    return [(label, numbers == number) for number, label in enumerate(labels)]


def _across(side: SeriesTable, known: Collection[str]) -> list[RateSeries]:
    """A column for each currency."""
    named, rows = side.casting.cast.get("rate"), np.ones(len(side.table), bool)
    # The short columns of a currency that has come or gone may be mostly empty.
    columns = side.casting.candidates(
        lambda one: holds_values(one) or listed_currency(one.name) in known
    )
    columns = [*filter(None, [named]), *columns]
    found = []
    for column in columns:
        pairs = [read_pair(text, known) for text in (column.name, column.caption)]
        if len(columns) == 1:
            pairs += [read_pair(title, known) for title in side.table.titles]
            pairs[2:] = [pair for pair in pairs[2:] if len(pair.codes) == 2]
        pair = max(
            pairs,
            key=lambda one: (
                len(one.codes) in (1, 2),
                one.is_sure,
                len(one.codes),
                bool(one.lots) or one.per > 1,
            ),
        )
        if is_change(column.name):
            pair = Pair()
        is_plain = {*words(column.name).upper().split()} <= {*pair.codes, "RATE"}
        is_plain = is_plain or listed_currency(column.name) in known
        found.append(
            RateSeries(column.name, column, rows, pair, 1 if column is named else 3 - is_plain)
        )
    return found


def units_column(side: SeriesTable) -> Column | None:
    """The yen is often quoted by the hundred. A column of nothing but 1, 10 or 100 says so."""

    def counts_lots(column: Column) -> bool:
        lots = {*map(_lot_in, column.text[~column.blank].unique()[:50])}
        is_named = re.search(_LOT, words(column.name)) or says(column.name, "units")
        is_other = says(column.name, "rate", "period", "currency", "some id")
        is_telling = 1 in lots and max(lots) >= 100 and not is_other
        return 0 not in lots and bool(is_named or is_telling)

    found = side.casting.candidates(
        lambda one: says(one.name, "units") and holds_values(one), _holds_powers, counts_lots
    )
    return found[0] if found else None


def _lot_in(cell: str) -> int:
    """100 for '100', 'per 100' or 'Hundreds'; 0 if it is no power of ten."""
    found = re.fullmatch(r"\D{0,8}(1(?:[,. ]?000|0)*)(?:[.,]0+)?\D{0,8}", cell)
    return int(re.sub(r"\D", "", found[1])) if found else _MULTIPLES.get(cell.lower(), 0)


def _holds_powers(column: Column) -> bool:
    cells = {cell.removesuffix(".0") for cell in column.text[~column.blank].unique()[:20]}
    # No rate is for 0 units.
    is_named = re.search(_POWER, words(column.name)) or (
        "0" in cells and re.search(_SCALE, words(column.name))
    )
    return bool(is_named) and cells <= {*"0123456"}


def read_units(column: Column, values: np.ndarray) -> np.ndarray:
    """How many units each row's rate is for, given the column's cells as numbers."""
    if _holds_powers(column):
        values = 10**values
    elif not holds_values(column):
        values = column.text.map(_lot_in).replace(0, 1).to_numpy(float)
    return np.nan_to_num(values, nan=1)
