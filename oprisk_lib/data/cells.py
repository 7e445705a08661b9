"""The cells that a study means by a name."""

import re
from collections.abc import Iterable, Iterator, Sequence

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from oprisk_lib.data.describe import CELL
from oprisk_lib.data.taxonomy import TAXONOMIES
from oprisk_lib.errors import InputError
from oprisk_lib.reading.text import caseless
from oprisk_lib.schema import suggest

Cell = tuple[str, str]

ANY = "*"


def cells_named(name: str, cells: Sequence[Cell], where: str) -> list[Cell]:
    """The `cells` of a business line, an event type, or `line / type` with * for any."""
    readings = []
    for texts in _readings(name):
        wanted = [_label(text, axis, cells) for axis, text in enumerate(texts)]
        members = [
            c for c in cells if all(w in (ANY, own) for w, own in zip(wanted, c, strict=True))
        ]
        if members and members not in readings:
            readings.append(members)
    if len(readings) > 1:
        raise InputError(
            f"{where} names '{name}', which is both a business line and an event type. "
            f"Write '{name} / {ANY}' or '{ANY} / {name}'."
        )
    if not readings:
        labels = dict.fromkeys(cell[axis] for axis in (0, 1) for cell in cells)
        raise InputError(
            f"{where} names '{name}', which is no business line, event type or cell (such as "
            f"'BL3 / ET2'). {suggest(name, labels)}"
        )
    return readings[0]


def in_cells(events: pd.DataFrame, cells: Iterable[Cell]) -> NDArray[np.bool_]:
    return pd.MultiIndex.from_frame(events[CELL]).isin(list(cells))


def _readings(name: str) -> Iterator[Cell]:
    """A bank's own label may hold a slash, so every way to part the name is tried."""
    yield from ((name, ANY), (ANY, name))
    for mark in re.finditer(r"/|(?<=\d)[_ -](?=[A-Za-z]{2}\d)", name):
        yield name[: mark.start()], name[mark.end() :]


def _label(text: str, axis: int, cells: Sequence[Cell]) -> str | None:
    if text.strip() == ANY:
        return ANY
    own = {caseless(cell[axis]): cell[axis] for cell in cells}
    return own.get(caseless(text)) or TAXONOMIES[CELL[axis]].recognise(text.strip(), numbers=False)
