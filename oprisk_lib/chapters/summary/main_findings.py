"""The worst findings in plain words, in as many lines as the summary page has room for."""

import math
import re
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cache, cached_property

import pandas as pd

from oprisk_lib import formats
from oprisk_lib.chapters.effects import RunFigures
from oprisk_lib.findings import Finding, catalogue, worst_first
from oprisk_lib.report import Column, Table

MOST_ROWS = 7
MOST_LINES = 11
LINE = 100  # The lower-case letters that fit in one line of the table.
LONGEST_UNIT_NAME = 70


@cache
def plain_words() -> dict[str, str]:
    """Return the `summary` of each kind of finding that has one, by id and in order of priority."""
    return {name: kind.summary for name, kind in catalogue().items() if kind.summary is not None}


@dataclass(frozen=True)
class MainFindings:
    """Picks those of a run's `findings` that the summary shows. `figures` give their effects."""

    findings: Sequence[Finding]
    figures: RunFigures

    @cached_property
    def rows(self) -> list[list[Finding]]:
        """The findings of each row, as far as the first row that there is no room for.

        Serious findings come first, and then those with a large effect. Findings that say the same
        share a row.
        """
        priorities = {name: rank for rank, name in enumerate(plain_words())}
        by_priority = sorted(self.findings, key=lambda finding: priorities.get(finding.id, -1))
        groups: dict[str, list[Finding]] = {}
        for finding in filter(self._is_eligible, worst_first(by_priority)):
            group = groups.setdefault(_in_plain_words(finding), [])
            if not group or (group[0].id, group[0].level) == (finding.id, finding.level):
                group.append(finding)

        def rank(group: list[Finding]) -> tuple[bool, float, bool]:
            is_minor = group[0].level != "serious"
            is_technical = is_minor and group[0].id not in priorities
            return is_minor, -self.figures.importance(group), is_technical

        rows = []
        lines = 0
        for group in sorted(groups.values(), key=rank)[:MOST_ROWS]:
            lines += _lines_needed(_row_text(group))
            if lines > MOST_LINES:
                break
            rows.append(group)
        return rows

    @property
    def left_out(self) -> list[Finding]:
        """The findings that no row shows."""
        return [one for one in self.findings if not any(one in row for row in self.rows)]

    def table(self) -> Table:
        """Return the rows, by the findings' `id`: their `level`, `text` and `effect` in words."""
        frame = pd.DataFrame(
            [
                (row[0].id, row[0].level, _row_text(row), str(self.figures.effect(row)))
                for row in self.rows
            ],
            columns=["id", "level", "text", "effect"],
        )
        return Table(
            frame.set_index("id"),
            columns={
                "level": Column("Level", label=str.capitalize),
                "text": "Finding",
                "effect": "Effect on the figure",
            },
            strong=frame.index[frame["level"] == "serious"],
        )

    def verdict(self) -> str:
        """Say whether any finding is serious, and give the largest effect that has a direction."""
        figures = self.figures
        is_serious = any(finding.level == "serious" for finding in self.findings)
        text = "A serious finding puts the figure in doubt" if is_serious else "None is serious"
        directed = [
            [finding]
            for finding in filter(self._is_eligible, self.findings)
            if figures.importance([finding]) and figures.effect([finding]).direction != "either"
        ]
        if not directed:
            return f"{text}."
        effect = figures.effect(max(directed, key=figures.importance))
        size = f"{abs(effect.move):,.0%}"
        subject = "a part's capital" if effect.of_parts else "the figure"
        phrases = {
            "low": f"would raise {subject} by as much as {size} if it were allowed for",
            "high": f"would lower {subject} by as much as {size} if it were allowed for",
            "raised": f"has raised {subject} by {size}",
            "lowered": f"has lowered {subject} by {size}",
        }
        link = ". Of all the findings," if is_serious else ", but"
        return f"{text}{link} one {phrases[str(effect.direction)]}."

    def _is_eligible(self, finding: Finding) -> bool:
        """A note is shown only if it has plain words and a material effect."""
        if finding.level != "note":
            return True
        return finding.id in plain_words() and self.figures.importance([finding]) > 0


def clipped(text: str, most: int) -> str:
    """Return a user's text on one line, and no longer than `most` characters."""
    text = re.sub(r"[^\S\N{NO-BREAK SPACE}]+", " ", text)
    return text if len(text) <= most else text[: most - 1].rstrip() + "…"


def _in_plain_words(finding: Finding) -> str:
    first_sentence = re.split(r"(?<=\.) (?=[A-Z])", finding.message)[0]
    return plain_words().get(finding.id) or clipped(first_sentence, 2 * LINE)


def _row_text(findings: Sequence[Finding]) -> str:
    """The findings' words, followed by their units unless the words already name the only one."""
    text = _in_plain_words(findings[0])
    units = [one.unit for one in findings if one.unit and one.unit != formats.ALL_LOSSES]
    if not units:
        return text
    if len(findings) == 1 and (text.startswith(f"{units[0]}: ") or f"“{units[0]}”" in text):
        return text
    first, *others = dict.fromkeys(units)
    more = f" and {formats.plural(len(others), 'other')}" if others else ""
    return f"{text} This concerns “{clipped(first, LONGEST_UNIT_NAME)}”{more}."


def _lines_needed(text: str) -> int:
    """Capitals, and the letters of scripts that have none, are wider."""
    wide = sum(character.isalpha() and not character.islower() for character in text)
    return math.ceil((len(text) + 0.6 * wide) / LINE)
