"""What a run's documents and executed notebooks show to a reader."""

import hashlib
import json
import re
import zlib
from collections.abc import Iterator
from contextlib import closing, contextmanager
from copy import deepcopy
from pathlib import Path
from xml.etree import ElementTree
from zipfile import BadZipFile, ZipFile

import pypdfium2
from nbformat import NotebookNode
from python_calamine import CalamineError, CalamineWorkbook

from oprisk_lib.errors import InputError
from oprisk_lib.report.documents import PAGE, PDF, WORD, WORKBOOK, cells
from oprisk_lib.report.documents.markup import BLOCKS, parse

DOCUMENTS = (PAGE, PDF, WORD, WORKBOOK)

_DATED = "docProps/core.xml"  # The part of an Office file that has the time of its making.
_BLOCKS = BLOCKS | {"div", "title", "summary", "caption", "figcaption", "tr"}


def text_lines(path: Path) -> list[str]:
    """Return each paragraph and table row of one of the `DOCUMENTS`, or each line of the PDF."""
    read = {PAGE: _page_text, PDF: _pdf_text, WORD: _word_text, WORKBOOK: _workbook_text}[path.name]
    with _refusing_damage():
        return _tidy("\n".join(read(path)))


def appearance(path: Path) -> dict[str, str]:
    """Return a hash of each part or page of one of the `DOCUMENTS`.

    It covers all that the text leaves out: pictures, styles, and whatever is hidden or overlaid.
    """
    with _refusing_damage():
        if path.name == PAGE:
            return {"markup": _hash(path.read_text("utf-8", "replace").encode())}
        if path.name == PDF:
            with closing(pypdfium2.PdfDocument(path)) as pdf:
                return {f"page {n}": _hash(_pixels(page)) for n, page in enumerate(pdf, start=1)}
        with ZipFile(path) as parts:
            return {name: _hash(parts.read(name)) for name in parts.namelist() if name != _DATED}


def shown_lines(notebook: NotebookNode) -> list[str]:
    """Return an executed notebook's prose, and its outputs as the report would print them."""
    lines = []
    for cell in notebook.cells:
        if "outputs" not in cell:
            lines += _tidy(_unmarked(cell.source))
        for output in cells.printed_outputs(deepcopy(cell.get("outputs", []))):
            if "text/html" in output.data:
                lines += _tidy(_html_text(output.data["text/html"]))
            else:
                lines += _tidy(_unmarked(output.data["text/markdown"]))
    return lines


def output_hashes(notebook: NotebookNode) -> dict[str, str]:
    """As `appearance`, for a notebook: each picture and table in all its forms, printed or not."""
    shown = (one for cell in notebook.cells for one in cell.get("outputs", []) if "data" in one)
    forms = (json.dumps([one.data, one.get("metadata")], sort_keys=True) for one in shown)
    return {f"output {n}": _hash(one.encode()) for n, one in enumerate(forms, start=1)}


@contextmanager
def _refusing_damage() -> Iterator[None]:
    try:
        yield
    except (
        OSError,
        ValueError,
        RuntimeError,
        EOFError,
        zlib.error,
        BadZipFile,
        ElementTree.ParseError,
        CalamineError,
    ) as error:
        raise InputError(f"it does not open ({error}). Get a sound copy.") from None


def _page_text(path: Path) -> Iterator[str]:
    yield _html_text(path.read_text("utf-8", "replace"))


def _html_text(html: str) -> str:
    """All the text but the code, in whatever element it stands."""
    page = parse(html)
    for folded in page.select("details.code:not([open]) > pre"):
        folded.decompose()
    for formula in page.select("math"):  # As typed, since its MathML varies with pandoc's version.
        formula.replace_with("".join(tex.get_text() for tex in formula.select("annotation")))
    marks = dict.fromkeys(_BLOCKS, "\0") | dict.fromkeys(("td", "th", "br"), " ")
    for tag in page.find_all(list(marks)):
        tag.insert(0, marks[tag.name])
        tag.append(marks[tag.name])
    return page.get_text().replace("\n", " ").replace("\0", "\n")


def _pdf_text(path: Path) -> Iterator[str]:
    with closing(pypdfium2.PdfDocument(path)) as pdf:
        for page in pdf:  # PDFium puts U+FFFE for a hyphen that ends a line.
            yield page.get_textpage().get_text_range().replace("\ufffe", "")


def _pixels(page: pypdfium2.PdfPage) -> bytes:
    """Drawn at a fixed size, however large the page claims to be."""
    return bytes(page.render(scale=840 / max(*page.get_size(), 1)).buffer)


def _word_text(path: Path) -> Iterator[str]:
    with ZipFile(path) as parts:
        for name in sorted(parts.namelist()):
            if re.fullmatch(r"word/[^/]+\.xml", name):  # With headers, footnotes and comments.
                yield _from_word(ElementTree.fromstring(parts.read(name)))


def _from_word(element: ElementTree.Element) -> str:
    kind = element.tag.rpartition("}")[2]
    text = (element.text or "") if kind == "t" else "".join(map(_from_word, element))
    if kind in ("tc", "tab", "br"):
        return text.replace("\n", " ") + " "
    return text + "\n" if kind in ("p", "tr") else text


def _workbook_text(path: Path) -> Iterator[str]:
    with closing(CalamineWorkbook.from_path(path)) as workbook:
        for name in workbook.sheet_names:
            yield name
            for row in workbook.get_sheet_by_name(name).to_python():
                yield " ".join(map(str, row))


def _unmarked(markdown: str) -> str:
    return re.sub(r"[\\*]", "", markdown)


def _tidy(text: str) -> list[str]:
    lines = (" ".join(line.split()) for line in re.sub("[\xad\u200b]", "", text).splitlines())
    return [line for line in lines if line]


def _hash(content: bytes) -> str:
    return hashlib.sha256(content).hexdigest()
