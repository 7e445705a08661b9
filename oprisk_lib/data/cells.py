"""Cells of the Basel matrix: those that a study names, and the groups that it models."""

import re
from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import dataclass
from typing import Any, Literal

import numpy as np
import pandas as pd
from numpy.typing import NDArray
from pydantic import Field

from oprisk_lib.data.describe import CELL, cell_title
from oprisk_lib.data.taxonomy import TAXONOMIES, UNASSIGNED
from oprisk_lib.errors import InputError
from oprisk_lib.reading.dialect import Text, Texts
from oprisk_lib.reading.text import caseless
from oprisk_lib.schema import Section, Whole, suggest

Cell = tuple[str, str]

ANY = "*"

REST = "All other losses"
FEWEST_LOSSES = 100  # Where groups are merged, and the study gives no number.


def cells_named(name: str, cells: Sequence[Cell], where: str) -> list[Cell]:
    """Those of `cells` that `name` means, or an `InputError` if it means none.

    The name is a business line, an event type, or 'line / type' with * for any. `where` is the
    setting that gives it, for the message.
    """
    readings = []
    for texts in _readings(name):
        wanted = [_label(text, axis, cells) for axis, text in enumerate(texts)]
        members = [
            cell
            for cell in cells
            if all(want in (ANY, label) for want, label in zip(wanted, cell, strict=True))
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
    """Marks the `events` that lie in any of the `cells`."""
    return pd.MultiIndex.from_frame(events[CELL]).isin(list(cells))


def _readings(name: str) -> Iterator[Cell]:
    """Every way to split the name in two, as a label may itself contain a slash."""
    yield from ((name, ANY), (ANY, name))
    for mark in re.finditer(r"/|(?<=\d)[_ -](?=[A-Za-z]{2}\d)", name):
        yield name[: mark.start()], name[mark.end() :]


def _label(text: str, axis: int, cells: Sequence[Cell]) -> str | None:
    if text.strip() == ANY:
        return ANY
    spellings = {caseless(cell[axis]): cell[axis] for cell in cells}
    return spellings.get(caseless(text)) or TAXONOMIES[CELL[axis]].recognise(
        text.strip(), numbers=False
    )


class UnitOverride(Section):
    """The choices for one unit. Its three sections take the keys of the study's."""

    severity: dict[str, Any] = Field({})
    frequency: dict[str, Any] = Field({})
    fit_tests: dict[str, Any] = Field({})
    threshold: float | None = Field(None, ge=0)
    external_weight: float | None = Field(None, ge=0, le=1)
    pool: bool | None = None

    @property
    def choices(self) -> list[str]:
        """Each choice as "key to value". Reasons are left out, as they are printed elsewhere."""
        flat: dict[str, Any] = {}
        for name, value in self.model_dump(exclude_none=True).items():
            inner = value if isinstance(value, dict) else {"": value}
            flat |= {f"{name}.{key}".rstrip("."): v for key, v in inner.items() if key != "reason"}
        return [f"{key} to {_as_typed(value)}" for key, value in flat.items()]


def _as_typed(value: Any) -> str:
    if isinstance(value, list):
        return f"[{', '.join(map(_as_typed, value))}]"
    return str(value).lower() if isinstance(value, bool) else str(value).removesuffix(".0")


class UnitSettings(Section):
    """The `units:` section. `by` sorts the cells that no named group takes."""

    by: Literal["cell", "event_type", "business_line", "group"] | None = None
    groups: dict[Text, Texts] = Field({})
    fewest_losses: Whole | None = Field(None, ge=10)
    sparse: Literal["merge", "pivot"] | None = None
    overrides: dict[Text, UnitOverride] = Field({})

    @property
    def sorted_by(self) -> str:
        """`by`, or its default: "group" if there are groups, and otherwise "cell"."""
        return self.by or ("group" if self.groups else "cell")

    def losses_needed(self, is_averaged: bool) -> int:
        """The fewest losses that make a group a unit, given whether tails are averaged.

        Partial pooling gives a severity to a unit with a single loss. Cells are too many for that.
        """
        if is_averaged and self.sorted_by != "cell" and not self.sparse:
            return self.fewest_losses or 1
        return self.fewest_losses or FEWEST_LOSSES


@dataclass(frozen=True)
class Group:
    """Cells that are modelled together. `merged` names the sparse groups that it absorbed."""

    name: str
    cells: tuple[Cell, ...]
    merged: tuple[str, ...] = ()


def sort_cells(cells: Sequence[Cell], settings: UnitSettings) -> list[Group]:
    """Sort `cells` into the study's named groups, and the rest as `settings.by` says."""
    owners: dict[Cell, str] = {}
    for group, names in settings.groups.items():
        for name in names:
            for cell in cells_named(name, cells, f"units.groups.{group}"):
                if owners.setdefault(cell, group) != group:
                    raise InputError(
                        f"The cell {cell_title(cell)} is in two units, '{owners[cell]}' and "
                        f"'{group}'. Take it out of one of them in units.groups."
                    )

    def title(cell: Cell) -> str:
        titles = {"cell": cell_title(cell), "business_line": cell[0], "event_type": cell[1]}
        return titles.get(settings.sorted_by, REST)

    # What a named group leaves of a line or type must not pass for the whole of it.
    partial = {*settings.groups, *map(title, owners)} - ({REST} - set(settings.groups))
    for cell in [cell for cell in cells if cell not in owners]:
        name = title(cell)
        owners[cell] = f"{name}, other cells" if name in partial else name
    members: dict[str, list[Cell]] = {}
    for cell, name in owners.items():
        members.setdefault(name, []).append(cell)
    return [Group(name, tuple(grouped)) for name, grouped in members.items()]


def merge_sparse(groups: list[Group], size: Callable[[Group], int], fewest: int) -> list[Group]:
    """Merge groups until each has at least `fewest` losses, or only one is left.

    `size` counts a group's losses. Sparse groups of one event type are pooled first. Those still
    short form one group, and if that is short too, it joins the smallest that is not.
    """
    enough = [group for group in groups if size(group) >= fewest]
    short = [group for group in groups if size(group) < fewest]
    for event_type in dict.fromkeys(map(_event_type, short)):
        alike = [group for group in short if _event_type(group) == event_type]
        pool = _pool(f"{event_type}, sparse lines", alike)
        if event_type != UNASSIGNED and size(pool) >= fewest:
            enough.append(pool)
            short = [group for group in short if _event_type(group) != event_type]
    if not short:
        return enough
    rest = _pool(REST, short)
    if (size(rest) >= fewest and all(group.name != REST for group in enough)) or not enough:
        return [*enough, rest]
    host = min(enough, key=lambda group: (group.name != REST, size(group)))
    name = REST if host.name == REST else f"{host.name}, and other losses"
    joined = Group(name, host.cells + rest.cells, host.merged + rest.merged)
    return [joined if group is host else group for group in enough]


def _event_type(group: Group) -> str:
    types = {event_type for _, event_type in group.cells}
    return types.pop() if len(types) == 1 else UNASSIGNED


def _pool(name: str, groups: list[Group]) -> Group:
    cells = tuple(cell for group in groups for cell in group.cells)
    return Group(name, cells, tuple(group.name for group in groups))
