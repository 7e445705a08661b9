"""What a run was made from: its settings, its inputs and their reconciliation, and its software."""

import textwrap
from collections.abc import Iterable, Iterator, Mapping, Sequence
from pathlib import Path
from typing import Any

import pandas as pd
from pydantic import BaseModel

from oprisk_lib import formats
from oprisk_lib.chapters.appendix.articles import ArticlesSection
from oprisk_lib.data import LossHistory
from oprisk_lib.data.recorded import continuing
from oprisk_lib.data.settings import Step
from oprisk_lib.fitting.tail_families import Prior
from oprisk_lib.report import Column, Table
from oprisk_lib.runs.folder import RESULTS
from oprisk_lib.runs.manifest import CIRCUMSTANCES, hash_file, seeds

LONGEST_VALUE = 800  # A row cannot break across pages, so a longer value takes several.
NOT_SET = "not set"

_UNLISTED_SETTINGS = (*CIRCUMSTANCES, "commentary")
# The title of each input, by its key in the study. Any other file is listed under its key.
_INPUTS = {
    "data.file": "Losses",
    "data.price_index.file": "Price index",
    "data.rates.file": "Exchange rates",
    "external.file": "External losses",
    "external.price_index.file": "External price index",
    "external.rates.file": "External exchange rates",
    "scenarios.file": "Scenarios",
    "frequency.exposure.file": "Exposure",
    "regulatory.file": "Income",
    "report.commentary.file": "Commentary",
    "previous_run": "Previous run",
}
_PACKAGES = {
    "NumPy": "Arrays and random numbers",
    "SciPy": "Distributions, optimisers and the fast Fourier transform",
    "Numba": "The compiled simulation",
    "pandas": "Tables of losses",
    "Matplotlib": "Figures",
    "papermill": "Running the chapters",
    "Typst": "Typesetting",
}
_SEEDED_SECTIONS = {
    "fit_tests": "Tests of fit",
    "sensitivity": "The interval for capital",
    "simulation": "Monte Carlo",
}


