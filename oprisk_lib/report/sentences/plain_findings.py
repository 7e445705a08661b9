"""The worst findings in words that need no statistics, in a bounded number of lines."""

import math
import re
from collections.abc import Sequence
from dataclasses import dataclass

import pandas as pd

from oprisk_lib import formats
from oprisk_lib.findings import Finding, catalogue, worst_first
from oprisk_lib.report.display import Table

MOST_ROWS, MOST_LINES, LINE = 7, 11, 100  # A line of the table holds so many small letters.

PLAIN_WORDS = {name: kind.summary for name, kind in catalogue().items() if kind.summary is not None}


@dataclass(frozen=True)
class Digest:
    """The `table` tells some findings, and `rest` are the others."""

    table: Table
    rest: list[Finding]

    @property
    def told(self) -> bool:
        return len(self.table.frame) > 0


def digest(findings: Sequence[Finding]) -> Digest:
    """Findings that say the same share a row. The first row that has no room ends the table."""
    ranks = {name: rank for rank, name in enumerate(PLAIN_WORDS)}
    alike: dict[str, list[Finding]] = {}
    for finding in worst_first(sorted(findings, key=lambda one: ranks.get(one.id, -1))):
        if finding.level == "serious" or (finding.level == "warning" and finding.id in ranks):
            alike.setdefault(_words(finding), []).append(finding)

    rows, rest, lines = list[tuple[str, str]](), list(findings), 0
    for words, group in list(alike.items())[:MOST_ROWS]:
        told = [finding for finding in group if finding.level == group[0].level]
        text = words + _whose(told)
        lines += _lines(text)
        if lines > MOST_LINES:
            break
        rows.append((told[0].level.capitalize(), text))
        rest = [finding for finding in rest if finding not in told]
    serious = [place for place, (level, _) in enumerate(rows) if level == "Serious"]
    return Digest(Table(pd.DataFrame(rows, columns=["Level", "Finding"]), strong=serious), rest)


def tally(findings: Sequence[Finding]) -> str:
    """Such as '1 serious finding and 3 notes'."""
    levels = [finding.level for finding in findings]
    nouns = {"serious": "serious finding", "warning": "warning", "note": "note"}
    counted = (formats.plural(levels.count(one), nouns[one]) for one in nouns if one in levels)
    return formats.listing(counted) or "no findings"


def clipped(text: str, most: int) -> str:
    """A user's label, on one line and no longer than `most` characters."""
    text = re.sub(r"[^\S\N{NO-BREAK SPACE}]+", " ", text)
    return text if len(text) <= most else text[: most - 1].rstrip() + "…"


def _lines(text: str) -> int:
    """Capitals, and the letters of scripts that have none, are wider."""
    wide = sum(sign.isalpha() and not sign.islower() for sign in text)
    return math.ceil((len(text) + 0.6 * wide) / LINE)


def _words(finding: Finding) -> str:
    first_sentence = re.split(r"(?<=\.) (?=[A-Z])", finding.message)[0]
    return PLAIN_WORDS.get(finding.id) or clipped(first_sentence, 2 * LINE)


def _whose(findings: Sequence[Finding]) -> str:
    units = dict.fromkeys(one.unit for one in findings if one.unit != formats.ALL_LOSSES)
    if not (names := list(filter(None, units))):
        return ""
    others = f" and {formats.plural(len(names) - 1, 'other')}" * (len(names) > 1)
    return f" This concerns “{clipped(names[0], 70)}”{others}."
