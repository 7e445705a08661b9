"""Setting what a run stored beside what a rerun gives, field by field."""

import math
import re
from dataclasses import dataclass, field
from difflib import SequenceMatcher
from itertools import zip_longest
from pathlib import Path
from typing import Any

import pandas as pd
from nbformat import NotebookNode

from oprisk_lib.fitting.selection import title_of
from oprisk_lib.formats import numbered_repeats
from oprisk_lib.report.display import TABLE_VALUES
from oprisk_lib.runs.audit.tolerances import ROUNDING, Tolerances
from oprisk_lib.runs.handover import HISTORIES

# A figure as `formats`, a spreadsheet or a person writes it.
FIGURE = (
    r"[−-]?\d+(?:,\d{3})*(?:\.\d+)?(?:e[-+]\d+|×10⁻?[⁰¹²³⁴⁵⁶⁷⁸⁹]+)?"
    r"(?:\s?(?i:k|mn?|bn|tn|thousand|[mb]illion|trillion)\b)?"
)
_POWERS = {"k": 3, "th": 3, "m": 6, "mn": 6, "mi": 6, "bn": 9, "bi": 9, "tn": 12, "tr": 12}
_LOWERED = str.maketrans("−⁻⁰¹²³⁴⁵⁶⁷⁸⁹", "--0123456789", ",")

