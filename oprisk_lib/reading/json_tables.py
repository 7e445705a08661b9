"""JSON as exports write it: a list of records, perhaps wrapped; lines of records; or columns."""

import json
import re
from collections.abc import Iterable, Iterator
from decimal import Decimal
from typing import Any

import pandas as pd

from oprisk_lib.errors import InputError
from oprisk_lib.formats import listing
from oprisk_lib.reading import limits
from oprisk_lib.reading.table import OpenQuestionError, Source
from oprisk_lib.reading.text import quote

_DECODER = json.JSONDecoder(parse_float=Decimal, parse_int=str)


def is_json(data: bytes) -> bool:
    return re.match(rb'\s*(\[\s*)?(\{\s*"|\[\s*["\d])', data[:1000]) is not None


def read_json(data: bytes, source: Source) -> tuple[pd.DataFrame, list[str]]:
    """The table, with nested keys as 'loss.gross'; and the texts beside it, as its titles."""
    limits.enforce(source.name, "bytes of JSON", len(data))
    try:
        content = _decode(data.decode())
        if re.search(rb"(?i)\\ud[89a-f]", data):  # Half a surrogate pair is no text.
            json.dumps(content, ensure_ascii=False, default=str).encode()
        tables = dict(_tables(content, ""))
    except (ValueError, ArithmeticError, RecursionError) as error:
        raise InputError(
            f"{source.name} is JSON that cannot be read: {quote(str(error))}. Export it again, as "
            "JSON or CSV."
        ) from None
    key, (wanted, *_) = f"{source.key}.sheet", source.dialect.sheet or [""]
    if not tables:
        raise InputError(
            f"{source.name} is JSON without a list of records. Point {source.key}.file at an "
            'export such as [{"date": "2021-03-15", "amount": 1200}], or at a CSV file.'
        )
    if wanted not in tables and (wanted or len(tables) > 1):
        raise OpenQuestionError(
            f"{source.name} has the lists {listing(map(quote, tables), 20)}. Set {key} to the one "
            "that holds the data.",
            key,
            list(tables),
        )
    beside = _flat(content) if isinstance(content, dict) else {}
    titles = [f"{name}: {text}" for name, text in beside.items() if isinstance(text, str)]
    return tables[wanted or next(iter(tables))], titles[:100]


def _decode(text: str) -> Any:
    """One value, or the list of records that follow each other."""
    values, at, space = [], 0, re.compile(r"\s*")
    while (at := space.match(text, at).end()) < len(text):  # type: ignore[union-attr]
        value, at = _DECODER.raw_decode(text, at)
        values.append(value)
    is_record = isinstance(values[0], dict) and _all(values[0].values(), str | Decimal)
    return values if len(values) > 1 or is_record else values[0]


def _flat(record: dict[str, Any], prefix: str = "") -> dict[str, Any]:
    flat: dict[str, Any] = {}
    for key, value in record.items():
        flat |= (
            _flat(value, f"{prefix}{key}.") if isinstance(value, dict) else {prefix + key: value}
        )
    return flat


def _all(values: Any, kind: Any) -> bool:
    return (
        isinstance(values, Iterable)
        and bool(values)
        and all(isinstance(value, kind) for value in values)
    )


def _tables(content: Any, path: str) -> Iterator[tuple[str, pd.DataFrame]]:
    if isinstance(content, list):
        if _all(content, dict):
            yield path, pd.DataFrame([*map(_flat, content)], dtype=object)
        elif _all(content, list) and _all(content[0], str):
            yield path, pd.DataFrame(content[1:], columns=content[0], dtype=object)
    elif not isinstance(content, dict):
        return
    elif _all(content.get("columns"), str) and _all(content.get("data"), list):
        yield path, pd.DataFrame(content["data"], columns=content["columns"], dtype=object)
    elif _is_grid(members := list(content.values())):
        # As pandas writes them: by column, or by row if the outer keys are numbers.
        frame = pd.DataFrame(content, dtype=object)
        yield path, frame.T if all(map(str.isdecimal, content)) and _all(members, dict) else frame
    else:
        for key, member in content.items():
            if key != "schema":  # That of pandas lists the columns, not the rows.
                yield from _tables(member, f"{path}.{key}".lstrip("."))


def _is_grid(members: list[Any]) -> bool:
    if len(members) < 2 or not (_all(members, list) or _all(members, dict)):
        return False
    cells = (one.values() if isinstance(one, dict) else one for one in members)
    shapes = {tuple(one) if isinstance(one, dict) else len(one) for one in members}
    return len(shapes) == 1 and not any(isinstance(c, list | dict) for row in cells for c in row)
