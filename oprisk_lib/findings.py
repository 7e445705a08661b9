"""Something a validator should know, and the catalogue of all that oprisk can raise."""

from collections.abc import Callable, Iterable, Sequence
from dataclasses import KW_ONLY, asdict, dataclass, fields, replace
from functools import cache
from importlib import import_module
from pkgutil import walk_packages
from typing import Any, Literal, get_args

import pandas as pd

from oprisk_lib import formats
from oprisk_lib.representation import Card, Shown

Level = Literal["serious", "warning", "note"]
Direction = Literal["low", "high", "either", "raised", "lowered", "none"]

READERS = ("reading", "data")
_PACKAGES = (*READERS, "chapters")


@dataclass(frozen=True)
class FindingType:
    """One kind of finding. It is declared once, at the top of the module whose check raises it.

    Parameters
    ----------
    id
        Its name in `results.json`, the report and the manual. It stays the same between releases.
    topic
        The section of the manual that lists it.
    levels
        Those that it can have. A check names the level only if it is not the first.
    when
        What raises it, for the manual.
    advice
        What to do about it. A check fills in any {field}.
    effect
        Which way it bears on capital: the figure may be too "low", too "high" or "either"; it has
        already been "raised" or "lowered"; or "none".
    measure
        Reads the size of that effect from a run's figures, where they have it. `chapters.effects`
        has the usual ones. Where it finds none, `effect` stands.
    articles
        The points of Regulation (EU) 2018/959 that it bears on, as the appendix labels them.
    assumption
        The assumption of the model that it bears on, in the chapter on limits.
    summary
        Its words on the summary page, for a reader with no statistics. If empty, its own first
        sentence is plain enough. If None, the summary quotes a serious finding, and a warning only
        where there is room.
    priority
        Among findings of one level that have a `summary`, the lowest is told first.
    stops_reading
        True for an ambiguity in a file. Reading stops until `data.accept` names the finding, which
        is then a note.
    """

    id: str
    _: KW_ONLY
    topic: str
    levels: Sequence[Level]
    when: str
    advice: str
    effect: Direction | None = None
    measure: "Callable[[Any, Sequence[Finding]], Any] | None" = None
    articles: Sequence[str] = ()
    assumption: str | None = None
    summary: str | None = None
    priority: int = 1000
    stops_reading: bool = False


@cache
def catalogue(packages: tuple[str, ...] = _PACKAGES) -> dict[str, FindingType]:
    """Every kind of finding that the modules of these packages declare, by id and in priority."""
    found: dict[str, FindingType] = {}
    for name in packages:
        package = import_module(f"oprisk_lib.{name}")
        for module in walk_packages(package.__path__, f"{package.__name__}."):
            members = vars(import_module(module.name)).values()
            found |= {one.id: one for one in members if isinstance(one, FindingType)}
    return dict(sorted(found.items(), key=lambda item: (item[1].priority, item[0])))


@dataclass(frozen=True)
class Finding(Shown):
    """Something that a validator should know about a run.

    Parameters
    ----------
    id
        Its name, which stays the same between runs.
    level
        "serious", "warning" or "note".
    message, advice
        The evidence, and what to do. Both are plain text, never markup, as they can quote a file.
    unit
        The unit of measure that it is about, if any.
    """

    id: str
    level: Level
    message: str
    advice: str
    unit: str | None = None

    @classmethod
    def of(
        cls,
        kind: FindingType,
        message: str,
        level: Level | None = None,
        unit: str | None = None,
        advice: str | None = None,
        **blanks: str,
    ) -> "Finding":
        """A finding of a declared `kind`, with the evidence in `message`.

        Its `level` and `advice` are the declared ones unless given. `blanks` fill in the advice.
        """
        level = level or kind.levels[0]
        assert level in kind.levels, f"{kind.id} is not declared to be a {level}."
        return cls(kind.id, level, message, advice or kind.advice.format(**blanks), unit)

    def brief(self) -> str:
        return f"Finding {self.id} ({self.level}): {self.message}"

    def card(self) -> Card:
        facts = {"Unit": self.unit} if self.unit else {}
        facts |= {"Evidence": self.message, "What to do": self.advice}
        return Card(f"Finding {self.id} ({self.level})", facts)


class Findings(list[Finding]):
    """A list of findings that shows itself as a table, the worst first."""

    def to_frame(self) -> pd.DataFrame:
        """A row for each finding, with its `id`, `level`, `message`, `advice` and `unit`."""
        columns = [field.name for field in fields(Finding)]
        return pd.DataFrame(map(asdict, worst_first(self)), columns=columns)

    def __str__(self) -> str:
        lines = (f"{one.level.capitalize()} ({one.id}): {one.message}" for one in worst_first(self))
        return "\n".join(lines) or "No findings."

    def _repr_html_(self) -> str:
        rows = [
            {"Level": one.level, "Finding": one.message, "What to do": one.advice, "Id": one.id}
            for one in worst_first(self)
        ]
        return Card(tally(self).capitalize(), {}, rows).html()


def about(unit: str, findings: Iterable[Finding]) -> list[Finding]:
    """The findings, marked as those of one unit of measure."""
    return [replace(finding, unit=unit) for finding in findings]


def worst_first(findings: Iterable[Finding]) -> list[Finding]:
    """The findings by level, and otherwise in the order given."""
    return sorted(findings, key=lambda finding: get_args(Level).index(finding.level))


def tally(findings: Sequence[Finding]) -> str:
    """Such as '1 serious finding and 3 notes'."""
    levels = [finding.level for finding in findings]
    nouns = {"serious": "serious finding", "warning": "warning", "note": "note"}
    counted = (formats.plural(levels.count(one), nouns[one]) for one in nouns if one in levels)
    return formats.listing(counted) or "no findings"
