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
from oprisk_lib.reading.table import RawColumn
from oprisk_lib.reading.text import caseless, quote, words

# Headings of two columns of currencies, where a value is the price of the first in the second.
_SDMX_SIDES = (("base cur", "quote cur"), ("currency denom", "currency"))
_SIDES = (r"\b(from|source|von|de|origen|base)\b", r"\b(to|target|nach|a|vers|destino|quote)\b")
_POWER = r"unit mult|expo[ns]|\bpower|poten[zc]|puissance"
_SCALE = r"multipl|s[ck]ala|scale|echelle|fa[ck]tor"
_LOT = rf"{_SCALE}|\b(amount|quantity|qty|betrag|menge|anzahl|cantidad|importe|montant|lot)\b"
_MULTIPLES = {"units": 1, "tens": 10, "hundreds": 100, "thousands": 1000}


@dataclass(frozen=True, eq=False)
class RateSeries:
    """The `rows` of a `column` that hold one exchange rate, and the `pair` that it is for.

    Of several series for one currency, that with the lowest `rank` is used: 0 if the study
    describes it, 1 if it names its column, 2 for a plain label and 3 for any other.
    """

    label: str
    column: RawColumn
    rows: np.ndarray
    pair: Pair
    rank: int = 2


def find_series(
    observations: SeriesTable, settings: Rates, known: Collection[str]
) -> tuple[list[RateSeries], str]:
    """Every series, and the base of those that name one currency, if the file shows it.

    The last of the `known` currencies is the reporting one.
    """
    stated = {caseless(label): meaning for label, meaning in settings.series.items()}
    keys = _label_columns(observations, known, stated)
    if keys:
        found, base = _series_in_rows(observations, settings, keys, known)
    else:
        found = _series_in_columns(observations, known)
        base = next(map(_only_currency, observations.roles.candidates(holds_currencies)), "")
    for label in settings.series:
        if not any(caseless(series.label) == caseless(label) for series in found):
            raise InputError(
                f"{observations.table.name} has no series {quote(label)}, which "
                f"{observations.key}.series names. It has "
                f"{listing((quote(series.label) for series in found), 40)}."
            )
    for place, one in enumerate(found):
        meaning = stated.get(caseless(one.label))
        if meaning:
            pair = read_pair(meaning, known)
            if not pair.codes or len(pair.codes) != 1 + pair.is_sure:
                raise InputError(
                    f"{observations.key}.series gives {quote(meaning)} for {quote(one.label)}. "
                    "Write a currency, as USD, or what a value is, as 'USD per EUR' or 'EUR per "
                    "100 JPY'."
                )
            found[place] = replace(one, pair=pair, rank=0)
    # A currency that has a series is not the base.
    bases = {*map(base_in, observations.table.titles)} - {
        "",
        *(series.pair.codes[0] for series in found if len(series.pair.codes) == 1),
    }
    if any(series.pair.codes == (base,) for series in found) and not keys:
        base = ""
    return found, base or (bases.pop() if len(bases) == 1 else "")


def _label_columns(
    observations: SeriesTable, known: Collection[str], stated: Collection[str]
) -> list[RawColumn]:
    """The one or two columns that tell which currency a row is for. None in a wide table."""
    roles = observations.roles
    reporting = [*known][-1]

    def holds_codes(column: RawColumn) -> bool:
        return holds_currencies(column) or are_currencies(column.sample, "iso")

    def is_label(column: RawColumn) -> bool:
        cells = [cell for cell in dict.fromkeys(column.sample) if not re.match(r"[\d.,]+$", cell)]
        return 2 * sum(bool(read_pair(cell, known).codes) for cell in cells) > len(cells)

    def is_named(column: RawColumn) -> bool:
        is_coded = all(len(cell) == 3 and cell.isdecimal() for cell in column.sample)
        return column.mentions("currency") and (is_coded or not holds_values(column))

    coded = roles.candidates(holds_codes)
    by_words = {words(column.name): column for column in observations.table.columns}
    for names in _SDMX_SIDES:
        if {*names} <= by_words.keys():
            return [by_words[name] for name in names]
    if "currency" not in roles.assigned and any(
        _is_local(one) for one in observations.table.columns
    ):
        countries = roles.candidates(lambda column: any(map(country_currency, column.sample)))
        return countries[:1]
    first = roles.assigned.get("currency")
    is_varied = any(len({*column.sample}) > 1 for column in (*coded, *roles.candidates(is_named)))
    if first is None and not is_varied and _is_wide(observations, known):
        return []
    coded.sort(key=lambda column: _only_currency(column) == reporting)
    if first is None and coded and (len(coded) > 1 or _only_currency(coded[0]) != reporting):
        first = coded[0]
    if first is None:
        found = roles.candidates(
            lambda one: one not in coded and is_named(one) and is_label(one),
            lambda one: one not in coded and is_label(one),
            lambda column: any(caseless(cell) in stated for cell in column.text.unique()),
            is_named,
        )
        if not found:
            return []
        first = max(found, key=lambda column: min(len({*column.sample}), 2))
    roles.assigned["currency"] = first
    # A column of names or numbers may say the same again.
    others = [
        column for column in coded if column is not first and not column.text.equals(first.text)
    ]
    return [first, *others[:1]]


