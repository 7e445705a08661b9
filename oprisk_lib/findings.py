"""Something a validator should know, and the catalogue of all that oprisk can raise."""

import tomllib
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, replace
from functools import cache
from pathlib import Path
from typing import Literal, get_args

from oprisk_lib.representation import Card, Shown

Level = Literal["serious", "warning", "note"]


@dataclass(frozen=True)
class Entry:
    """A kind of finding. findings.toml explains the fields."""

    topic: str
    levels: list[Level]
    when: str
    advice: str
    articles: Sequence[str] = ()
    assumption: str | None = None
    summary: str | None = None
    doubt: bool = False
    effect: str | None = None


@cache
def catalogue() -> dict[str, Entry]:
    """Every kind of finding, by its id."""
    content = tomllib.loads(Path(__file__).with_suffix(".toml").read_text(encoding="utf-8"))
    return {name: Entry(**entry) for name, entry in content.items()}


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
        id: str,
        message: str,
        level: Level | None = None,
        unit: str | None = None,
        advice: str | None = None,
        **fields: str,
    ) -> "Finding":
        """A finding of the catalogue, with its advice and, if it has only one, its level."""
        entry = catalogue()[id]
        level = level or entry.levels[0]
        assert level in entry.levels, f"The catalogue does not let {id} be a {level}."
        return cls(id, level, message, advice or entry.advice.format(**fields), unit)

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
