"""Fitting a table to the width of a page, for the PDF and for Word. Lengths are in points."""

import re
from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np
from bs4 import Tag
from numpy.typing import NDArray

from oprisk_lib.report.documents.markup import (
    alignment,
    element,
    first,
    is_blank,
    name_of,
    named,
    rows_of,
    text_of,
)
from oprisk_lib.report.documents.typesetting import character_widths

TEXT_WIDTH = 481.8  # A4, less margins of 2 cm.
NORMAL_SIZE = 8.5  # Of the font.
SMALL_SIZE = 7.5  # A table that does not fit at this size either is cut into panels.
PADDING = 5  # On each side of a cell.
GUTTER = 6  # More padding, where a column of text follows one of figures.
STEP = 4  # Spare width is shared out this much at a time.
EXTRA_ROOM = 22  # Added to each column of a table that is too narrow to fill the page.
NARROWEST_TABLE = 0.4 * TEXT_WIDTH
NEARLY_FULL = 0.75 * TEXT_WIDTH  # A wider table is stretched across the page.

# These are in ems.
LONGEST_WORD = 14  # A longer word may break anywhere,
LONGEST_HASH = 36  # but one up to this long is kept whole if there is room.
NARROWEST_PROSE = 7
PANEL_LABEL = 18  # For the first column, which each panel repeats.
SIGNATURE = 24  # For a cell of a form.

Lengths = NDArray[np.float64]


@dataclass(frozen=True)
class Panel:
    """The part of a table that is set across one page.

    `columns` are positions in the table, each with one of the `widths` and `gutters`. `size` is
    that of the font, and `lines` estimates how many lines each row takes.
    """

    columns: list[int]
    widths: list[float]
    gutters: list[float]
    size: float
    lines: list[int]


class Ruler:
    """Measures the text in the tables of a `report`, as the PDF will set it. Widths are in ems."""

    def __init__(self, report: Tag) -> None:
        text = " " + "".join(table.get_text() for table in named(report, "table"))
        self._regular = character_widths(text, "regular")
        self._bold = character_widths(text, "bold")

    def width(self, text: str, cell: Tag) -> float:
        """Return the width of `text` in the font of `cell`."""
        inside = {part.name for part in cell.descendants if isinstance(part, Tag)}
        widths = self._bold if cell.name == "th" or inside & {"b", "strong"} else self._regular
        stretch = 1.4 if "code" in inside else 1.02  # Kerning widens a few pairs.
        return stretch * sum(widths[character] for character in text)

    def extent(self, cell: Tag) -> tuple[float, float]:
        """Return the width of a cell's whole text, and that of its longest word."""
        text = text_of(cell)
        return self.width(text, cell), max(self.width(word, cell) for word in words(text))


def words(text: str) -> list[str]:
    """Split `text` at the places where a line may break."""
    return re.split(r"[ \t\r\n]+|(?<=[a-z]-)(?=[a-z])", text)


def fit(table: Tag, ruler: Ruler) -> list[Panel]:
    """Lay a table out as one panel or, if too wide, as several that repeat its first column."""
    rows = rows_of(table)
    extents = np.array([[ruler.extent(cell) for cell in row] for row in rows])
    texts = extents[:, :, 0]
    longest_words = extents[:, :, 1].max(axis=0)
    if is_blank(table):
        texts[1:] = SIGNATURE
    body = (texts[1:] if table.thead else texts).max(axis=0, initial=0)
    right = np.array([alignment(cell) == "right" for cell in rows[-1]])
    gutters = GUTTER * np.append(False, right[:-1] & ~right[1:])
    margins = 2 * PADDING + gutters
    size, least = _least_widths(texts[0], longest_words, body, right, TEXT_WIDTH - margins.sum())
    panels = []
    for columns in _groups(size * least + margins):
        in_points = size * texts[:, columns]
        inner = _share_out(size * least[columns], in_points, margins[columns].sum())
        lines = np.ceil(in_points / (inner + 0.01)).max(axis=1)
        panel = Panel(
            columns=columns,
            widths=(inner + margins[columns]).tolist(),
            gutters=gutters[columns].tolist(),
            size=size,
            lines=np.maximum(lines, 1).astype(int).tolist(),
        )
        panels.append(panel)
    return panels


def caption(table: Tag, panel: int) -> Tag:
    """Return the caption for a panel of a table, counting from 0."""
    if panel:
        return element("caption", element("b", f"{name_of(table)},"), " further columns.")
    return first(table, "caption")


def _least_widths(
    headings: Lengths, longest_words: Lengths, body: Lengths, right: NDArray[np.bool_], room: float
) -> tuple[float, Lengths]:
    """The size of the font, and the least width of each column in ems.

    A figure never wraps, text is not squeezed to a word a line, and a hash stays whole if it can.
    """
    least = np.maximum.reduce(
        [
            np.minimum(longest_words, LONGEST_WORD),
            np.minimum(body, np.where(right, LONGEST_WORD, NARROWEST_PROSE)),
            np.minimum(headings / 3, NARROWEST_PROSE),
        ]
    )
    with_hashes = np.maximum(least, np.where(longest_words <= LONGEST_HASH, longest_words, 0))
    for size, widths in ((NORMAL_SIZE, with_hashes), (NORMAL_SIZE, least), (SMALL_SIZE, least)):
        if size * widths.sum() <= room:
            return size, widths
    least[0] = max(least[0], min(body[0], PANEL_LABEL))
    return SMALL_SIZE, least


def _groups(widths: Lengths) -> Iterator[list[int]]:
    """The columns of each panel. Panels are as few as will fit, and of about equal width."""
    room = TEXT_WIDTH - widths[0]
    rest = list(range(1, len(widths)))
    while True:
        remaining = widths[rest].sum()
        target = remaining / max(np.ceil(remaining / room), 1)
        ends = np.cumsum(widths[rest])
        taken = max(int(((ends <= room) & (ends - widths[rest] < target)).sum()), 1)
        yield [0, *rest[:taken]]
        rest = rest[taken:]
        if not rest:
            return


def _share_out(least: Lengths, texts: Lengths, margins: float) -> Lengths:
    """Spare width goes, a little at a time, to the column where it saves the most lines."""
    ample = np.maximum(least, texts.max(axis=0))
    if ample.sum() + margins <= TEXT_WIDTH:
        total = max(ample.sum() + margins + EXTRA_ROOM * len(ample), NARROWEST_TABLE)
        total = TEXT_WIDTH if total > NEARLY_FULL else total
        return ample + (total - margins - ample.sum()) / len(ample)
    widths = least.copy()
    spare = TEXT_WIDTH - margins - widths.sum()
    while spare > 0.01:
        steps = np.minimum(ample - widths, min(spare, STEP))
        saved = _height(texts, widths) - _height(texts, widths + np.diag(steps)[:, None])
        best = np.argmax(np.where(steps > 1e-6, saved / (steps + 1e-9), -1))
        widths[best] += steps[best]
        spare = TEXT_WIDTH - margins - widths.sum()
    return widths


def _height(texts: Lengths, widths: Lengths) -> Lengths:
    """A row is as tall as its tallest cell. The 4-norm is a smooth stand-in for that maximum."""
    ratios = texts / (widths + 0.01)
    return np.linalg.norm(np.where(ratios > 1, ratios + 0.5, 1), ord=4, axis=-1).sum(axis=-1)
