"""How an object displays itself at the prompt and in a notebook, and tables as text and HTML."""

import re
from abc import ABC, abstractmethod
from collections.abc import Container, Iterable, Mapping, Sequence
from dataclasses import dataclass
from html import escape
from typing import Any

from oprisk_lib.formats import MISSING, printable

LONGEST_LINE = 240
# Without this attribute, JupyterLab sets the text between two dollar signs as a formula.
NO_FORMULAS = 'class="mathjax_ignore tex2jax_ignore"'

_FIGURE = re.compile(rf"[-−+<]?\d\S*|infinite|{re.escape(MISSING)}|")


class Shown(ABC):
    """A base class that gives one line for `repr`, and a `Card` for `print` and for a notebook."""

    def __init_subclass__(cls, **options: Any) -> None:
        super().__init_subclass__(**options)
        # A dataclass replaces an inherited __repr__, but keeps one that the class defines.
        cls.__repr__ = Shown.__repr__  # type: ignore[method-assign]

    @abstractmethod
    def brief(self) -> str:
        """Describe the object in one line."""

    @abstractmethod
    def card(self) -> "Card":
        """Return the title, facts and table that describe the object in full."""

    def __repr__(self) -> str:
        line = _as_line(self.brief())
        return f"<{line if len(line) <= LONGEST_LINE else line[: LONGEST_LINE - 3] + '...'}>"

    def __str__(self) -> str:
        return self.card().text()

    def _repr_html_(self) -> str:
        return self.card().html()


@dataclass(frozen=True)
class Card:
    """A title, some `facts` by label, and a table whose `rows` have their cells by heading.

    All are plain text, and never read as markup.
    """

    title: str
    facts: Mapping[str, str]
    rows: Sequence[Mapping[str, str]] = ()

    def text(self) -> str:
        """Return the card for a terminal, with its columns lined up."""
        blocks = []
        if self.facts:
            blocks.append(_aligned(self.facts.items(), right=[False, False]))
        if self.rows:
            blocks.append(_aligned(*self._table()))
        return _as_line(self.title) + "\n" + "\n\n".join(blocks)

    def html(self) -> str:
        """Return the card for a notebook."""
        html = f"<p><b>{as_html(self.title)}</b></p>"
        if self.facts:
            rows = (
                f"<tr>{_cell('th', label)}{_cell('td', fact)}</tr>"
                for label, fact in self.facts.items()
            )
            html += f"<table><tbody>{''.join(rows)}</tbody></table>"
        if self.rows:
            html += f"<table>{html_rows(*self._table())}</table>"
        return f"<div {NO_FORMULAS}>{html}</div>"

    def _table(self) -> tuple[list[list[str]], list[bool]]:
        """The rows under their headings, and whether each column holds only figures."""
        headings = list(dict.fromkeys(heading for row in self.rows for heading in row))
        body = [[row.get(heading, "") for heading in headings] for row in self.rows]
        right = [all(map(_FIGURE.fullmatch, column)) for column in zip(*body, strict=True)]
        return [headings, *body], right


def as_html(text: str) -> str:
    """Escape plain text. A control character becomes the replacement character."""
    return escape(printable(text, "\ufffd"))


def html_rows(table: list[list[str]], right: list[bool], bold: Container[int] = ()) -> str:
    """Return the `<thead>` and `<tbody>` of a `table` of texts, whose first row is the headings.

    `right` says which columns are aligned to the right, and `bold` has positions in the body.
    """

    def line(tag: str, texts: list[str], is_bold: bool = False) -> str:
        cells = zip(texts, right, strict=True)
        return f"<tr>{''.join(_cell(tag, text, side, is_bold) for text, side in cells)}</tr>"

    headings, *rows = table
    body = "\n".join(line("td", row, position in bold) for position, row in enumerate(rows))
    return f"<thead>{line('th', headings)}</thead><tbody>{body}</tbody>"


def text_row(texts: Sequence[str], widths: list[int], right: list[bool]) -> str:
    """Return one indented line of a table for a terminal, with each text padded to its width."""
    cells = [
        text.rjust(width) if is_right else text.ljust(width)
        for text, width, is_right in zip(texts, widths, right, strict=True)
    ]
    return f"  {'  '.join(cells)}".rstrip()


def _cell(tag: str, text: str, is_right: bool = False, is_bold: bool = False) -> str:
    content = f"<b>{as_html(text)}</b>" if is_bold else as_html(text)
    return f'<{tag} style="text-align: {"right" if is_right else "left"}">{content}</{tag}>'


def _aligned(table: Iterable[Sequence[str]], right: list[bool]) -> str:
    rows = [list(map(_as_line, row)) for row in table]
    widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
    return "\n".join(text_row(row, widths, right) for row in rows)


def _as_line(text: str) -> str:
    """With the keyboard's minus sign, so that a figure can be pasted into code."""
    return " ".join(printable(text, "\ufffd").replace("−", "-").split())
