"""A small table with one record a row, whose columns are the fields of a `Section`."""

import re
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import replace
from decimal import Decimal
from pathlib import Path
from typing import Any, Literal, get_args, get_origin

import numpy as np
from pydantic import AliasChoices, ValidationError
from pydantic.fields import FieldInfo

from oprisk_lib.errors import InputError
from oprisk_lib.findings import Finding, FindingType
from oprisk_lib.formats import listing
from oprisk_lib.reading.currencies import currency_in_heading, distinct_currencies
from oprisk_lib.reading.dialect import Dialect
from oprisk_lib.reading.files import read_table
from oprisk_lib.reading.layout import STATISTIC, TOTAL_WORD, set_aside
from oprisk_lib.reading.numbers import (
    currency_shown,
    read_numbers,
    scales_in_title,
    titled_currency,
)
from oprisk_lib.reading.table import (
    Problems,
    RawColumn,
    RawTable,
    Source,
    check_label_length,
    matches,
)
from oprisk_lib.reading.text import quote, tidy, words
from oprisk_lib.schema import S, Section, suggest

UNIT_CONTRADICTED = FindingType(
    "unit-contradicted",
    topic="reading",
    levels=["serious"],
    when=(
        "A title or cell format of the scenarios or the income speaks of another scale or "
        "currency than was read."
    ),
    advice="State the amounts in the unit that was read, or correct the title or format.",
    effect="either",
    summary="The scenarios or the income may have been read in the wrong scale or currency.",
    priority=270,
)
ERROR_CELLS = FindingType(
    "error-cells",
    topic="reading",
    levels=["serious", "note"],
    when="Recoveries, provisions or event ids hold #N/A or another failed formula.",
    advice="Mend the formulas, or set {section}.columns.{role} to false to do without the column.",
    effect="either",
    assumption="complete data",
    summary="Some cells of the loss file hold failed formulas in place of values.",
    priority=230,
    stops_reading=True,
)


_REMARKS = re.compile(
    r"(notes?|comments?|remarks?|descriptions?|sources?|owner|rationale|references?|unnamed)\d*"
)
# Any other lone cell at the foot may be a record that was left unfinished.
_FOOTNOTE = r"(?i:(?:[*#]|notes?\b|sources?\b|generated|exported|end of|\D*:).*|.* .*\.)"


def read_records(
    file: Path, dialect: Dialect, key: str, row: type[S], currency: str | None = None
) -> tuple[list[S], list[Finding]]:
    """One instance of `row` for each row of the table, and the findings on its reading.

    `key` is the study's section for the `file`. An empty cell takes its field's default. Amounts
    marked in another currency than `currency`, or in several, are refused.
    """
    fields = {
        _letters(spelling): name
        for name, field in row.model_fields.items()
        for spelling in (name, *_aliases(field))
    }
    named = [form for name in row.model_fields for form in (name, name.replace("_", " "))]
    named += [alias for field in row.model_fields.values() for alias in _aliases(field)]
    table = read_table(
        Source(file, key, dialect),
        named,
        lambda sheet: sum(_heading(column) in fields for column in sheet.columns),
    )
    data = _record_rows(table)
    columns = _match_columns(table, fields, row)
    if not data.any():
        raise InputError(f"{table.name} has column names but no records. Add them.")
    cells = _read_cells(table, columns, row, data, currency)

    keys = {name: [*_aliases(row.model_fields[name]), name][0] for name in columns}
    by_key = {keys[name]: column for name, column in columns.items()}
    records = []
    faults = []
    for position in np.flatnonzero(data).tolist():
        filled = {keys[name]: values[position] for name, values in cells.items()}
        content = {name: value for name, value in filled.items() if value is not None}
        try:
            records.append(row.model_validate(content))
        except ValidationError as error:
            faults += [_explain(table, position, by_key, fault) for fault in error.errors()]
    if faults:
        raise InputError("\n".join(dict.fromkeys(faults)))
    return records, table.log.findings


def _record_rows(table: RawTable) -> np.ndarray:
    """Marks the records. A lone cell counts as an unfinished one unless it reads as a note."""
    first = table.columns[0].text
    lone_text = np.any([matches(column.text, _FOOTNOTE) for column in table.columns], axis=0)
    aside = set_aside(table, groups=":" in first.iat[0])
    aside["footnote"] &= lone_text
    aside["total"] = matches(first, f"{TOTAL_WORD}|{STATISTIC}")
    aside["total"][0] = False
    return ~np.any(list(aside.values()), axis=0)


def check_stated_unit(
    table: RawTable, used: Sequence[RawColumn], scale: str, currency: str | None
) -> None:
    """Report titles or formats that contradict the `scale` and `currency` of the reading.

    They are often out of date, so they are not applied. Only the formats of the `used` columns
    count.
    """
    formats = {unit for column in used if column.shown is not None for unit in column.shown}
    scales = set().union(*map(scales_in_title, [*table.titles, *formats])) - {scale}
    currencies = {titled_currency(table.titles), *map(currency_shown, formats)} - {""}
    is_foreign = len(distinct_currencies(currencies | {currency or ""})) > 1
    said = sorted(scales | (currencies if is_foreign else set()))
    if said:
        message = (
            f"The titles or cell formats of {table.name} speak of {listing(said)}, but its "
            f"amounts were read as {scale} of {currency or 'one currency'}."
        )
        table.log.report(UNIT_CONTRADICTED, message)


