"""Fitting a table to the width of a page, for the PDF and for Word. Lengths are in points."""

import re
from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np
from bs4 import Tag
from numpy.typing import NDArray

from oprisk_lib.report.documents import fonts
from oprisk_lib.report.documents.exhibits import is_blank, is_right, name_of, rows_of
from oprisk_lib.report.documents.markup import element, first, named, text_of

TEXT_WIDTH = 481.8  # A4, less margins of 2 cm.
SIZES = (8.5, 7.5)  # Of the type. A table that fits in neither is cut into panels.
PADDING, GUTTER = 5, 6  # On each side of a cell; and more where text follows figures.
STEP = 4
ROOM = 22  # Added to each column of a table that is too narrow to fill the page.
NARROWEST_TABLE, NEARLY_FULL = 0.4 * TEXT_WIDTH, 0.75 * TEXT_WIDTH
# In multiples of the type's size:
LONGEST_WORD, HASH = 14, 36  # A longer word may break anywhere.
NARROWEST_PROSE, PANEL_LABEL, SIGNATURE = 7, 18, 24

Lengths = NDArray[np.float64]


@dataclass(frozen=True)
class Panel:
    """Some of a table's `columns`, their `widths`, and about how many `lines` each row takes."""

    columns: list[int]
    widths: list[float]
    gutters: list[float]
    size: float
    lines: list[int]


class Ruler:
    """Measures the text of a report's tables as the PDF sets it, in multiples of its size."""

    def __init__(self, report: Tag) -> None:
        text = " " + "".join(table.get_text() for table in named(report, "table"))
        self._widths = [fonts.character_widths(text, bold) for bold in (False, True)]

    def width(self, text: str, cell: Tag) -> float:
        inside = {part.name for part in cell.descendants if isinstance(part, Tag)}
        widths = self._widths[cell.name == "th" or bool(inside & {"b", "strong"})]
        stretch = 1.4 if "code" in inside else 1.02  # Kerning widens a few pairs.
        return stretch * sum(widths[character] for character in text)

    def extent(self, cell: Tag) -> tuple[float, float]:
        """The width of its text, and of the longest word in it."""
        text = text_of(cell)
        return self.width(text, cell), max(self.width(word, cell) for word in words(text))


def words(text: str) -> list[str]:
    """The pieces between which a line may break."""
    return re.split(r"[ \t\r\n]+|(?<=[a-z]-)(?=[a-z])", text)


def fit(table: Tag, ruler: Ruler) -> list[Panel]:
    """One panel, unless the table is too wide. Then each panel repeats the first column."""
    rows = rows_of(table)
    whole, word = np.array([[ruler.extent(cell) for cell in row] for row in rows]).transpose(
        2, 0, 1
    )
    right = np.array([is_right(cell) for cell in rows[-1]])
    gutters = GUTTER * np.append(False, right[:-1] & ~right[1:])
    margins = 2 * PADDING + gutters
    if is_blank(table):
        whole[1:] = SIGNATURE
    body = whole[bool(table.thead) :].max(axis=0, initial=0)
    size, least = _least(whole, word.max(axis=0), body, right, TEXT_WIDTH - margins.sum())
    panels = []
    for columns in _groups(size * least + margins):
        texts = size * whole[:, columns]
        inner = _share(size * least[columns], texts, margins[columns].sum())
        widths, lines = inner + margins[columns], np.ceil(texts / (inner + 0.01)).max(axis=1)
        counts = np.maximum(lines, 1).astype(int).tolist()
        panels.append(Panel(columns, widths.tolist(), gutters[columns].tolist(), size, counts))
    return panels


def caption(table: Tag, panel: int) -> Tag:
    further = element("caption", element("b", f"{name_of(table)},"), " further columns.")
    return further if panel else first(table, "caption")


def _least(
    whole: Lengths, word: Lengths, body: Lengths, right: NDArray[np.bool_], room: float
) -> tuple[float, Lengths]:
    """The size of the type, and what each column cannot do without.

    A figure never wraps, text is not squeezed to a word a line, and a hash stays whole if it can.
    """
    unwrapped = np.minimum(body, np.where(right, LONGEST_WORD, NARROWEST_PROSE))
    heading = np.minimum(whole[0] / 3, NARROWEST_PROSE)
    least = np.maximum.reduce([np.minimum(word, LONGEST_WORD), unwrapped, heading])
    with_hashes = np.maximum(least, np.where(word <= HASH, word, 0))
    for size, lengths in ((SIZES[0], with_hashes), (SIZES[0], least), (SIZES[1], least)):
        if size * lengths.sum() <= room:
            return size, lengths
    least[0] = max(least[0], min(body[0], PANEL_LABEL))
    return SIZES[1], least


def _groups(low: Lengths) -> Iterator[list[int]]:
    """As few as will fit, and of about equal width."""
    room, rest = TEXT_WIDTH - low[0], list(range(1, len(low)))
    while True:
        left = low[rest].sum()
        aim = left / max(np.ceil(left / room), 1)
        ends = np.cumsum(low[rest])
        taken = max(int(((ends <= room) & (ends - low[rest] < aim)).sum()), 1)
        yield [0, *rest[:taken]]
        if not (rest := rest[taken:]):
            return


def _share(least: Lengths, texts: Lengths, margins: float) -> Lengths:
    """Spare width goes, a little at a time, to the column where it saves the most lines."""
    ample = np.maximum(least, texts.max(axis=0))
    if ample.sum() + margins <= TEXT_WIDTH:
        total = max(ample.sum() + margins + ROOM * len(ample), NARROWEST_TABLE)
        total = TEXT_WIDTH if total > NEARLY_FULL else total
        return ample + (total - margins - ample.sum()) / len(ample)
    widths = least.copy()
    while (spare := TEXT_WIDTH - margins - widths.sum()) > 0.01:
        steps = np.minimum(ample - widths, min(spare, STEP))
        saved = _height(texts, widths) - _height(texts, widths + np.diag(steps)[:, None])
        best = np.argmax(np.where(steps > 1e-6, saved / (steps + 1e-9), -1))
        widths[best] += steps[best]
    return widths


def _height(texts: Lengths, widths: Lengths) -> Lengths:
    """A row is as tall as its tallest cell. The norm is a maximum that each cell can move."""
    ratios = texts / (widths + 0.01)
    return np.linalg.norm(np.where(ratios > 1, ratios + 0.5, 1), ord=4, axis=-1).sum(axis=-1)