def _is_wide(observations: SeriesTable, known: Collection[str]) -> bool:
    """Whether a foreign currency of the losses heads a column."""
    headed = (
        read_pair(column.name, known) for column in observations.roles.candidates(holds_values)
    )
    return any({*pair.codes} & {*[*known][:-1]} for pair in headed)


def _is_local(column: RawColumn) -> bool:
    """The World Bank's rates go by country, in local currency units."""
    return any("lcu per us" in words(cell) for cell in {*column.sample})


def _only_currency(column: RawColumn) -> str:
    codes = {listed_currency(cell) for cell in column.sample}
    return codes.pop() if len(codes) == 1 else ""


def _series_in_rows(
    observations: SeriesTable, settings: Rates, keys: Sequence[RawColumn], known: Collection[str]
) -> tuple[list[RateSeries], str]:
    """The series and their base, in a table with a row for each currency and date."""
    units = units_column(observations)
    column = observations.value_column(
        "rate",
        lambda column: (
            column.mentions("rate") and column is not units and not is_change(column.name)
        ),
        lambda column: column is not units and column not in keys and not is_change(column.name),
    )
    heading = read_pair(column.caption, known)
    base = heading.codes[0] if len(heading.codes) == 1 else ""
    is_sure = tuple(words(column.name) for column in keys) in _SDMX_SIDES
    if len(keys) == 2 and not is_sure:
        keys = sorted(keys, key=lambda column: not re.search(_SIDES[0], words(column.name)))
        is_sure = all(
            re.search(word, words(column.name)) for word, column in zip(_SIDES, keys, strict=True)
        )
        fixed = [column for column in keys if _only_currency(column)]
        # With one base throughout, the study's quote says which way the rates go.
        if fixed and (settings.quote or not is_sure):
            base_column = max(fixed, key=lambda one: _only_currency(one) == [*known][-1])
            base = _only_currency(base_column)
            is_sure = False
            keys = [column for column in keys if column is not base_column]
    is_local = any(map(_is_local, observations.table.columns))

    found = []
    cells = pd.DataFrame({place: column.text for place, column in enumerate(keys)})
    for label, rows in _groups(cells):
        pairs = [read_pair(cell, known) for cell in label]
        if is_local:
            code = country_currency(label[0])
            pair = Pair(("USD", code), is_sure=True) if code else Pair()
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


def _series_in_columns(observations: SeriesTable, known: Collection[str]) -> list[RateSeries]:
    """The series in a table with a column for each currency."""
    named = observations.roles.assigned.get("rate")
    rows = np.ones(len(observations.table), bool)
    # The short columns of a currency that has come or gone may be mostly empty.
    columns = observations.roles.candidates(
        lambda column: holds_values(column) or listed_currency(column.name) in known
    )
    columns = [*filter(None, [named]), *columns]
    found = []
    for column in columns:
        pairs = [read_pair(text, known) for text in (column.name, column.caption)]
        if len(columns) == 1:
            pairs += [read_pair(title, known) for title in observations.table.titles]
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
        rank = 2 if is_plain else 3
        found.append(RateSeries(column.name, column, rows, pair, 1 if column is named else rank))
    return found


def units_column(observations: SeriesTable) -> RawColumn | None:
    """The column that says how many units a rate is for, such as 100 for the yen; or None."""

    def counts_lots(column: RawColumn) -> bool:
        lots = {*map(_lot_in, column.text[~column.blank].unique()[:50])}
        is_named = re.search(_LOT, words(column.name)) or column.mentions("units")
        is_other = column.mentions("rate", "period", "currency", "some id")
        is_telling = 1 in lots and max(lots) >= 100 and not is_other
        return 0 not in lots and bool(is_named or is_telling)

    found = observations.roles.candidates(
        lambda column: column.mentions("units") and holds_values(column), _holds_powers, counts_lots
    )
    return found[0] if found else None


def _lot_in(cell: str) -> int:
    """100 for '100', 'per 100' or 'Hundreds'; 0 if it is no power of ten."""
    found = re.fullmatch(r"\D{0,8}(1(?:[,. ]?000|0)*)(?:[.,]0+)?\D{0,8}", cell)
    return int(re.sub(r"\D", "", found[1])) if found else _MULTIPLES.get(cell.lower(), 0)


def _holds_powers(column: RawColumn) -> bool:
    cells = {cell.removesuffix(".0") for cell in column.text[~column.blank].unique()[:20]}
    # No rate is for 0 units.
    is_named = re.search(_POWER, words(column.name)) or (
        "0" in cells and re.search(_SCALE, words(column.name))
    )
    return bool(is_named) and cells <= {*"0123456"}


def read_units(column: RawColumn, values: np.ndarray) -> np.ndarray:
    """How many units each row's rate is for, given the column's cells as numbers."""
    if _holds_powers(column):
        values = 10**values
    elif not holds_values(column):
        values = column.text.map(_lot_in).replace(0, 1).to_numpy(float)
    return np.nan_to_num(values, nan=1)
