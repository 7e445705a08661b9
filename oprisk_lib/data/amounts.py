"""A table's columns of money as numbers, with their scales, shares and currencies shown."""

import re
from dataclasses import replace

import numpy as np
import pandas as pd

from oprisk_lib.data.checks import MIXED_SCALES
from oprisk_lib.data.columns import LOSS_ROLES, MONEY_ROLES, ColumnRoles, is_share, names_scale
from oprisk_lib.findings import FindingType
from oprisk_lib.formats import listing
from oprisk_lib.reading.numbers import (
    Numbers,
    currency_in,
    currency_shown,
    factor_of,
    read_numbers,
    scales_in,
    scales_in_title,
    titled_currency,
)
from oprisk_lib.reading.table import Problems, RawColumn, map_distinct
from oprisk_lib.reading.text import mentions, quote, words

AMOUNTS_IN_MULTIPLES = FindingType(
    "amounts-in-multiples",
    topic="reading",
    levels=["warning"],
    when=(
        "A heading, title or format speaks of thousands or millions. Amounts are read as written."
    ),
    advice="Check that all files use this unit, and read the report's amounts in it.",
    effect="low",
    assumption="complete data",
    summary="The amounts may be in thousands or millions, and so may the figure.",
    priority=160,
)


def read_amounts(
    roles: ColumnRoles, informative: np.ndarray, problems: Problems
) -> dict[str, Numbers]:
    """The `Numbers` of each role that holds money, with row scales and shares applied.

    Only the rows marked in `informative` show the table's conventions, such as its decimal mark.
    Faulty cells are added to `problems`.
    """
    table = roles.table
    assigned = roles.assigned
    present = [role for role in (*MONEY_ROLES, "size") if role in assigned]
    bare = [
        assigned[role] if role in (*LOSS_ROLES, "size") else _without_percent(assigned[role])
        for role in present
    ]
    read = read_numbers(table, bare, informative, suffixes=True)
    numbers = {
        role: replace(one, column=assigned[role]) for role, one in zip(present, read, strict=True)
    }
    money = [role for role in present if role != "size"]
    shares = {role: _shares(numbers[role], informative) for role in money if role not in LOSS_ROLES}
    for role in money:
        column = assigned[role]
        values = numbers[role].values
        is_scaled = numbers[role].is_scaled
        if column.copied is not None:  # An amount merged over several rows is there once.
            values[column.copied] = 0
        factors = _row_factors(roles, column, ~np.isnan(values) & (values != 0), problems)
        values *= np.where(shares.get(role, False), 1, factors)
        if is_scaled.any():
            table.log.record_adjustment("thousands and millions written after an amount")
            problems.add(
                is_scaled & (bool(_scales(column)) | (factors != 1)), column, "scaled twice"
            )
    loss = (numbers.get("gross") or numbers["amount"]).values
    for role, is_part in shares.items():
        if is_part.any():
            numbers[role].values[is_part] *= loss[is_part]
            table.log.record_adjustment(f"{quote(assigned[role].name)} as a share of the loss")
    _check_scales(roles, [assigned[role] for role in money])
    return numbers


def _without_percent(column: RawColumn) -> RawColumn:
    return replace(column, text=column.text.str.removesuffix("%").str.rstrip())


def _shares(numbers: Numbers, informative: np.ndarray) -> np.ndarray:
    """Marks the values that are shares of the loss, and turns them into fractions in place."""
    column = numbers.column
    values = numbers.values
    written = column.text.str.endswith("%").to_numpy()
    shown = np.zeros_like(written) if column.shown is None else (column.shown == "%").to_numpy()
    headed = is_share(column.name) & ~written & ~shown & ~np.isnan(values)
    largest = abs(values[headed & informative]).max(initial=0)
    headed &= largest <= 100  # Else it is money, as in 'Recovery at closing rate'.
    values[written | (headed & (largest > 1))] /= 100
    return written | shown | headed


def _scales(column: RawColumn) -> set[str]:
    return scales_in(column.caption) - {"units"}


def _row_factors(
    roles: ColumnRoles, column: RawColumn, has_amount: np.ndarray, problems: Problems
) -> np.ndarray | float:
    """What each amount is to be multiplied by, where rows differ in their scale."""
    table = roles.table
    stated = roles.assigned.get("scale")
    adjacent = roles.candidates(
        lambda other: other is _beside(roles, column) and _holds_scales(other)
    )
    scale = next(iter(adjacent), stated)
    if scale:
        cells = scale.text.mask(scale.blank | scale.dash, "")
        factors = cells.map(_factors(cells.unique().tolist())).to_numpy(float)
        problems.add(np.isnan(factors) & has_amount, scale, "not a scale such as k, m or 1000")
        table.used.append(scale)
        table.log.record_adjustment(f"the scale of each row, in {quote(scale.name)}")
        return np.nan_to_num(factors, nan=1)
    if column.shown is None:
        return 1.0
    by_format = {unit: factor_of(unit) or 1.0 for unit in column.shown[has_amount].unique()}
    if len(set(by_format.values())) < 2:
        return 1.0
    table.log.record_adjustment("thousands and millions in the formats of cells")
    return column.shown.map(by_format).fillna(1).to_numpy(float)


def _beside(roles: ColumnRoles, column: RawColumn) -> RawColumn | None:
    """'Recovery exp' goes with 'Recovery', where 'Loss exp' is the scale of the table."""
    if "scale" not in roles.assigned or column is roles.loss_column():
        return None
    stem = words(column.name)
    others = (one for one in roles.table.columns if one is not column)
    return next((column for column in others if words(column.name).startswith(stem)), None)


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


def _holds_scales(column: RawColumn) -> bool:
    return any(map(factor_of, column.sample))


def _check_scales(roles: ColumnRoles, columns: list[RawColumn]) -> None:
    """A scale for the whole table is reported and not applied. Two scales cannot both hold."""
    table = roles.table
    loss = roles.loss_column()
    places = {f"Column {quote(loss.name)}": _scales(loss)}
    places |= {f"The text {quote(title)}": scales_in_title(title) for title in table.titles}
    for column in roles.candidates(names_scale):
        if column.text[~column.blank].nunique() == 1 and _holds_scales(column):
            places[f"Column {quote(column.name)}"] = scales_in(column.sample[0])
    places = {place: scales for place, scales in places.items() if scales - {"units"}}
    vague = [f"The text {quote(one)}" for one in table.titles if mentions(one, "other multiple")]
    if loss.mentions("multiple", "other multiple"):
        vague.append(f"Column {quote(loss.name)}")
    if places or vague:
        message = (
            f"{[*places, *vague][0]} of {table.name} speaks of "
            "thousands or millions. The amounts were read as written, so the threshold and every "
            "result are in that unit."
        )
        table.log.report(AMOUNTS_IN_MULTIPLES, message)
    # 'Recovery (EUR)' states its unit, and a bare 'Recovery' follows the loss.
    with_unit = [column for column in columns if _scales(column) or currency_in(column.caption)]
    if len({frozenset(_scales(one)) for one in with_unit}) > 1:
        names = listing(quote(column.caption) for column in with_unit)
        message = f"The amounts of {table.name} seem to differ in scale: {names}."
        table.log.report(MIXED_SCALES, message)


def shown_currencies(roles: ColumnRoles) -> pd.Series | str:
    """The currency that each loss's format shows, or else the one that a title states."""
    shown = roles.loss_column().shown
    titled = titled_currency(roles.table.titles)
    return (
        titled
        if shown is None
        else map_distinct(shown, lambda unit: currency_shown(unit) or titled)
    )
