"""The HTML report as a Word document, through pandoc."""

import tempfile
from collections.abc import Iterator
from copy import copy
from pathlib import Path
from zipfile import ZipFile

from bs4 import Tag

from oprisk_lib.report.documents import columns
from oprisk_lib.report.documents.columns import Ruler
from oprisk_lib.report.documents.markup import (
    element,
    first,
    is_blank,
    name_of,
    named,
    raw,
    rows_of,
)
from oprisk_lib.report.documents.page import Cover, printed_part
from oprisk_lib.report.documents.typesetting import TEMPLATES, lua_filters, pandoc, rasterise

_REFERENCE_PARTS = {
    "word/document.xml": "word-page.xml",
    "word/styles.xml": "word-styles.xml",
    "word/footer1.xml": "word-footer.xml",
    "word/_rels/document.xml.rels": "word-links.xml",
}
_TAB = "<w:r><w:tab/></w:r>"
_COUNTER = (
    r'<w:fldSimple w:instr=" SEQ {kind} \* ARABIC ">'
    "<w:r><w:rPr><w:b/></w:rPr><w:t>{number}</w:t></w:r></w:fldSimple>"
)


def write_word(path: Path, document: str, cover: Cover) -> None:
    """Write the HTML report `document`, without its code, to `path`."""
    body = printed_part(document)
    ruler = Ruler(body)
    captions = named(body, "caption", "figcaption")
    for table in named(body, "table"):
        table.replace_with(*_panels(table, ruler))
    for caption in captions:
        _number_by_field(caption)
    with tempfile.TemporaryDirectory() as scratch:
        rasterise(named(body, "img"), Path(scratch))
        reference = Path(scratch, "reference.docx")
        _write_reference(reference)
        html = f'<html lang="en-GB">{_head(cover)}<body>{_facts(cover)}{body.decode_contents()}'
        options = [*lua_filters("word.lua"), f"--reference-doc={reference}", f"--output={path}"]
        pandoc(html, "html", "docx", *options)


def _write_reference(path: Path) -> None:
    """Zip the document whose styles and page pandoc follows. It supplies the other parts."""
    with ZipFile(path, "w") as archive:
        for part, template in _REFERENCE_PARTS.items():
            archive.writestr(part, (TEMPLATES / template).read_bytes())


def _head(cover: Cover) -> Tag:
    entity = Tag(name="meta", attrs={"name": "subtitle", "content": cover.entity})
    return element("head", element("title", cover.title), entity)


def _facts(cover: Cover) -> Tag:
    facts = cover.facts_and_digest.items()
    lines = (element("p", element("b", label), raw(_TAB), fact) for label, fact in facts)
    return element("div", *lines, custom_style="Cover Fact")


def _panels(table: Tag, ruler: Ruler) -> Iterator[Tag]:
    rows = rows_of(table)
    panels = columns.fit(table, ruler)
    captions = [columns.caption(table, position) for position in range(len(panels))]
    for panel, caption in zip(panels, captions, strict=True):
        if panel.size == columns.SMALL_SIZE:
            style = "Table Small"
        else:
            style = "Table Form" if is_blank(table) else "Table Text"
        lines = [element("tr", *(_cell(row[one], style) for one in panel.columns)) for row in rows]
        head = [element("thead", lines.pop(0))] if table.thead else []
        shares = (f"width: {width / columns.TEXT_WIDTH:.3%}" for width in panel.widths)
        widths = element("colgroup", *(element("col", style=share) for share in shares))
        yield element("table", caption, widths, *head, element("tbody", *lines))


def _cell(cell: Tag, style: str) -> Tag:
    if cell.name == "th" and style == "Table Form":
        style = "Table Text"  # A heading needs no room to write in.
    text = element("p", *copy(cell).contents)
    if not cell.contents:  # pandoc would drop an empty paragraph, and with it the style.
        text.append("\N{NO-BREAK SPACE}")
    return element(cell.name, element("div", text, custom_style=style), style=str(cell["style"]))


def _number_by_field(caption: Tag) -> None:
    """Let Word renumber a caption that is pasted into another document."""
    kind, number = name_of(caption).split()
    counter = raw(_COUNTER.format(kind=kind, number=number))
    first(caption, "b").replace_with(element("b", f"{kind}\N{NO-BREAK SPACE}", counter, "."))
