"""Comparing what a run stored with what a rerun gives, and how far each figure may move.

Another processor changes the last bits of every exponential. Fits converge far beyond that, but
the bits can still decide which grid is used, or on which side of the data a replicate falls. So in
another environment each figure may move by its own error, and no further.
"""

import math
import re
from collections.abc import Mapping
from dataclasses import dataclass, field
from difflib import SequenceMatcher
from itertools import zip_longest
from pathlib import Path
from typing import Any, NamedTuple

import pandas as pd
from nbformat import NotebookNode

from oprisk_lib.aggregation import coarse_fft, fft
from oprisk_lib.fitting.selection import title_of
from oprisk_lib.formats import numbered_repeats
from oprisk_lib.model.study import Study
from oprisk_lib.report.display import table_records
from oprisk_lib.runs.store import HISTORIES

# Relative tolerances. The run and the rerun can each be out by a grid's tolerance.
ROUNDING = 1e-6  # For the losses, and whatever is only summed from them.
FINE_GRID = 2 * fft.TOLERANCE
COARSE_GRID = 2 * coarse_fft.TOLERANCE
STANDARD_ERROR = 0.01  # It is printed to two digits, and its sampling error is larger.

DIFFERENT = "different"  # The `problem` of a field that has two values.

# A figure as `formats`, a spreadsheet or a person writes it.
FIGURE = (
    r"[−-]?\d+(?:,\d{3})*(?:\.\d+)?(?:e[-+]\d+|×10⁻?[⁰¹²³⁴⁵⁶⁷⁸⁹]+)?"
    r"(?:\s?(?i:k|mn?|bn|tn|thousand|[mb]illion|trillion)\b)?"
)
_SIGNED_FIGURE = re.compile(rf"[+<]?({FIGURE})")
_POWERS = {"k": 3, "th": 3, "m": 6, "mn": 6, "mi": 6, "bn": 9, "bi": 9, "tn": 12, "tr": 12}
_TO_ASCII = str.maketrans("−⁻⁰¹²³⁴⁵⁶⁷⁸⁹", "--0123456789", ",")
_PRINTED_SCALES = (1, 0.01, 1e3, 1e6, 1e9)  # A figure may be in percent, or in a table's thousands.

# Members of a list are matched by these keys, so that one more finding does not shift the rest.
_NAMING_KEYS = ("id", "name", "business_line", "event_type", "measure", "engine")
_PROSE_KEYS = (".message", ".advice", ".title", ".note")
_MEMBER = re.compile(r"\[[^]]*\](?=\.)")
_ABSENT: Any = object()

# These match the path of a field, without the brackets that name the members of lists.
_DATA = re.compile(r"data\.")
_HEADLINE = re.compile(r"(capital|measures|adjustments)\.|adjusted_car|(model\.)?units\.")
_CAPITAL = re.compile(r"(capital|measures)\.|(.*\.)?(adjusted_)?car$")
_INTERVAL = re.compile(
    r"(published\.)?sensitivity\.(interval\w*|ranges|elements)\.(low|high|centring|grid_error)$"
    r"|(capital\.)?prudent_car$"
)
_FAILURES = re.compile(r"(published\.)?sensitivity\.interval\w*\.(failed|unsettled)$")
_P_VALUE = re.compile(r"candidates\..*tests\..*\.p_value$")
_STANDARD_ERROR = re.compile(r"candidates\..*\.standard_errors\.")
_DIFFERENCES = (".unexpected_loss", ".risk_tolerance")  # They keep the error of the capital.


