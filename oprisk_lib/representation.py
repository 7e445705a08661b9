"""How a distribution, fit, model or result shows itself at the prompt and in a notebook's cell."""

import re
from abc import ABC, abstractmethod
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass
from html import escape
from typing import Any

from oprisk_lib.formats import MISSING

LONGEST_LINE = 240

_CONTROLS = re.compile(r"[\x00-\x08\x0b\x0c\x0e-\x1f\x7f-\x9f\ufffe\uffff]")
_FIGURE = re.compile(rf"[-−+<]?\d\S*|infinite|{re.escape(MISSING)}|")


def as_html(text: str) -> str:
    """Control characters, which no font can draw, become the replacement character."""
    return escape(_CONTROLS.sub("\ufffd", text))


def _as_line(text: str) -> str:
    """With the keyboard's minus sign, so that a figure can be pasted into code."""
    return " ".join(_CONTROLS.sub("\ufffd", text).replace("−", "-").split())


@dataclass(frozen=True)
class Card:
    """A title, `facts` by their labels, and a table of `rows`. Every text is shown as typed."""

    title: str
    facts: Mapping[str, str]
    rows: Sequence[Mapping[str, str]] = ()

    def text(self) -> str:
        blocks = ["\n".join(_text_lines(*grid)) for grid in (self._facts(), self._table())]
        return _as_line(self.title) + "\n" + "\n\n".join(filter(None, blocks))

    def html(self) -> str:
        (facts, left), (table, right) = self._facts(), self._table()
        labelled = "".join(_html_row(["th", "td"], row, left) for row in facts)
        parts = [f"<p><b>{as_html(self.title)}</b></p>"]
        parts += [f"<table><tbody>{labelled}</tbody></table>"] * bool(facts)
        if table:
            head = _html_row(["th"] * len(right), table[0], right)
            body = "".join(_html_row(["td"] * len(right), row, right) for row in table[1:])
            parts.append(f"<table><thead>{head}</thead><tbody>{body}</tbody></table>")
        # Jupyter would otherwise set what lies between two dollar signs as a formula.
        return f'<div class="mathjax_ignore tex2jax_ignore">{"".join(parts)}</div>'

    def _facts(self) -> tuple[list[list[str]], list[bool]]:
        return [list(fact) for fact in self.facts.items()], [False, False]

    def _table(self) -> tuple[list[list[str]], list[bool]]:
        """The headings and the rows, and for each column whether it holds figures."""
        names = list(dict.fromkeys(name for row in self.rows for name in row))
        body = [[row.get(name, "") for name in names] for row in self.rows]
        figures = [all(map(_FIGURE.fullmatch, column)) for column in zip(*body, strict=True)]
        return [names, *body] if body else [], figures


def _text_lines(grid: list[list[str]], right: list[bool]) -> Iterable[str]:
    grid = [list(map(_as_line, row)) for row in grid]
    widths = [max(map(len, column)) for column in zip(*grid, strict=True)]
    for row in grid:
        cells = zip(row, widths, right, strict=True)
        yield "".join(f"  {text:{'>' if r else '<'}{width}}" for text, width, r in cells).rstrip()


def _html_row(tags: list[str], texts: list[str], right: list[bool]) -> str:
    cells = (
        f'<{tag} style="text-align: {"right" if r else "left"}">{as_html(text)}</{tag}>'
        for tag, text, r in zip(tags, texts, right, strict=True)
    )
    return f"<tr>{''.join(cells)}</tr>"


class Shown(ABC):
    """`repr` gives one line. `print` gives the card as text, and a notebook as tables."""

    def __init_subclass__(cls, **options: Any) -> None:
        super().__init_subclass__(**options)
        # A dataclass replaces a __repr__ that it inherits, but keeps one that is its own.
        cls.__repr__ = Shown.__repr__  # type: ignore[method-assign]

    @abstractmethod
    def brief(self) -> str:
        """What it is, in a line."""

    @abstractmethod
    def card(self) -> Card: ...

    def __repr__(self) -> str:
        line = _as_line(self.brief())
        return f"<{line if len(line) <= LONGEST_LINE else line[: LONGEST_LINE - 3] + '...'}>"

    def __str__(self) -> str:
        return self.card().text()

    def _repr_html_(self) -> str:
        return self.card().html()
