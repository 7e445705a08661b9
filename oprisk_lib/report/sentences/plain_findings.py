"""The worst findings in words that need no statistics, in a bounded number of lines."""

import math
import re
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cache

import pandas as pd

from oprisk_lib import formats
from oprisk_lib.findings import Finding, catalogue, worst_first
from oprisk_lib.report.sentences.effects import Effects
from oprisk_lib.report.table import Table

MOST_ROWS, MOST_LINES, LINE = 7, 11, 100  # A line of the table holds so many small letters.


@cache
def plain_words() -> dict[str, str]:
    return {name: kind.summary for name, kind in catalogue().items() if kind.summary is not None}


@dataclass(frozen=True)
class Digest:
    """The `table` tells some findings, and `rest` are the others."""

    table: Table
    rest: list[Finding]

    @property
    def told(self) -> bool:
        return len(self.table) > 0


def digest(findings: Sequence[Finding], effects: Effects | None = None) -> Digest:
    """Findings that say the same share a row. The first row that has no room ends the table.

    With `effects`, a row gives its own, and after the serious ones the large ones come first.
    """
    ranks = {name: rank for rank, name in enumerate(plain_words())}
    alike: dict[str, list[Finding]] = {}
    for finding in worst_first(sorted(findings, key=lambda one: ranks.get(one.id, -1))):
        if _is_told(finding, effects):
            group = alike.setdefault(_words(finding), [])
            if not group or (group[0].id, group[0].level) == (finding.id, finding.level):
                group.append(finding)
    groups = list(alike.values())
    if effects:
        groups.sort(key=lambda told: told[0].level != "serious" and told[0].id not in ranks)
        groups.sort(key=lambda told: (told[0].level != "serious", -effects.weight(told)))

    rows, rest, lines = list[list[str]](), list(findings), 0
    for told in groups[:MOST_ROWS]:
        text = _words(told[0])
        text += _whose(told) * (len(told) > 1 or not text.startswith(f"{told[0].unit}: "))
        lines += _lines(text)
        if lines > MOST_LINES:
            break
        rows.append([told[0].level.capitalize(), text, *([str(effects(told))] if effects else [])])
        rest = [finding for finding in rest if finding not in told]
    serious = [place for place, (level, *_) in enumerate(rows) if level == "Serious"]
    columns = ["Level", "Finding", *["Effect on the figure"] * bool(effects)]
    return Digest(Table(pd.DataFrame(rows, columns=columns), strong=serious), rest)


def verdict(findings: Sequence[Finding], effects: Effects) -> str:
    """Whether any is serious, and the largest move in one direction that a finding stands for."""
    is_serious = any(finding.level == "serious" for finding in findings)
    text = "A serious finding puts the figure in doubt" if is_serious else "None is serious"
    told = [[one] for one in findings if _is_told(one, effects) and effects.weight([one])]
    if not (directed := [one for one in told if effects(one).direction != "either"]):
        return f"{text}."
    effect = effects(max(directed, key=effects.weight))
    size, what = f"{abs(effect.move):,.0%}", "a part's capital" if effect.of_parts else "the figure"
    says = {
        "low": f"would raise {what} by as much as {size} if it were allowed for",
        "high": f"would lower {what} by as much as {size} if it were allowed for",
        "raised": f"has raised {what} by {size}",
        "lowered": f"has lowered {what} by {size}",
    }
    joint = ". Of all the findings," if is_serious else ", but"
    return f"{text}{joint} one {says[str(effect.direction)]}."


def clipped(text: str, most: int) -> str:
    """A user's label, on one line and no longer than `most` characters."""
    text = re.sub(r"[^\S\N{NO-BREAK SPACE}]+", " ", text)
    return text if len(text) <= most else text[: most - 1].rstrip() + "…"


def _is_told(finding: Finding, effects: Effects | None) -> bool:
    """A note needs plain words and a large effect. With no `effects`, a warning needs the words."""
    is_plain = finding.id in plain_words()
    if finding.level == "note":
        return is_plain and effects is not None and effects.weight([finding]) > 0
    return finding.level == "serious" or is_plain or effects is not None


def _lines(text: str) -> int:
    """Capitals, and the letters of scripts that have none, are wider."""
    wide = sum(sign.isalpha() and not sign.islower() for sign in text)
    return math.ceil((len(text) + 0.6 * wide) / LINE)


def _words(finding: Finding) -> str:
    first_sentence = re.split(r"(?<=\.) (?=[A-Z])", finding.message)[0]
    return plain_words().get(finding.id) or clipped(first_sentence, 2 * LINE)


def _whose(findings: Sequence[Finding]) -> str:
    units = dict.fromkeys(one.unit for one in findings if one.unit != formats.ALL_LOSSES)
    if not (names := list(filter(None, units))):
        return ""
    others = f" and {formats.plural(len(names) - 1, 'other')}" * (len(names) > 1)
    return f" This concerns “{clipped(names[0], 70)}”{others}."
