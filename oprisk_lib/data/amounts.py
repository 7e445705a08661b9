"""A table's columns of money as numbers, with what their cells, formats and neighbours add."""

import re
from dataclasses import replace

import numpy as np
import pandas as pd

from oprisk_lib.data.columns import MONEY_ROLES, Casting, is_share, names_scale
from oprisk_lib.findings import Finding
from oprisk_lib.formats import listing
from oprisk_lib.reading.bad_rows import Problems
from oprisk_lib.reading.headings import says
from oprisk_lib.reading.numbers import Numbers, read_numbers
from oprisk_lib.reading.scales import (
    currency_in,
    currency_shown,
    factor_of,
    scales_in,
    scales_in_title,
    titled_currency,
)
from oprisk_lib.reading.table import Column, respell
from oprisk_lib.reading.text import quote, words

_LOSS_ROLES = ("amount", "gross")


def read_amounts(casting: Casting, counts: np.ndarray, problems: Problems) -> dict[str, Numbers]:
    """Each role's numbers in money. Only the rows in `counts` show the table's conventions."""
    table, cast = casting.table, casting.cast
    roles = [role for role in (*MONEY_ROLES, "size") if role in cast]
    bare = [
        cast[role] if role in (*_LOSS_ROLES, "size") else _without_percent(cast[role])
        for role in roles
    ]
    read = read_numbers(table, bare, counts, suffixes=True)
    numbers = {role: replace(one, column=cast[role]) for role, one in zip(roles, read, strict=True)}
    money = [role for role in roles if role != "size"]
    shares = {role: _shares(numbers[role], counts) for role in money if role not in _LOSS_ROLES}
    for role in money:
        column, values, is_scaled = cast[role], numbers[role].values, numbers[role].is_scaled
        if column.copied is not None:  # An amount merged over several rows is there once.
            values[column.copied] = 0
        factors = _row_factors(casting, column, ~np.isnan(values) & (values != 0), problems)
        values *= np.where(shares.get(role, False), 1, factors)
        if is_scaled.any():
            table.reread("thousands and millions written after an amount")
            problems.add(
                is_scaled & (bool(_scales(column)) | (factors != 1)), column, "scaled twice"
            )
    loss = (numbers.get("gross") or numbers["amount"]).values
    for role, is_part in shares.items():
        if is_part.any():
            numbers[role].values[is_part] *= loss[is_part]
            table.reread(f"{quote(cast[role].name)} as a share of the loss")
    _check_scales(casting, [cast[role] for role in money])
    return numbers


def _without_percent(column: Column) -> Column:
    return replace(column, text=column.text.str.removesuffix("%").str.rstrip())


def _shares(numbers: Numbers, counts: np.ndarray) -> np.ndarray:
    """Which values are shares. These are turned into fractions."""
    column, values = numbers.column, numbers.values
    written = column.text.str.endswith("%").to_numpy()
    shown = written & False if column.shown is None else (column.shown == "%").to_numpy()
    headed = is_share(column.name) & ~written & ~shown & ~np.isnan(values)
    largest = abs(values[headed & counts]).max(initial=0)
    headed &= largest <= 100  # Else it is money, as in 'Recovery at closing rate'.
    values[written | (headed & (largest > 1))] /= 100
    return written | shown | headed


def _scales(column: Column) -> set[str]:
    return scales_in(column.caption) - {"units"}


def _row_factors(
    casting: Casting, column: Column, has_amount: np.ndarray, problems: Problems
) -> np.ndarray | float:
    """What each amount is to be multiplied by, where rows differ in their scale."""
    table, stated = casting.table, casting.cast.get("scale")
    own = casting.candidates(lambda one: one is _beside(casting, column) and holds_scales(one))
    if scale := next(iter(own), stated):
        cells = scale.text.mask(scale.blank | scale.dash, "")
        factors = cells.map(_factors(cells.unique().tolist())).to_numpy(float)
        problems.add(np.isnan(factors) & has_amount, scale, "not a scale such as k, m or 1000")
        table.used.append(scale)
        table.reread(f"the scale of each row, in {quote(scale.name)}")
        return np.nan_to_num(factors, nan=1)
    if column.shown is None:
        return 1.0
    by_format = {unit: factor_of(unit) or 1.0 for unit in column.shown[has_amount].unique()}
    if len(set(by_format.values())) < 2:
        return 1.0
    table.reread("thousands and millions in the formats of cells")
    return column.shown.map(by_format).fillna(1).to_numpy(float)


def _beside(casting: Casting, column: Column) -> Column | None:
    """'Recovery exp' goes with 'Recovery', where 'Loss exp' is the scale of the table."""
    if "scale" not in casting.cast or column is casting.loss_column():
        return None
    stem = words(column.name)
    others = (one for one in casting.table.columns if one is not column)
    return next((one for one in others if words(one.name).startswith(stem)), None)


def _factors(cells: list[str]) -> dict[str, float]:
    """Words, factors such as 1000, or powers of ten if no number is over 12."""
    whole = (re.fullmatch(r"(\d{1,13}|1(?:[,.' ]000){1,4})(\.0)?", cell) for cell in cells)
    found = (one for one in whole if one and not factor_of(one[0]))
    numbers = {one[0]: int(re.sub(r"\D", "", one[1])) for one in found}
    are_powers = max(numbers.values(), default=0) <= 12 and not {*numbers.values()} <= {1, 10}
    factors = {cell: factor_of(cell) or np.nan for cell in cells} | {"": 1.0}
    for cell, number in numbers.items():
        is_factor = str(number).rstrip("0") == "1" and number <= 1e12
        factors[cell] = 10.0**number if are_powers else number if is_factor else np.nan
    return factors


def holds_scales(column: Column) -> bool:
    return any(map(factor_of, column.sample))


def _check_scales(casting: Casting, columns: list[Column]) -> None:
    """A scale for the whole table is reported and not applied. Two scales cannot both hold."""
    table, loss = casting.table, casting.loss_column()
    places = {f"Column {quote(loss.name)}": _scales(loss)}
    places |= {f"The text {quote(title)}": scales_in_title(title) for title in table.titles}
    for column in casting.candidates(names_scale):
        if column.text[~column.blank].nunique() == 1 and holds_scales(column):
            places[f"Column {quote(column.name)}"] = scales_in(column.sample[0])
    places = {place: scales for place, scales in places.items() if scales - {"units"}}
    vague = [f"The text {quote(one)}" for one in table.titles if says(one, "other multiple")]
    vague += [f"Column {quote(loss.name)}"] * says(loss.name, "multiple", "other multiple")
    if places or vague:
        message = (
            f"{[*places, *vague][0]} of {table.name} speaks of "
            "thousands or millions. The amounts were read as written, so the threshold and every "
            "result are in that unit."
        )
        table.findings.append(Finding.of("amounts-in-multiples", message))
    # 'Recovery (EUR)' states its unit, and a bare 'Recovery' follows the loss.
    with_unit = [one for one in columns if _scales(one) or currency_in(one.caption)]
    if len({frozenset(_scales(one)) for one in with_unit}) > 1:
        names = listing(quote(one.caption) for one in with_unit)
        message = f"The amounts of {table.name} seem to differ in scale: {names}."
        table.findings.append(Finding.of("mixed-scales", message))


def shown_currencies(casting: Casting) -> pd.Series | str:
    """The currency that each loss's format shows, or else the one that a title states."""
    shown, titled = casting.loss_column().shown, titled_currency(casting.table.titles)
    return titled if shown is None else respell(shown, lambda unit: currency_shown(unit) or titled)
