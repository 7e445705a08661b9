"""The HTML report as a PDF/A, through pandoc and Typst."""

import json
import re
import tempfile
from collections.abc import Callable, Iterator
from concurrent.futures import ThreadPoolExecutor
from copy import copy
from dataclasses import asdict
from pathlib import Path
from typing import Any

import typst
from bs4 import Tag

from oprisk_lib.errors import RunError
from oprisk_lib.report.documents import columns
from oprisk_lib.report.documents.columns import Panel, Ruler
from oprisk_lib.report.documents.markup import (
    HEADINGS,
    alignment,
    element,
    is_blank,
    is_inside,
    name_of,
    named,
    raw,
    rows_of,
    text_of,
)
from oprisk_lib.report.documents.page import FIRST_APPENDIX, Cover, naming_chapter, printed_part
from oprisk_lib.report.documents.typesetting import (
    FONTS,
    TEMPLATES,
    TYPST_OPTIONS,
    lua_filters,
    pandoc,
    save_picture,
)

LONGEST_WORD = 40  # In characters. Outside a table, a longer one may break anywhere.

Layout = dict[str, Any]  # What report.typ needs to know of an exhibit.


def write_pdf(
    path: Path, document: str, cover: Cover, meanwhile: Callable[[], None] = lambda: None
) -> None:
    """Write the HTML report `document`, without its code, to `path`.

    `meanwhile` is run in another thread while Typst works, as Python is idle then.
    """
    body = printed_part(document)
    titles = [text_of(title) for title in named(body, "h1")]
    _let_text_flow(body)
    with tempfile.TemporaryDirectory() as name, ThreadPoolExecutor(1) as pool:
        scratch = Path(name)
        given = {
            "cover": asdict(cover),
            "fonts": FONTS,
            "titles": [*titles[:1], "Contents", *titles[1:]],
            "exhibits": _call_exhibits(body, scratch),
        }
        _frame_summary(body)
        text = _as_typst(body.decode_contents())
        other_work = pool.submit(meanwhile)
        try:
            path.write_bytes(_typeset(text, given, scratch))
        except RunError as error:
            # Find the chapter that is at fault, by typesetting each alone.
            for title, chapter in zip(titles, re.split(r"(?m)^(?== )", text)[1:], strict=False):
                with naming_chapter(f"“{title}”"):
                    _typeset(chapter, given, scratch)
            raise RunError(f"The PDF cannot be made: {error}") from None
        other_work.result()


def _as_typst(html: str) -> str:
    """Convert two halves in parallel, cut before the chapter that is nearest the middle."""

    def convert(half: str) -> str:
        return pandoc(half, "html", "typst-smart", *lua_filters("typst.lua"))

    starts = (found.start() for found in re.finditer("<h1[ >]", html))
    cut = min(starts, key=lambda start: abs(2 * start - len(html)))
    with ThreadPoolExecutor(2) as pool:
        return "\n".join(pool.map(convert, [html[:cut], html[cut:]]))


def _typeset(text: str, given: dict[str, Any], folder: Path) -> bytes:
    source = folder / "report.typ"
    source.write_text((TEMPLATES / source.name).read_text("utf-8") + text, encoding="utf-8")
    try:
        return typst.compile(
            str(source),
            root=str(folder),
            sys_inputs={"given": json.dumps(given)},
            pdf_standards=["a-2b"],
            **TYPST_OPTIONS,
        )
    except typst.TypstError as error:
        raise RunError(f"a formula or picture cannot be typeset ({error}).") from None


def _frame_summary(body: Tag) -> None:
    """Hold the summary to one page, and put the contents after it."""
    summary, *chapters = named(body, "h1")
    summary.insert_after(_call("one-page["))
    end = element("p", raw("]"))
    if chapters:
        chapters[0].insert_before(end, _call("contents()"))
    else:
        body.append(end)