class Appendix(ArticlesSection):
    """The appendices of a run. Give it the `Run`."""

    # The study.

    def settings(self) -> Table:
        """Return each `key` of the study that is set: its `value`, and any other `default`.

        Both are text, as a study file would have them. A long value continues in further rows.
        """
        rows = []
        for key, value, default in _settings(self._study):
            if value != NOT_SET or default:
                first, *rest = textwrap.wrap(value, LONGEST_VALUE) or [""]
                rows.append((key, first, default))
                rows += [("", piece, "") for piece in rest]
        return _table(
            rows,
            {"key": "Setting", "value": "Value", "default": "Default, if different"},
            note="Those in bold differ from the default.",
            strong=[row for row, (_, _, default) in enumerate(rows) if default],
        )

    def unset_keys(self) -> Table:
        """Return each `section` of the study with a list of its `keys` that are not set."""
        sections: dict[str, list[str]] = {}
        for key, value, default in _settings(self._study):
            if value == NOT_SET and not default:
                section, _, name = key.rpartition(".")
                sections.setdefault(section or "(top level)", []).append(name)
        rows = [(section, ", ".join(names)) for section, names in sections.items()]
        return _table(rows, {"section": "Section", "keys": "Keys"})

    # The inputs.

    def input_files(self) -> Table:
        """Return every file that the study names, by its `key`: the `file` name and its `sha256`.

        A previous run is represented by its `results.json`.
        """
        by_key: dict[str, list[Path]] = {key: [] for key in _INPUTS}
        for key, path in _files(self._study):
            by_key.setdefault(key, []).append(path / RESULTS if key == "previous_run" else path)
        return _table(
            [(key, path.name, hash_file(path)) for key, paths in by_key.items() for path in paths],
            {
                "key": Column("Input", label=lambda key: _INPUTS.get(key, key)),
                "file": "File",
                "sha256": "SHA-256",
            },
        )

    def reading(self, external: bool = False) -> Table | None:
        """Return each `item` of the loss file, such as its date column, `as_read`.

        If `external` is true it is the file of external losses, and None if the study has none.
        """
        history = self._history(external)
        return _table(history.reading, {"item": "Item", "as_read": "As read"}) if history else None

    def balances(self, external: bool = False) -> Table | None:
        """Return the reconciliation from the rows read to the losses modelled.

        By `step`: its `change_in_rows` and `change_in_amount`, and the `rows` and `amount` that
        are left. If `external` is true it is of the external losses, and None if there are none.
        """
        history = self._history(external)
        if not history:
            return None
        # The ledger has the opening balance, a change for each step, and the closing balance.
        ledger = history.ledger[["rows", "amount"]]
        changes = ledger.iloc[1:-1].add_prefix("change_in_")
        left = pd.concat([ledger.iloc[:-1].cumsum(), ledger.tail(1)])
        numbers = history.ledger[["step"]].join(changes).join(left)
        return Table(
            numbers.set_index("step"),
            columns={
                "step": "Step",
                "change_in_rows": Column("Change in rows", formats.count),
                "change_in_amount": Column("Change in amount", formats.fixed, kind="amount"),
                "rows": Column("Rows", formats.count),
                "amount": Column("Amount", formats.fixed, kind="amount"),
            },
            note=f"Amounts in {self._run.money.unit}, in full so that they tie to the file.",
            strong=[0, -1],
        )

    def into_units(self) -> Table:
        """Return the losses that go to each `unit`, and any that go to none.

        The columns are the number of `losses`, their `amount`, and how many are `counted` for the
        frequency.
        """
        lda = self._run.lda
        units = lda.units_of_measure
        rows = [
            (name, len(unit.losses), unit.amounts.sum(), int(unit.counts.sum()))
            for name, unit in units.items()
        ]
        rest = lda.history.events.drop(pd.concat(unit.losses for unit in units.values()).index)
        under = continuing(rest, lda.history.coverage)
        causes = {
            "Under a unit's own threshold": under,
            "In segments that have ended": rest.drop(under.index),
        }
        for cause, losses in causes.items():
            if len(losses):
                rows.append((cause, len(losses), losses["amount"].sum(), 0))
        amounts = lda.history.events["amount"]
        cut = sum((amounts[one.losses.index] - one.amounts).sum() for one in units.values())
        if cut:
            rows.append(("Indexed to above a cap", 0, cut, 0))
        numbers = pd.DataFrame(rows, columns=["unit", "losses", "amount", "counted"])
        numbers = numbers.set_index("unit")
        total = {"unit": "Total"} | {name: values.sum() for name, values in numbers.items()}
        assert total["losses"] == len(lda.history.events)
        replaced = units.keys() - lda.fitted_units.keys()

        def label(name: str) -> str:
            return f"{name} (a scenario stands in)" if name in replaced else name

        return Table(
            numbers,
            columns={
                "unit": Column("Unit", label=label),
                "losses": "Losses",
                "amount": Column("Amount", formats.fixed, kind="amount"),
                "counted": "In the periods counted",
            },
            note=f"Amounts in {lda.money.unit}.",
            totals=[total] if len(rows) > 1 else [],
            strong=[-1] if len(rows) > 1 else [],
        )

    def income_reading(self) -> Table | None:
        """Return each `item` of the income table, `as_read`. None if the study has none."""
        income = self._run.lda.income
        return _table(income.reading, {"item": "Aspect", "as_read": "As read"}) if income else None

    def describe_scenarios(self) -> str:
        """Return a sentence that counts the scenarios by their origin, if the study has any."""
        if not self._study.scenarios:
            return ""
        lda = self._run.lda
        count = len(lda.scenarios) + len(lda.expert_estimates)
        written = len({scenario.name for scenario in self._study.scenarios.table})
        derived = sum(bool(scenario.pivot) for scenario in lda.scenarios)
        origins = {
            "from the file": count - written - derived,
            "written in the study": written,
            "derived from the external losses": derived,
        }
        counts = formats.listing(f"{n:,} {origin}" for origin, n in origins.items() if n)
        return f"The model has {formats.plural(count, 'scenario')}: {counts}."

    def _history(self, external: bool) -> LossHistory | None:
        return self._run.external if external else self._run.history

    # The software and the machine.

    def machine(self) -> Table:
        """Return the `value` of each `item` that identifies the code and the machine."""
        environment = self._run.environment
        facts = {
            "Version of oprisk": environment.code["version"],
            "SHA-256 of its code": environment.code["library"],
            "SHA-256 of the chapters": environment.code["chapters"],
            "Python": environment.python,
            "System": environment.platform,
            "Processor": environment.processor,
        }
        return _table(facts.items(), {"item": "Item", "value": "In this run"})

    def packages(self) -> Table:
        """Return each main `package` with its `version` and its `use`."""
        versions = self._run.environment.packages
        rows = [
            (name, versions.get(name.lower(), "not recorded"), use)
            for name, use in _PACKAGES.items()
        ]
        return _table(rows, {"package": "Package", "version": "Version", "use": "Used for"})

    def seeds(self) -> Table:
        """Return the `seed` of each `section` of the study that draws random numbers."""
        return _table(
            seeds(self._study).items(),
            {
                "section": Column("Random numbers for", label=_SEEDED_SECTIONS.__getitem__),
                "seed": Column("Seed", label=str),
            },
        )

    def changed_chapters(self) -> Table | None:
        """Return each `notebook` that is not standard, with its `change`. None if all are."""
        changes = self._run.environment.notebooks
        if not changes:
            return None
        change = Column("Change", label=str.capitalize)
        return _table(changes.items(), {"notebook": "Notebook", "change": change})


