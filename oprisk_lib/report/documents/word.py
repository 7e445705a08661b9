"""The HTML report as a Word document, through pandoc."""

import re
import tempfile
from collections.abc import Iterator
from copy import copy
from pathlib import Path
from zipfile import ZipFile

from bs4 import Tag

from oprisk_lib.report.documents import columns, pandoc, pictures
from oprisk_lib.report.documents.columns import Ruler
from oprisk_lib.report.documents.exhibits import is_blank, rows_of
from oprisk_lib.report.documents.markup import element
from oprisk_lib.report.documents.page import TEMPLATES, Cover, printed_part

FILTERS = [f"--lua-filter={TEMPLATES / name}" for name in ("word.lua", "raw.lua")]

_FIELD = (
    r'<w:fldSimple w:instr=" SEQ {kind} \* ARABIC ">'
    "<w:r><w:rPr><w:b/></w:rPr><w:t>{number}</w:t></w:r></w:fldSimple>"
)
_A4 = (
    '<w:sectPr><w:footerReference w:type="default" r:id="rIdFooter"/>'
    '<w:pgSz w:w="11906" w:h="16838"/><w:pgMar w:top="1304" w:right="1134" w:bottom="1304" '
    'w:left="1134" w:header="680" w:footer="680" w:gutter="0"/><w:titlePg/></w:sectPr>'
)
_FOOTER_LINK = (
    '<Relationship Id="rIdFooter" Target="footer1.xml" '
    'Type="http://schemas.openxmlformats.org/officeDocument/2006/relationships/footer"/>'
)
_FOOTER_TYPE = (
    '<UnitOverride PartName="/word/footer1.xml" '
    'ContentType="application/vnd.openxmlformats-officedocument.wordprocessingml.footer+xml"/>'
)
_STYLE = re.compile(r'<w:style [^>]*w:styleId="([^"]+)".*?</w:style>', re.DOTALL)


def write_word(path: Path, document: str, cover: Cover) -> None:
    """Everything in the report but its code."""
    body = printed_part(document)
    ruler = Ruler(body)
    for table in body.select("table"):
        table.replace_with(*_panels(table, ruler))
    for label in body.select("caption > b:first-child, figcaption > b:first-child"):
        _count_by_field(label)
    with tempfile.TemporaryDirectory() as scratch:
        pictures.rasterise(body.select("img"), Path(scratch))
        page = f'<html lang="en-GB">{_head(cover)}<body>{_facts(cover)}{body.decode_contents()}'
        reference = Path(scratch, "reference.docx")
        _write_reference(reference)
        options = *FILTERS, f"--reference-doc={reference}", f"--output={path}"
        pandoc.convert(page, "html", "docx", *options)


def _head(cover: Cover) -> Tag:
    entity = Tag(name="meta", attrs={"name": "subtitle", "content": cover.entity})
    return element("head", element("title", cover.title), entity)


def _facts(cover: Cover) -> str:
    facts = cover.facts | ({"Digest": cover.digest} if cover.digest else {})
    tab = element("span", data_raw="<w:r><w:tab/></w:r>")
    lines = (element("p", element("b", name), copy(tab), fact) for name, fact in facts.items())
    return str(element("div", *lines, custom_style="Cover Fact"))


def _panels(table: Tag, ruler: Ruler) -> Iterator[Tag]:
    rows, panels = rows_of(table), columns.fit(table, ruler)
    captions = [columns.caption(table, place) for place in range(len(panels))]
    for panel, caption in zip(panels, captions, strict=True):
        style = "Table Form" if is_blank(table) else "Table Text"
        style = "Table Small" if panel.size < columns.SIZES[0] else style
        lines = [element("tr", *(_cell(row[one], style) for one in panel.columns)) for row in rows]
        head = [element("thead", lines.pop(0))] if table.thead else []
        shares = (f"width: {width / columns.TEXT_WIDTH:.3%}" for width in panel.widths)
        widths = element("colgroup", *(element("col", style=share) for share in shares))
        yield element("table", caption, widths, *head, element("tbody", *lines))


def _cell(cell: Tag, style: str) -> Tag:
    """An empty cell gets a space, as pandoc would drop its paragraph and so its style."""
    text = element("p", *copy(cell).contents, "\N{NO-BREAK SPACE}" * (not cell.contents))
    style = style.replace("Form", "Text") if cell.name == "th" else style
    return element(cell.name, element("div", text, custom_style=style), style=str(cell["style"]))


def _count_by_field(label: Tag) -> None:
    """So that Word renumbers a caption that is pasted into another document."""
    if found := re.fullmatch(r"(\w+) (\d+)\.", label.get_text()):
        field = _FIELD.format(kind=found[1], number=found[2])
        label.clear()
        label.extend([f"{found[1]}\N{NO-BREAK SPACE}", element("span", data_raw=field), "."])


def _write_reference(path: Path) -> None:
    """An empty document with our styles in place of pandoc's, on A4 pages with numbers."""
    pandoc.convert("", "html", "docx", "--metadata=title:Styles", f"--output={path}")
    with ZipFile(path) as archive:
        parts = {name: archive.read(name) for name in archive.namelist()}

    def change(name: str, pattern: str, new: str) -> None:
        parts[name] = re.sub(pattern, new, parts[name].decode(), flags=re.DOTALL).encode()

    styles = list(_STYLE.finditer((TEMPLATES / "word-styles.xml").read_text(encoding="utf-8")))
    names = "|".join(style[1] for style in styles)
    change("word/styles.xml", _STYLE.pattern.replace('([^"]+)', f"(?:{names})"), "")
    change("word/styles.xml", "(?=</w:styles>)", "".join(style[0] for style in styles))
    change("word/document.xml", "<w:sectPr.*</w:sectPr>", _A4)
    change("word/_rels/document.xml.rels", "(?=</Relationships>)", _FOOTER_LINK)
    change("[Content_Types].xml", "(?=</Types>)", _FOOTER_TYPE)
    parts["word/footer1.xml"] = (TEMPLATES / "word-footer.xml").read_bytes()
    with ZipFile(path, "w") as archive:
        for name, content in parts.items():
            archive.writestr(name, content)