# Members of a list are matched by these keys, so that one more finding does not shift the rest.
_NAMING_KEYS = ("id", "name", "business_line", "event_type", "measure", "engine")
_PROSE_KEYS = (".message", ".advice", ".title", ".note")
_MEMBER = re.compile(r"\[[^]]*\](?=\.)")
_SIGNED_FIGURE = re.compile(rf"[+<]?({FIGURE})")
_PRINTED_SCALES = (1, 0.01, 1e3, 1e6, 1e9)  # A figure may be in percent, or in a table's thousands.
_ABSENT: Any = object()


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
    """With no `tolerances`, every figure must come back to the last bit.

    Other code than the run's may add fields and reword sentences: `new` lists what only the rerun
    has, and `not_compared` what the verdict does not vouch for. `moved` has each pair of figures
    that differ by more than rounding, but within their tolerance. `borderline` has the titles of
    the candidate distributions whose verdict those moves have changed.
    """

    tolerances: Tolerances | None = None
    same_code: bool = True
    numbers: int = 0
    largest_gap: float = 0.0
    differences: list[Difference] = field(default_factory=list)
    new: list[str] = field(default_factory=list)
    not_compared: list[str] = field(default_factory=list)
    moved: set[tuple[float, float]] = field(default_factory=set)
    borderline: set[str] = field(default_factory=set)

    def fields(self, file: str, stored: Any, rerun: Any, at: str = "", car: float = 0) -> None:
        """Every stored field must come back. `car` is the capital that stands beside this one."""
        if isinstance(stored, dict) and isinstance(rerun, dict):
            car = rerun["car"] if _is_number(rerun.get("car")) else 0
            for key in stored | rerun:
                members = stored.get(key, _ABSENT), rerun.get(key, _ABSENT)
                self.fields(file, *members, f"{at}.{key}" if at else str(key), car)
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
            _note(self.new, f"{file}: {_MEMBER.sub('[]', at)}")
        elif _is_number(stored) and _is_number(rerun):
            allowed = 0.0
            if self.tolerances and stored != rerun:
                is_data = Path(file).parent.name in HISTORIES
                allowed = self.tolerances.for_field(at, rerun, car, is_data)
            self._numbers(file, at, stored, rerun, allowed)
        elif type(stored) is not type(rerun) or stored != rerun:
            are_texts = isinstance(stored, str) and isinstance(rerun, str)
            if not (are_texts and at.endswith(_PROSE_KEYS)):
                self._differ(file, at, stored, rerun)
            elif not self.same_code:
                _note(self.not_compared, f"{file}: the wording of {_MEMBER.sub('[]', at)}")
            elif not (self._says_the_same(stored, rerun) or self._is_borderline(stored, rerun)):
                self._differ(file, at, stored, rerun)

    def candidates(self, file: str, stored: Any, rerun: Any) -> None:
        """The fitted candidates. Compare them first, as the tables and sentences follow from them.

        A p-value that moves within its error can cross the significance level, and a fit on a
        ridge can end on a bound. The words about such a candidate then differ, though all is well.
        """
        start = len(self.differences)
        self.fields(file, stored, rerun)
        found: dict[int, list[Difference]] = {}
        for difference in self.differences[start:] if self.tolerances else ():
            if place := re.match(r"candidates\[(\d+)\]\.candidate\.", difference.field):
                found.setdefault(int(place[1]), []).append(difference)
        for index, differences in found.items():
            entry = rerun["candidates"][index]
            is_flawed = (entry["candidate"]["fit"] or {}).get("flaw")
            if is_flawed or all(".objections" in one.field for one in differences):
                self.differences[:] = [one for one in self.differences if one not in differences]
                self.borderline.add(title := title_of(entry["candidate"]["name"]))
                self.not_compared.append(
                    f"Rows and sentences that name the {title} distribution, as its fit or verdict "
                    f"for {entry['unit']} turns on the last digits"
                )

    def tables(self, file: str, chapter: str, stored: NotebookNode, rerun: NotebookNode) -> None:
        """A table is known by its caption, a row by its text and a column by its heading."""
        try:
            theirs = self._cells(stored)
        except (KeyError, TypeError):
            self.differences.append(Difference(file, "has a table that cannot be read"))
            return
        ours = self._cells(rerun)
        for key in theirs | ours:
            old, _ = theirs.get(key, (_ABSENT, 0.0))
            new, largest = ours.get(key, (_ABSENT, 0.0))
            if self._is_borderline(key[1]):
                continue
            if _is_number(old) and _is_number(new):
                allowed = 0.0
                if self.tolerances and (old % 1 or new % 1):  # A count must be the same.
                    allowed = self.tolerances.for_cell(chapter, key[2], new, largest)
                self._numbers(file, " / ".join(key), old, new, allowed)
            elif old != new:
                self._differ(file, " / ".join(key), old, new)

    def columns(self, file: str, stored: Path, rerun: Path) -> None:
        """Two Parquet files, whose bytes can differ with the package that wrote them."""
        try:
            theirs = pd.read_parquet(stored)
        except (OSError, ValueError):
            self.differences.append(Difference(file, "is not a table that can be read"))
        else:
            self.fields(file, _columns(theirs), _columns(pd.read_parquet(rerun)))

    def lines(self, file: str, stored: list[str], rerun: list[str]) -> None:
        """If figures have moved, so may their printed digits, and tied rows may change places."""
        pairs: list[tuple[Any, Any]] = []
        for kind, start, end, first, last in SequenceMatcher(None, stored, rerun).get_opcodes():
            if kind != "equal":
                pairs += zip_longest(stored[start:end], rerun[first:last], fillvalue=_ABSENT)
        if self.largest_gap:
            theirs, ours = (
                [one for one in side if one is not _ABSENT and not self._is_borderline(one)]
                for side in ([old for old, _ in pairs], [new for _, new in pairs])
            )
            for line in list(theirs):
                if twin := next((one for one in ours if self._says_the_same(line, one)), None):
                    theirs.remove(line)
                    ours.remove(twin)
            pairs = list(zip_longest(theirs, ours, fillvalue=_ABSENT))
        for pair in pairs:
            self._differ(file, "text", *pair)

    def _says_the_same(self, stored: str, rerun: str) -> bool:
        """The words are the same, and each figure is, or is the print of one that has moved."""
        if not self.largest_gap or _masked(stored) != _masked(rerun):
            return False
        figures = (map(read_figure, _SIGNED_FIGURE.findall(line)) for line in (stored, rerun))
        return all(map(self._is_same_figure, *figures))

    def _is_same_figure(self, stored: tuple[float, float], rerun: tuple[float, float]) -> bool:
        (old, old_digit), (new, new_digit) = stored, rerun
        if abs(old - new) <= min(old_digit, new_digit) + ROUNDING * max(abs(new), 1):
            return True
        return any(
            abs(then / scale - old) <= old_digit and abs(now / scale - new) <= new_digit
            for then, now in self.moved
            for scale in _PRINTED_SCALES
        )

    def _is_borderline(self, *texts: str) -> bool:
        return any(title.lower() in text.lower() for title in self.borderline for text in texts)

    def _cells(self, notebook: NotebookNode) -> dict[tuple[str, str, str], tuple[Any, float]]:
        """Each value that is no text. An amount comes with the largest one in its row."""
        outputs = (output for cell in notebook.cells for output in cell.get("outputs", []))
        marks = (output.get("metadata", {}) for output in outputs)
        tables = [mark[TABLE_VALUES] for mark in marks if TABLE_VALUES in mark]
        # The figures within a label are compared where the notebook's text is.
        label = _masked if self.tolerances else str
        cells = {}
        for caption, table in zip(
            numbered_repeats(one["caption"] for one in tables), tables, strict=True
        ):
            headings, *rows = table["rows"]
            kinds = enumerate(table.get("columns", ()))
            amounts = [place for place, column in kinds if column["kind"] == "amount"]
            texts = (", ".join(one for one in row if one and isinstance(one, str)) for row in rows)
            for name, row in zip(
                numbered_repeats(label(one) or "row" for one in texts), rows, strict=True
            ):
                sizes = [
                    abs(one) for at, one in enumerate(row) if at in amounts and _is_number(one)
                ]
                for place, (heading, value) in enumerate(
                    zip(numbered_repeats(headings), row, strict=False)
                ):
                    if not isinstance(value, str):
                        largest = max(sizes, default=0.0) if place in amounts else 0.0
                        cells[caption, name, heading] = value, largest
        return cells

    def _numbers(self, file: str, at: str, stored: float, rerun: float, allowed: float) -> None:
        self.numbers += 1
        if stored == rerun or (stored != stored and rerun != rerun):
            return
        if not abs(stored - rerun) <= allowed < math.inf:
            self._differ(file, at, stored, rerun)
            return
        gap = abs(stored - rerun) / max(abs(stored), abs(rerun), 1)
        self.largest_gap = max(self.largest_gap, gap)
        if gap > ROUNDING:
            self.moved.add((stored, rerun))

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


def _masked(text: str) -> str:
    return _SIGNED_FIGURE.sub("#", text)


def _note(notes: list[str], text: str) -> None:
    if text not in notes:
        notes.append(text)


def _by_name(members: list[Any]) -> dict[Any, Any]:
    """By position, unless every member has a name."""
    if all(isinstance(one, dict) and one.keys() & _NAMING_KEYS for one in members):
        names = (", ".join(str(one[key]) for key in _NAMING_KEYS if key in one) for one in members)
        return dict(zip(numbered_repeats(names), members, strict=True))
    return dict(enumerate(members))


def _columns(frame: pd.DataFrame) -> dict[Any, list[Any]]:
    """In JSON's types."""
    return {
        name: (column if column.dtype.kind in "iuf" else column.map(str)).tolist()
        for name, column in frame.items()
    }