def _table(
    rows: Iterable[Sequence[Any]],
    columns: Mapping[str, Column | str],
    note: str = "",
    strong: Iterable[int] = (),
) -> Table:
    """A table whose rows have a value for each of the `columns`. The first is the index."""
    frame = pd.DataFrame(rows, columns=list(columns))
    return Table(frame.set_index(frame.columns[0]), columns=columns, note=note, strong=strong)


def _files(value: Any, key: str = "") -> Iterator[tuple[str, Path]]:
    """Every path in a study, with its key. It knows no key by name, so it can overlook none."""
    if isinstance(value, Path):
        yield key, value
    elif isinstance(value, list | tuple):
        for member in value:
            yield from _files(member, key)
    elif isinstance(value, BaseModel | dict):
        for name, member in dict(value).items():
            yield from _files(member, f"{key}.{name}" if key else name)


def _settings(
    section: BaseModel, prefix: str = "", defaults: Any = None
) -> Iterator[tuple[str, str, str]]:
    """Each key, its value, and its default if that differs. A table has an entry for each row."""
    for name, field in type(section).model_fields.items():
        if name in _UNLISTED_SETTINGS:
            continue
        key = prefix + name
        value = getattr(section, name)
        default = None if field.is_required() else field.get_default(call_default_factory=True)
        default = getattr(defaults, name, default)
        if isinstance(value, BaseModel) and not isinstance(value, Prior):
            yield from _settings(value, f"{key}.", default)
            continue
        other_default = "" if value == default else _as_written(default)
        if isinstance(value, list) and any(
            isinstance(member, BaseModel | list | tuple) for member in value
        ):
            value = dict(enumerate(value, start=1))
        if isinstance(value, dict) and value:
            for row, member in value.items():
                yield f"{key}: {row}", _as_written(member), other_default
        else:
            yield key, _as_written(value), other_default


def _as_written(value: Any, nested: bool = False) -> str:
    """A value as a study file would have it, with files by their names alone."""
    match value:
        case Step():
            return _as_written(value.as_written(), nested)
        case BaseModel():
            given = {name: member for name, member in value if member not in (None, {})}
            return _as_written(given, nested)
        case dict() if value:
            text = "; ".join(
                f"{name}: {_as_written(member, nested=True)}" for name, member in value.items()
            )
            return f"({text})" if nested else text
        case list() | tuple() if value:
            return ", ".join(_as_written(member, nested=True) for member in value)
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
