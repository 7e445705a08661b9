"""The appendix's tables: the settings, the reconciliation, and the regulation's points."""

import textwrap
from collections.abc import Collection, Iterable, Iterator, Mapping
from pathlib import Path
from typing import Any

import pandas as pd
from pydantic import BaseModel

from oprisk_lib import formats
from oprisk_lib.data import LossHistory
from oprisk_lib.data.settings import Step
from oprisk_lib.findings import Finding
from oprisk_lib.fitting.tail_families import Prior
from oprisk_lib.fitting.units import UnitOfMeasure
from oprisk_lib.formats import Money
from oprisk_lib.report.table import Table
from oprisk_lib.validation.articles import Requirement

LONGEST_VALUE = 800  # A row cannot break across pages, so a longer value takes several.
NOT_SET = "not set"


def settings(study: BaseModel, hidden: Collection[str]) -> Table:
    """Each key that has a value, with its default where that differs."""
    rows = [
        (key if not place else "", piece, default if not place else "")
        for key, value, default in _entries(study, hidden)
        if value != NOT_SET or default
        for place, piece in enumerate(textwrap.wrap(value, LONGEST_VALUE) or [""])
    ]
    frame = pd.DataFrame(rows, columns=["Setting", "Value", "Default, if different"])
    changed = [place for place, (*_, default) in enumerate(rows) if default]
    return Table(frame, note="Those in bold differ from the default.", strong=changed)


def unset(study: BaseModel, hidden: Collection[str]) -> Table:
    """The other keys, by their section."""
    sections: dict[str, list[str]] = {}
    for key, value, default in _entries(study, hidden):
        if value == NOT_SET and not default:
            section, _, name = key.rpartition(".")
            sections.setdefault(section or "(top level)", []).append(name)
    rows = [(section, ", ".join(names)) for section, names in sections.items()]
    return Table(pd.DataFrame(rows, columns=["Section", "Keys"]))


def balances(history: LossHistory) -> Table:
    """The ledger, with the rows and the amount that are left after each step."""
    ledger, steps = history.ledger, history.ledger[["rows", "amount"]].iloc[:-1]
    left = pd.concat([steps.cumsum(), ledger[["rows", "amount"]].tail(1)])
    changes = steps.iloc[1:].reindex(ledger.index)
    frame = pd.concat([ledger["step"], changes, left], axis=1)
    frame.columns = ["Step", "Change in rows", "Change in amount", "Rows", "Amount"]
    writers = dict.fromkeys(["Change in rows", "Rows"], formats.count)
    writers |= dict.fromkeys(["Change in amount", "Amount"], formats.fixed)
    note = f"Amounts in {Money(history.currency).unit}, in full so that they tie to the file."
    return Table(frame, writers, note, strong=[0, -1])


def into_units(
    history: LossHistory, units: Mapping[str, UnitOfMeasure], fitted: Collection[str]
) -> Table:
    """Where the losses modelled go. The last row is the sum of the others."""
    labels = {name: name + " (a scenario stands in)" * (name not in fitted) for name in units}
    rows = [
        (labels[name], len(unit.losses), unit.amounts.sum(), int(unit.counts.sum()))
        for name, unit in units.items()
    ]
    placed = pd.concat(unit.losses for unit in units.values()).index
    if len(rest := history.events.drop(placed)):
        rows.append(("Under a unit's own threshold", len(rest), rest["amount"].sum(), 0))
    frame = pd.DataFrame(rows, columns=["Unit", "Losses", "Amount", "In the periods counted"])
    if len(frame) > 1:
        frame.loc[len(frame)] = ["Total", *(frame[name].sum() for name in frame.columns[1:])]
    note = f"Amounts in {Money(history.currency).unit}."
    return Table(frame, {"Amount": formats.fixed}, note, strong=[-1] * (len(frame) > 1))


def _entries(
    section: BaseModel,
    hidden: Collection[str],
    prefix: str = "",
    defaults: Any = None,
) -> Iterator[tuple[str, str, str]]:
    """Each key, its value, and its default if that differs. A table has an entry for each row."""
    for name, field in type(section).model_fields.items():
        key, value = prefix + name, getattr(section, name)
        if name in hidden:
            continue
        default = None if field.is_required() else field.get_default(call_default_factory=True)
        default = getattr(defaults, name, default)
        if isinstance(value, BaseModel) and not isinstance(value, Prior):
            yield from _entries(value, hidden, f"{key}.", default)
            continue
        usual = "" if value == default else _written(default)
        if isinstance(value, list) and any(
            isinstance(one, BaseModel | list | tuple) for one in value
        ):
            value = dict(enumerate(value, start=1))
        if isinstance(value, dict) and value:
            yield from ((f"{key}: {row}", _written(one), usual) for row, one in value.items())
        else:
            yield key, _written(value), usual


def _written(value: Any, nested: bool = False) -> str:
    """As a study file would have it, with files by their names alone."""
    match value:
        case Step():
            return _written(value.as_written(), nested)
        case BaseModel():
            return _written({name: one for name, one in value if one not in (None, {})}, nested)
        case dict() if value:
            text = "; ".join(f"{name}: {_written(one, True)}" for name, one in value.items())
            return f"({text})" if nested else text
        case list() | tuple() if value:
            return ", ".join(_written(one, True) for one in value)
        case None | dict() | list():
            return NOT_SET
        case Path():
            return value.name
        case bool():
            return str(value).lower()
        case int() | float() if abs(value) >= 10_000:
            return f"{value:,}".removesuffix(".0")
        case float():
            return str(value).removesuffix(".0")
    return str(value)


def checked(
    requirements: Iterable[Requirement], findings: list[Finding], remarks: Mapping[str, str]
) -> Table:
    """`remarks` lead the outcome of a point such as "29(g)", or of each point of an article."""
    rows, serious = list[tuple[str, ...]](), list[int]()
    for one in (one for one in requirements if one.check):
        raised, remark = one.raised(findings), remarks.get(one.label, remarks.get(f"{one.article}"))
        listed = (f"{level.capitalize()}: {', '.join(ids)}." for level, ids in raised.items())
        outcome = " ".join(filter(None, [remark, *listed]))
        outcome = outcome or ("No finding." if one.ids else formats.MISSING)
        serious += [len(rows)] * ("serious" in raised)
        rows.append((one.label, f"{one.asks}.", one.check, outcome))
    frame = pd.DataFrame(rows, columns=["Article", "What it asks", "How far it is met", "This run"])
    return Table(frame, note="Findings are named as in the register.", strong=serious)


def unchecked(requirements: Iterable[Requirement]) -> Table:
    rows = [(one.label, f"{one.asks}.") for one in requirements if not one.check]
    return Table(pd.DataFrame(rows, columns=["Article", "What it asks"]))
