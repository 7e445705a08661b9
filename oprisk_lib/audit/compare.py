"""Setting what a run stored beside what a rerun gives, field by field."""

import math
import re
from collections import Counter
from collections.abc import Iterable
from dataclasses import dataclass, field
from difflib import SequenceMatcher
from itertools import zip_longest
from pathlib import Path
from typing import Any

import pandas as pd
from nbformat import NotebookNode

from oprisk_lib.report.display import TABLE_VALUES

TOLERANCE = 1e-6  # Only for an unaltered run in another environment.
# A figure as `formats`, a spreadsheet or a person writes it.
FIGURE = (
    r"[−-]?\d+(?:,\d{3})*(?:\.\d+)?(?:e[-+]\d+|×10⁻?[⁰¹²³⁴⁵⁶⁷⁸⁹]+)?"
    r"(?:\s?(?i:k|mn?|bn|tn|thousand|[mb]illion|trillion)\b)?"
)
_POWERS = {"k": 3, "th": 3, "m": 6, "mn": 6, "mi": 6, "bn": 9, "bi": 9, "tn": 12, "tr": 12}
_LOWERED = str.maketrans("−⁻⁰¹²³⁴⁵⁶⁷⁸⁹", "--0123456789", ",")

# Members of a list are matched by these keys, so that one more finding does not shift the rest.
_NAMING_KEYS = ("id", "name", "business_line", "event_type", "measure", "engine")
_PROSE_KEYS = (".message", ".advice")
# With its sign and scale, as `formats` writes them.
_NUMBER = re.compile(r"−?\d+(?:[.,]\d+)*(?:e−?\d+)?(?:%|(?:m|bn|tn)\b)?")
_MEMBER = re.compile(r"\[[^]]*\](?=\.)")
_LAW = re.compile(r"\b([Ll])aw(?=s?\b)")
_ABSENT: Any = object()
# A ratio less one has the absolute error that its terms have relatively, however small it is.
_SMALLEST_SCALE = 1.0


@dataclass(frozen=True)
class Difference:
    """A whole file's `problem` has no `field`."""

    file: str
    problem: str
    field: str = ""
    stored: Any = None
    rerun: Any = None


@dataclass
class Comparison:
    """`tolerance` is relative, and absolute for a number under one.

    Other code than the run's may add fields, reword findings and recast tables: `new` lists what
    only the rerun has, and `not_compared` what it no longer has in that form.
    """

    tolerance: float = 0.0
    same_code: bool = True
    numbers: int = 0
    largest_gap: float = 0.0
    differences: list[Difference] = field(default_factory=list)
    new: list[str] = field(default_factory=list)
    not_compared: list[str] = field(default_factory=list)

    def fields(self, file: str, stored: Any, rerun: Any, at: str = "") -> None:
        """Every stored field must come back."""
        if isinstance(stored, dict) and isinstance(rerun, dict):
            for key in stored | rerun:
                members = stored.get(key, _ABSENT), rerun.get(key, _ABSENT)
                self.fields(file, *members, f"{at}.{key}" if at else str(key))
        elif isinstance(stored, list) and isinstance(rerun, list):
            ours, theirs = _by_name(stored), _by_name(rerun)
            for key in ours | theirs:
                members = ours.get(key, _ABSENT), theirs.get(key, _ABSENT)
                # One more amount or mixture component is another model, not a new field.
                if members[0] is _ABSENT and isinstance(key, int):
                    self._differ(file, f"{at}[{key}]", *members)
                else:
                    self.fields(file, *members, f"{at}[{key}]")
        elif stored is _ABSENT and not self.same_code:
            # A key that every member of a list has gained is listed once.
            if (name := f"{file}: {_MEMBER.sub('[]', at)}") not in self.new:
                self.new.append(name)
        elif _is_number(stored) and _is_number(rerun):
            self._numbers(file, at, stored, rerun)
        elif type(stored) is not type(rerun) or stored != rerun:
            is_text = isinstance(stored, str) and not self.same_code
            if is_text and _in_todays_words(stored) == _in_todays_words(rerun):
                return
            if not self.same_code and at.endswith(_PROSE_KEYS) and _reworded(stored, rerun):
                self.not_compared.append(f"{file}: the wording of {at}")
            else:
                self._differ(file, at, stored, rerun)

    def tables(self, file: str, stored: NotebookNode, rerun: NotebookNode | None) -> None:
        """A table is known by its caption, a row by its text and a column by its heading."""
        try:
            theirs = _tables(stored)
        except (KeyError, TypeError):
            self.differences.append(Difference(file, "has a table that cannot be read"))
        else:
            ours = _tables(rerun) if rerun else {}
            if not self.same_code:
                theirs, ours = _in_todays_words(theirs), _in_todays_words(ours)
            self._exhibit(file, theirs, ours, [])

    def columns(self, file: str, stored: Path, rerun: Path) -> None:
        """Two Parquet files, whose bytes can differ with the package that wrote them."""
        try:
            theirs = pd.read_parquet(stored)
        except (OSError, ValueError):
            self.differences.append(Difference(file, "is not a table that can be read"))
        else:
            self.fields(file, _columns(theirs), _columns(pd.read_parquet(rerun)))

    def lines(self, file: str, stored: list[str], rerun: list[str]) -> None:
        """Within a tolerance, a last digit may round the other way, and tied rows change places."""
        pairs: list[tuple[Any, Any]] = []
        for kind, start, end, first, last in SequenceMatcher(None, stored, rerun).get_opcodes():
            if kind != "equal":
                pairs += zip_longest(stored[start:end], rerun[first:last], fillvalue=_ABSENT)
        if self.largest_gap:
            theirs, ours = (
                [one[side] for one in pairs if one[side] is not _ABSENT] for side in (0, 1)
            )
            for line in list(theirs):
                if twin := next((other for other in ours if self._rounds_to(line, other)), None):
                    theirs.remove(line)
                    ours.remove(twin)
            pairs = list(zip_longest(theirs, ours, fillvalue=_ABSENT))
        for pair in pairs:
            self._differ(file, "text", *pair)

    def _rounds_to(self, stored: str, rerun: str) -> bool:
        if re.sub(FIGURE, "0", stored) != re.sub(FIGURE, "0", rerun):
            return False
        figures = (map(read_figure, re.findall(FIGURE, line)) for line in (stored, rerun))
        return all(
            abs(old - new) <= min(steps) + self.tolerance * max(abs(new), _SMALLEST_SCALE)
            for (old, new), steps in (
                zip(*both, strict=True) for both in zip(*figures, strict=True)
            )
        )

    def _exhibit(self, file: str, stored: Any, rerun: Any, path: list[str]) -> None:
        if isinstance(stored, dict) and isinstance(rerun, dict):
            for key in stored | rerun:
                self._exhibit(file, stored.get(key, _ABSENT), rerun.get(key, _ABSENT), [*path, key])
        elif rerun is _ABSENT and not self.same_code:
            self.not_compared.append(f"{file}: {' / '.join(path)}")
        else:
            self.fields(file, stored, rerun, " / ".join(path))

    def _numbers(self, file: str, at: str, stored: float, rerun: float) -> None:
        self.numbers += 1
        if stored == rerun or (stored != stored and rerun != rerun):
            return
        if isinstance(stored, float) or isinstance(rerun, float):
            gap = abs(stored - rerun) / max(abs(stored), abs(rerun), _SMALLEST_SCALE)
        else:
            gap = math.inf
        if gap <= self.tolerance:
            self.largest_gap = max(self.largest_gap, gap)
        else:
            self._differ(file, at, stored, rerun)

    def _differ(self, file: str, at: str, stored: Any, rerun: Any) -> None:
        if stored is _ABSENT:
            difference = Difference(file, "only in the rerun", at, rerun=rerun)
        elif rerun is _ABSENT:
            difference = Difference(file, "only in the run", at, stored)
        else:
            difference = Difference(file, "different", at, stored, rerun)
        self.differences.append(difference)


