"""Something a validator should know, and the catalogue of all that oprisk can raise."""

import tomllib
from collections.abc import Callable, Iterable, Sequence
from dataclasses import KW_ONLY, dataclass, replace
from functools import cache
from importlib import import_module
from importlib.util import find_spec
from pathlib import Path
from pkgutil import walk_packages
from typing import Any, Literal, get_args

from oprisk_lib import formats
from oprisk_lib.representation import Card, Shown

Level = Literal["serious", "warning", "note"]


Direction = Literal["low", "high", "either", "raised", "lowered", "none"]

READERS = ("reading", "data")
_PACKAGES = (*READERS, "fitting", "model", "validation", "chapters")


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
    found = _not_yet_declared()
    for name in packages:
        if not find_spec(f"oprisk_lib.{name}"):
            continue
        package = import_module(f"oprisk_lib.{name}")
        for module in walk_packages(package.__path__, f"{package.__name__}."):
            members = vars(import_module(module.name)).values()
            found |= {one.id: one for one in members if isinstance(one, FindingType)}
    return dict(sorted(found.items(), key=lambda item: (item[1].priority, item[0])))


@cache
def _from_file() -> dict[str, Any]:
    return tomllib.loads(Path(__file__).with_suffix(".toml").read_text(encoding="utf-8"))


def _not_yet_declared() -> dict[str, FindingType]:
    found, priority = {}, 0
    for name, entry in _from_file().items():
        entry = {"stops_reading" if key == "doubt" else key: one for key, one in entry.items()}
        if "summary" in entry:
            entry["priority"] = priority = priority + 10
        found[name] = FindingType(name, **entry)
    return found


@dataclass(frozen=True)
class Finding(Shown):
    """`id` is stable between runs; `message` gives the evidence and `advice` what to do.

    Both texts are plain, never markup: they can quote a user's file.
    """

    id: str
    level: Level
    message: str
    advice: str
    unit: str | None = None

    @classmethod
    def of(
        cls,
        kind: FindingType | str,
        message: str,
        level: Level | None = None,
        unit: str | None = None,
        advice: str | None = None,
        **fields: str,
    ) -> "Finding":
        """A finding of a declared `kind`, with its advice and, unless one is given, its level."""
        if isinstance(kind, str):
            kind = _not_yet_declared()[kind]
        level = level or kind.levels[0]
        assert level in kind.levels, f"{kind.id} is not declared to be a {level}."
        return cls(kind.id, level, message, advice or kind.advice.format(**fields), unit)

    def brief(self) -> str:
        return f"Finding {self.id} ({self.level}): {self.message}"

    def card(self) -> Card:
        facts = {"Unit": self.unit} if self.unit else {}
        facts |= {"Evidence": self.message, "What to do": self.advice}
        return Card(f"Finding {self.id} ({self.level})", facts)


def about(unit: str, findings: Iterable[Finding]) -> list[Finding]:
    """The findings, marked as those of one unit of measure."""
    return [replace(finding, unit=unit) for finding in findings]


def worst_first(findings: Iterable[Finding]) -> list[Finding]:
    return sorted(findings, key=lambda finding: get_args(Level).index(finding.level))


def tally(findings: Sequence[Finding]) -> str:
    """Such as '1 serious finding and 3 notes'."""
    levels = [finding.level for finding in findings]
    nouns = {"serious": "serious finding", "warning": "warning", "note": "note"}
    counted = (formats.plural(levels.count(one), nouns[one]) for one in nouns if one in levels)
    return formats.listing(counted) or "no findings"