def _let_text_flow(body: Tag) -> None:
    """Let long words break, and keep a lead-in with the formula or list that it introduces."""
    for text in body.find_all(string=re.compile(rf"\S{{{LONGEST_WORD}}}")):
        if not is_inside(text, "math", "td", "th"):
            text.replace_with(re.sub(rf"\S{{{LONGEST_WORD},}}", lambda m: _breakable(m[0]), text))
    for paragraph in body.find_all("p", recursive=False):
        after = paragraph.find_next_sibling()
        formula = after and after.select_one(":scope > math[display=block]:first-child")
        if after and (text_of(paragraph).endswith(":") or formula):
            _keep_with_next(paragraph)
    # A chapter's last section, if it is one paragraph, must not stand alone on a page.
    for ending in body.select("h2 + p:has(+ h1), h2 + p:last-child"):
        _, before = ending.find_previous_siblings(limit=2)
        if before.name != "h1":
            _keep_with_next(before)
    for pointer in body.find_all("p", class_="note"):  # pandoc keeps no attribute of a paragraph.
        pointer.append(element("span", *pointer.contents, class_="note"))
    for note in body.find_all("span", class_="note"):
        note["typst:text:size"] = "8.5pt"


def _keep_with_next(block: Tag) -> None:
    block.wrap(Tag(name="div", attrs={"typst:sticky": "true", "typst:width": "100%"}))


def _breakable(word: str) -> str:
    return "\N{ZERO WIDTH SPACE}".join(word)


def _call_exhibits(body: Tag, folder: Path) -> list[Layout]:
    """Replace each table and figure by a call into report.typ, which indexes the layouts."""
    layouts: list[Layout] = []
    ruler = Ruler(body)
    floating = set(map(id, _floating_figures(body)))
    for exhibit in named(body, "table", "figure"):
        if exhibit.name == "table":
            parts = list(_panels(exhibit, ruler))
        else:
            image, caption = exhibit.select("img, figcaption")
            file = save_picture(image, folder / str(len(layouts)))
            layout = {"file": file, "alt": image["alt"], "floats": id(exhibit) in floating}
            parts = [(layout, [caption])]
        for layout, contents in parts:
            exhibit.insert_before(_call(f"show-{exhibit.name}({len(layouts)})", *contents))
            layouts.append(layout)
        exhibit.extract()
    return layouts


def _floating_figures(body: Tag) -> Iterator[Tag]:
    """The figures that may float, so that text fills the page. No heading is left empty.

    In the appendices, with their short sections and long tables, a figure would stray too far.
    """
    chapters = 0
    has_text = False
    for block in body.find_all(True, recursive=False):
        if block.get("id") == FIRST_APPENDIX:
            return
        if block.name == "h1":
            chapters += 1
        if block.name != "figure":
            has_text = block.name not in HEADINGS
        elif has_text and chapters > 1:
            yield block


def _panels(table: Tag, ruler: Ruler) -> Iterator[tuple[Layout, list[Tag]]]:
    rows = rows_of(table)
    for place, panel in enumerate(columns.fit(table, ruler)):
        layout = asdict(panel) | {
            "name": name_of(table),
            "sides": [alignment(rows[-1][column]) for column in panel.columns],
            "padding": columns.PADDING,
            "headed": bool(table.thead),
            "blank": is_blank(table),
        }
        cells = [cell for row in rows for cell in _cells(row, panel, ruler)]
        yield layout, [columns.caption(table, place), *cells]


def _cells(row: list[Tag], panel: Panel, ruler: Ruler) -> Iterator[Tag]:
    """Only a word that is wider than its column may break."""
    for column, width, gutter in zip(panel.columns, panel.widths, panel.gutters, strict=True):
        cell = copy(row[column])
        room = (width - gutter - 2 * columns.PADDING) / panel.size
        for text in [text for text in cell.strings if not is_inside(text, "math")]:
            long = {word for word in columns.words(text) if ruler.width(word, cell) > room + 1e-6}
            if long:
                pattern = "|".join(map(re.escape, sorted(long, key=len, reverse=True)))
                text.replace_with(re.sub(pattern, lambda found: _breakable(found[0]), text))
        yield cell


def _call(function: str, *arguments: Tag) -> Tag:
    """A call of a function in report.typ, with the contents of each element as an argument."""
    call = element("p", raw(f"#{function}"))
    for argument in arguments:
        call.extend([raw("["), *argument.contents, raw("]")])
    return call