@dataclass(frozen=True)
class Tolerances:
    """The relative errors of `capital` and of its `interval`, and the `replicates` of a test."""

    capital: float = FINE_GRID
    interval: float = COARSE_GRID
    replicates: int = 199

    @classmethod
    def of(cls, rerun: dict[str, Any], study: Study) -> "Tolerances":
        """Take the errors from the `rerun`'s results, so that no stored figure can widen them.

        A simulated capital has a larger error than the coarse grid's. But the rerun draws the same
        random numbers, so it is held to that.
        """
        car = rerun["capital"]["car"]
        is_simulated = rerun["capital"].get("engine") == "monte_carlo"
        interval = rerun.get("sensitivity", {}).get("interval", {})
        ends = [interval[end] for end in ("low", "high") if car and interval.get(end)]
        nearer = min((abs(math.log(end / car)) for end in ends), default=0.0)
        # The standard error of an end is a tenth of its log distance at 199 replicates.
        sampling = nearer / 10 * math.sqrt(199 / study.sensitivity.replicates)
        return cls(
            capital=COARSE_GRID if is_simulated else FINE_GRID,
            interval=max(sampling, COARSE_GRID),
            replicates=study.fit_tests.replicates,
        )

    def for_field(self, field: str, value: float, car: float = 0, is_data: bool = False) -> float:
        """Return the gap allowed in a `field` of the results, the model or a chapter's output.

        `value` is the rerun's, and `car` is any capital in the same record. `is_data` marks the
        saved losses.
        """
        path = re.sub(r"\[.*?\](?=[.\[]|$)", "", field)
        if _FAILURES.match(path):
            return 2 * math.sqrt(value + 1)
        if isinstance(value, int):
            return 0.0
        if _P_VALUE.match(path):
            return self._for_p_value(value)
        if path.endswith(_DIFFERENCES) and car:
            return self.capital * (abs(value) + car)
        share = COARSE_GRID
        if is_data or _DATA.match(path):
            share = ROUNDING
        elif _INTERVAL.match(path):
            share = self.interval
        elif _HEADLINE.match(path):
            share = self.capital
        elif _STANDARD_ERROR.match(path):
            share = STANDARD_ERROR
        return share * (abs(value) if _CAPITAL.match(path) else _scale(value))

    def for_cell(self, column: Mapping[str, Any], value: float, largest: float) -> float:
        """Return the gap allowed in a table's cell, given its entry in the table's `columns`.

        `value` is the rerun's, and `largest` is the largest amount in its row.
        """
        match column.get("error"):
            case "p_value":
                return self._for_p_value(value)
            case "standard_error":
                return STANDARD_ERROR * _scale(value)
            case "interval":
                return self.interval * (abs(value) + 1)  # A relative change has a ratio's error.
        if column.get("kind") == "amount":  # A small difference of large amounts keeps their error.
            return max(COARSE_GRID * _scale(value), FINE_GRID * largest)
        return COARSE_GRID * _scale(value)

    def _for_p_value(self, p: float) -> float:
        """Two of the bootstrap's standard errors, and one replicate."""
        return 2 * math.sqrt(abs(p * (1 - p)) / self.replicates) + 1 / self.replicates


@dataclass(frozen=True)
class Difference:
    """A `problem` with a `field` of a `file`, or with the whole file if `field` is empty."""

    file: str
    problem: str
    field: str = ""
    stored: Any = None
    rerun: Any = None


class _TableCell(NamedTuple):
    value: Any = _ABSENT
    column: Mapping[str, Any] = {}
    largest_in_row: float = 0.0