def require_currency(table: RawTable, marked: set[str], currency: str | None) -> None:
    """Raise `InputError` if the currencies `marked` in a table are not all `currency`."""
    if len(distinct_currencies(marked | {currency or ""})) > 1:
        wanted = f"{currency}, the currency of the losses" if currency else "one currency"
        raise InputError(
            f"{table.name} has amounts in {listing(sorted(marked - {''}))}. State them in {wanted}."
        )


def is_remark(heading: str) -> bool:
    """Whether a column is for people to read, as notes and comments are."""
    return _REMARKS.fullmatch(_letters(heading)) is not None


def _letters(text: str) -> str:
    return words(text).replace(" ", "")


def _heading(column: RawColumn) -> str:
    """The column's name without its currency: 'Worst case (EUR)' gives 'worstcase'."""
    code = currency_in_heading(column.name).lower()
    return "".join(word for word in words(column.name).split() if word != code)


def _aliases(field: FieldInfo) -> list[str]:
    alias = field.validation_alias
    choices = alias.choices if isinstance(alias, AliasChoices) else [alias]
    return [choice for choice in choices if isinstance(choice, str)]


def _kinds(annotation: object) -> Iterator[object]:
    """The types, and the literal values, that a field accepts."""
    if get_origin(annotation) is Literal:
        yield from get_args(annotation)
    elif get_args(annotation):
        for member in get_args(annotation):
            yield from _kinds(member)
    else:
        yield annotation


def _match_columns(
    table: RawTable, fields: Mapping[str, str], row: type[Section]
) -> dict[str, RawColumn]:
    columns: dict[str, RawColumn] = {}
    for column in table.columns:
        name = fields.get(_heading(column))
        if name in columns:
            raise InputError(
                f"{table.name} gives {name} twice, in columns {quote(columns[name].name)} and "
                f"{quote(column.name)}. Keep one."
            )
        if name:
            columns[name] = column
            longest = column.text.str.len().max()
            check_label_length(f"A cell in {quote(column.name)} of {table.name}", longest)
        elif not is_remark(column.name):
            nearest = suggest(words(column.name).replace(" ", "_"), row.model_fields)
            raise InputError(f"{table.name} has an unknown column {quote(column.name)}. {nearest}")
    for name, field in row.model_fields.items():
        if field.is_required() and name not in columns:
            raise InputError(f"{table.name} has no column '{name}'. Add it. {table.column_names()}")
    return columns


def _read_cells(
    table: RawTable,
    columns: Mapping[str, RawColumn],
    row: type[Section],
    data: np.ndarray,
    currency: str | None,
) -> dict[str, list[Any]]:
    """Each field's values, with None for an empty cell."""
    kinds = {name: list(_kinds(row.model_fields[name].annotation)) for name in columns}
    cells = {name: _texts(column, kinds[name]) for name, column in columns.items()}
    numeric = [name for name in columns if int in kinds[name] or float in kinds[name]]
    bare = [
        replace(columns[name], text=columns[name].text.str.removesuffix("%").str.strip())
        for name in numeric
    ]
    problems = Problems(table)
    marked: set[str] = set()
    in_place = data & (table.bad_field_count == 0)
    for name, numbers in zip(
        numeric, read_numbers(table, bare, in_place, suffixes=True), strict=True
    ):
        column = columns[name]
        percent = matches(column.text, ".*%")
        read = ~np.isnan(numbers.values) & ~column.dash
        if not any(kind is str or isinstance(kind, str) for kind in kinds[name]):
            problems.add(~read & ~column.blank & ~column.dash, column, "not a number")
        if (column.error & column.blank & data).any():
            message = f"{table.name} has failed formulas, read as empty cells: "
            message += f"{table.examples(column, column.error & data)}."
            table.log.report(ERROR_CELLS, message, advice="Mend the formulas.")
        if "%" in column.name:
            problems.add(read & ~percent, column, "move the % from the heading to the cells")
        marked |= {currency_in_heading(column.name), *numbers.currency[data]}
        for position in np.flatnonzero(read).tolist():
            value = float(numbers.values[position])
            # In floating point, 99.9 / 100 is not 0.999.
            cells[name][position] = (
                float(Decimal(repr(value)) / 100) if percent[position] else value
            )
    problems.stop_if_any(data, f"Correct them in {table.source.key}.file.")
    require_currency(table, marked, currency)
    check_stated_unit(table, bare, "units", currency)
    return cells


def _texts(column: RawColumn, kinds: list[object]) -> list[Any]:
    choices = {_letters(kind): kind for kind in kinds if isinstance(kind, str)}
    return [
        choices.get(_letters(text), None if empty else tidy(text))
        for text, empty in zip(column.text, column.blank | column.dash, strict=True)
    ]


def _explain(
    table: RawTable, position: int, columns: Mapping[str, RawColumn], fault: Mapping[str, Any]
) -> str:
    column = columns.get(fault["loc"][0]) if fault["loc"] else None
    place = f"{table.name}, line {table.lines[position]}"
    if column:
        place += f", column {quote(column.name)}"
    if fault["type"] == "missing":
        return f"{place}: the cell is empty. Fill it in."
    if fault["type"] == "value_error":
        return f"{place}: {fault['ctx']['error']}"
    written = f"it is {quote(column.text.iat[position])}. " if column else ""
    return f"{place}: {written}{fault['msg'].replace('Input', 'It', 1)}."