def read_figure(text: str) -> tuple[float, float]:
    """The value of a `FIGURE`, and of one in its last digit. Zeros after two digits are padding."""
    plain = text.replace("×10", "e").translate(_LOWERED)
    digits, exponent, word = re.findall(r"(-?[\d.]+)(?:e([-+]?\d+))?\s?([a-z]{,2})", plain.lower())[
        0
    ]
    whole, point, decimals = digits.lstrip("-").partition(".")
    last = -len(decimals) if point else len(whole) - max(len(whole.rstrip("0")), min(len(whole), 2))
    power = int(exponent or 0) + _POWERS.get(word, 0)
    return float(f"{digits}e{power}"), float(f"1e{last + power}")


def _is_number(value: object) -> bool:
    return type(value) in (int, float)


def _in_todays_words(content: Any) -> Any:
    """Texts, and the keys of mappings. Runs of format 1 say "law", and "by calendar year"."""
    if isinstance(content, dict):
        return {_in_todays_words(key): _in_todays_words(value) for key, value in content.items()}
    if not isinstance(content, str):
        return content
    content = content.replace("by calendar year", "by year")
    return _LAW.sub(lambda found: "Distribution" if found[1] == "L" else "distribution", content)


def _reworded(stored: object, rerun: object) -> bool:
    """The new sentence still has every figure of the old."""
    if isinstance(stored, str) and isinstance(rerun, str):
        return set(_NUMBER.findall(stored)) <= set(_NUMBER.findall(rerun))
    return False


def _by_name(members: list[Any]) -> dict[Any, Any]:
    """By position, unless every member has a name."""
    if all(isinstance(one, dict) and one.keys() & _NAMING_KEYS for one in members):
        names = (", ".join(str(one[key]) for key in _NAMING_KEYS if key in one) for one in members)
        return dict(zip(_distinct(names), members, strict=True))
    return dict(enumerate(members))


def _columns(frame: pd.DataFrame) -> dict[Any, list[Any]]:
    """In JSON's types."""
    return {
        name: (column if column.dtype.kind in "iuf" else column.map(str)).tolist()
        for name, column in frame.items()
    }


def _tables(notebook: NotebookNode) -> dict[str, Any]:
    outputs = (output for cell in notebook.cells for output in cell.get("outputs", []))
    marks = (output.get("metadata", {}) for output in outputs)
    tables = [mark[TABLE_VALUES] for mark in marks if TABLE_VALUES in mark]
    captions = _distinct(table["caption"] for table in tables)
    return {name: _rows(*table["rows"]) for name, table in zip(captions, tables, strict=True)}


def _rows(headings: list[str], *rows: list[Any]) -> dict[str, Any]:
    columns = _distinct(headings)
    labels = (", ".join(one for one in row if one and isinstance(one, str)) for row in rows)
    return {
        label: {name: one for name, one in zip(columns, row, strict=False) if type(one) is not str}
        for label, row in zip(_distinct(text or "row" for text in labels), rows, strict=True)
    }


def _distinct(names: Iterable[str]) -> list[str]:
    seen, distinct = Counter[str](), []
    for name in names:
        seen[name] += 1
        distinct.append(name if seen[name] == 1 else f"{name} #{seen[name]}")
    return distinct