@dataclass
class Comparison:
    """The differences between a run and its rerun, which each method adds to.

    Attributes
    ----------
    tolerances
        If None, every figure must be the same to the last bit.
    same_code
        If False, the rerun may have more fields and reworded sentences.
    numbers, largest_gap
        How many numbers were compared, and the largest relative gap within tolerance.
    new
        The fields that only the rerun has.
    not_compared
        What the verdict does not vouch for.
    moved
        Each pair of figures that differ by more than rounding, but within their tolerance.
    borderline
        The titles of the candidate distributions whose verdict those moves have changed.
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
        """Compare the contents of a JSON or YAML file, at every depth.

        In the recursion, `at` is the path so far, and `car` is any capital in the same record.
        """
        if isinstance(stored, dict) and isinstance(rerun, dict):
            car = rerun["car"] if _is_number(rerun.get("car")) else 0
            for key in stored | rerun:
                path = f"{at}.{key}" if at else str(key)
                self.fields(file, stored.get(key, _ABSENT), rerun.get(key, _ABSENT), path, car)
        elif isinstance(stored, list) and isinstance(rerun, list):
            old, new = _by_name(stored), _by_name(rerun)
            for key in old | new:
                # One more amount or mixture component is another model, not a new field.
                if key not in old and isinstance(key, int):
                    self._differ(file, f"{at}[{key}]", _ABSENT, new[key])
                else:
                    self.fields(file, old.get(key, _ABSENT), new.get(key, _ABSENT), f"{at}[{key}]")
        elif stored is _ABSENT and not self.same_code:
            # A key that every member of a list has gained is listed once.
            _add_once(self.new, f"{file}: {_MEMBER.sub('[]', at)}")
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
                _add_once(self.not_compared, f"{file}: the wording of {_MEMBER.sub('[]', at)}")
            elif not (self._says_the_same(stored, rerun) or self._is_borderline(stored, rerun)):
                self._differ(file, at, stored, rerun)

    def candidates(self, file: str, stored: Any, rerun: Any) -> None:
        """Compare the fitted candidates. Call it first, as tables and sentences follow from them.

        A p-value that moves within its error can cross the significance level, and a fit on a
        ridge can end on a bound. The words about such a candidate then differ, though all is well.
        """
        known = len(self.differences)
        self.fields(file, stored, rerun)
        if not self.tolerances:
            return
        by_candidate: dict[int, list[Difference]] = {}
        for difference in self.differences[known:]:
            found = re.match(r"candidates\[(\d+)\]\.candidate\.", difference.field)
            if found:
                by_candidate.setdefault(int(found[1]), []).append(difference)
        for index, differences in by_candidate.items():
            entry = rerun["candidates"][index]
            is_flawed = (entry["candidate"]["fit"] or {}).get("flaw")
            if is_flawed or all(".objections" in one.field for one in differences):
                self.differences[:] = [one for one in self.differences if one not in differences]
                title = title_of(entry["candidate"]["name"])
                self.borderline.add(title)
                self.not_compared.append(
                    f"Rows and sentences that name the {title} distribution, as its fit or verdict "
                    f"for {entry['unit']} turns on the last digits"
                )

    def tables(self, file: str, chapter: str, stored: NotebookNode, rerun: NotebookNode) -> None:
        """Compare the unrounded values in the tables of two executed notebooks.

        Tables are matched by caption, rows by their text, and columns by heading. A column's kind
        and error are the rerun's, so that a stored notebook cannot widen its tolerance.
        """
        try:
            stored_cells = self._cells(stored)
        except (KeyError, TypeError):
            self.differences.append(Difference(file, "has a table that cannot be read"))
            return
        rerun_cells = self._cells(rerun)
        for key in stored_cells | rerun_cells:
            old = stored_cells.get(key, _TableCell()).value
            new, column, largest = rerun_cells.get(key, _TableCell())
            if self._is_borderline(key[1]):
                continue
            if _is_number(old) and _is_number(new):
                if not self.tolerances or not (old % 1 or new % 1):  # A count must be the same.
                    allowed = 0.0
                elif chapter == "eda":  # It only describes the losses.
                    allowed = ROUNDING * _scale(new)
                else:
                    allowed = self.tolerances.for_cell(column, new, largest)
                self._numbers(file, " / ".join(key), old, new, allowed)
            elif old != new:
                self._differ(file, " / ".join(key), old, new)

    def columns(self, file: str, stored: Path, rerun: Path) -> None:
        """Compare two Parquet files, whose bytes can differ with the package that wrote them."""
        try:
            frame = pd.read_parquet(stored)
        except (OSError, ValueError):
            self.differences.append(Difference(file, "is not a table that can be read"))
        else:
            self.fields(file, _as_json(frame), _as_json(pd.read_parquet(rerun)))

    def lines(self, file: str, stored: list[str], rerun: list[str]) -> None:
        """Compare two texts, line by line.

        If figures have moved, so may their printed digits, and tied rows may change places.
        """
        changes = [
            (stored[start:end], rerun[first:last])
            for kind, start, end, first, last in SequenceMatcher(None, stored, rerun).get_opcodes()
            if kind != "equal"
        ]
        if self.largest_gap:
            old = [line for lines, _ in changes for line in lines if not self._is_borderline(line)]
            new = [line for _, lines in changes for line in lines if not self._is_borderline(line)]
            for line in list(old):
                twin = next((other for other in new if self._says_the_same(line, other)), None)
                if twin:
                    old.remove(line)
                    new.remove(twin)
            changes = [(old, new)]
        for old, new in changes:
            for before, after in zip_longest(old, new, fillvalue=_ABSENT):
                self._differ(file, "text", before, after)

    def _says_the_same(self, stored: str, rerun: str) -> bool:
        """Whether the words are the same, and each figure is the same or has moved as allowed."""
        if not self.largest_gap or _masked(stored) != _masked(rerun):
            return False
        old, new = _SIGNED_FIGURE.findall(stored), _SIGNED_FIGURE.findall(rerun)
        return all(map(self._is_same_figure, old, new))

    def _is_same_figure(self, stored: str, rerun: str) -> bool:
        old, old_digit = read_figure(stored)
        new, new_digit = read_figure(rerun)
        if abs(old - new) <= min(old_digit, new_digit) + ROUNDING * _scale(new):
            return True
        return any(
            abs(then / scale - old) <= old_digit and abs(now / scale - new) <= new_digit
            for then, now in self.moved
            for scale in _PRINTED_SCALES
        )

    def _is_borderline(self, *texts: str) -> bool:
        return any(title.lower() in text.lower() for title in self.borderline for text in texts)

    def _cells(self, notebook: NotebookNode) -> dict[tuple[str, str, str], _TableCell]:
        """Each value that is not text, by its table's caption, its row's text and its heading."""
        tables = table_records(notebook)
        captions = numbered_repeats(table["caption"] for table in tables)
        cells = {}
        for caption, table in zip(captions, tables, strict=True):
            headings, *rows = table["rows"]
            headings = numbered_repeats(headings)
            columns = table.get("columns") or [{"kind": None}] * len(headings)
            for label, row in zip(numbered_repeats(map(self._label, rows)), rows, strict=True):
                amounts = [
                    abs(value)
                    for value, column in zip(row, columns, strict=False)
                    if column["kind"] == "amount" and _is_number(value)
                ]
                largest = max(amounts, default=0.0)
                for heading, value, column in zip(headings, row, columns, strict=False):
                    if not isinstance(value, str):
                        cells[caption, label, heading] = _TableCell(value, column, largest)
        return cells

    def _label(self, row: list[Any]) -> str:
        """A row's text. Any figures in it are compared with the rest of the notebook's text."""
        text = ", ".join(value for value in row if value and isinstance(value, str))
        return (_masked(text) if self.tolerances else text) or "row"

    def _numbers(self, file: str, at: str, stored: float, rerun: float, allowed: float) -> None:
        self.numbers += 1
        if stored == rerun or (stored != stored and rerun != rerun):  # Or both are NaN.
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
            difference = Difference(file, DIFFERENT, at, stored, rerun)
        self.differences.append(difference)


def read_figure(text: str) -> tuple[float, float]:
    """Return the value of a `FIGURE`, and that of one in its last digit.

    'EUR 4.20m' gives 4.2e6 and 1e4. Trailing zeros after two digits are taken for padding.
    """
    plain = text.replace("×10", "e").translate(_TO_ASCII).lower()
    digits, exponent, word = re.findall(r"(-?[\d.]+)(?:e([-+]?\d+))?\s?([a-z]{,2})", plain)[0]
    whole, point, decimals = digits.lstrip("-").partition(".")
    significant = max(len(whole.rstrip("0")), min(len(whole), 2))
    last = -len(decimals) if point else len(whole) - significant
    power = int(exponent or 0) + _POWERS.get(word, 0)
    return float(f"{digits}e{power}"), float(f"1e{last + power}")


def _scale(value: float) -> float:
    """What a relative tolerance is taken of. A ratio less one has the error of the ratio."""
    return max(abs(value), 1.0)


def _is_number(value: object) -> bool:
    return type(value) in (int, float)


def _masked(text: str) -> str:
    return _SIGNED_FIGURE.sub("#", text)


def _add_once(notes: list[str], text: str) -> None:
    if text not in notes:
        notes.append(text)


def _by_name(members: list[Any]) -> dict[Any, Any]:
    """The members by name or, unless every one has a name, by position."""
    if all(isinstance(one, dict) and one.keys() & _NAMING_KEYS for one in members):
        names = (", ".join(str(one[key]) for key in _NAMING_KEYS if key in one) for one in members)
        return dict(zip(numbered_repeats(names), members, strict=True))
    return dict(enumerate(members))


def _as_json(frame: pd.DataFrame) -> dict[Any, list[Any]]:
    return {
        name: (column if column.dtype.kind in "iuf" else column.map(str)).tolist()
        for name, column in frame.items()
    }
