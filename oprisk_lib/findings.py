"""Something a validator should know, with its evidence."""

from collections.abc import Iterable
from dataclasses import dataclass, replace
from typing import Literal, get_args

from oprisk_lib.representation import Card, Shown

Level = Literal["serious", "warning", "note"]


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
