"""One self-contained HTML report from the executed notebooks, by nbconvert."""

import re
from collections.abc import Iterator
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager, suppress
from copy import deepcopy
from dataclasses import dataclass
from html import escape
from itertools import chain, count
from pathlib import Path, PurePath
from string import ascii_uppercase

import nbformat
from bs4 import BeautifulSoup, Tag
from nbconvert import TemplateExporter
from nbformat import NotebookNode

from oprisk_lib.errors import RunError
from oprisk_lib.formats import sentence_case
from oprisk_lib.report.documents import cells, details, exhibits
from oprisk_lib.report.documents.fonts import math_font
from oprisk_lib.report.documents.markup import element, first, named, parse, text_of
from oprisk_lib.report.documents.sections import detailed, printed_cells

TEMPLATES = Path(__file__).with_name("templates")
APPENDIX = "Appendix: "


@dataclass(frozen=True)
class Cover:
    title: str
    entity: str
    facts: dict[str, str]
    digest: str = ""


def assemble(cover: Cover, notebooks: list[NotebookNode]) -> str:
    """The summary, then the chapters, with numbered headings, tables and figures."""

    def chapter(place: int, notebook: NotebookNode) -> list[NotebookNode]:
        with naming_chapter(_name(notebook) or f"number {place}"):
            return _chapter(notebook, _name(notebook))

    merged = nbformat.v4.new_notebook()
    with ThreadPoolExecutor(3) as pool:  # Each waits for a pandoc of its own.
        merged.cells = list(chain.from_iterable(pool.map(chapter, count(1), notebooks)))
    for number, cell in enumerate(merged.cells):
        cell.id = f"cell-{number}"
    exporter = TemplateExporter(
        default_preprocessors=[],
        template_file="report.html.j2",
        template_name="base",
        extra_template_paths=[str(TEMPLATES)],
        filters={"as_text": escape},
    )
    style = (TEMPLATES / "report.css").read_text(encoding="utf-8")
    resources = {"cover": cover, "style": style, "math_font": math_font()}
    page = parse(exporter.from_notebook_node(merged, resources)[0])
    main = first(page, "main")
    exhibits.unify(main)
    pointers = details.move(main, APPENDIX)
    _gather_code(page)
    _number_headings(page)
    _number_exhibits(page)
    for pointer in pointers:
        pointer.write()
    return str(page)


def rehearse(notebook: NotebookNode) -> None:
    """Convert a chapter's cells ahead, for `assemble` to find them done, or else to say why not."""
    with suppress(RunError):
        _chapter(notebook, _name(notebook))


def printed_lines(document: str) -> list[str]:
    """What a report says: each heading, paragraph, caption and table row, without the code."""
    page = parse(document)
    for folded in page.select("details.code, nav"):
        folded.decompose()
    for formula in page.select("math"):  # As typed, since its MathML varies with pandoc's version.
        formula.replace_with("".join(tex.get_text() for tex in formula.select("annotation")))
    blocks = page.select("h1, h2, h3, h4, p, pre, li, dt, dd, caption, figcaption, tr")
    return [" ".join(block.get_text(" ").split()) for block in blocks]


def printed_part(document: str) -> Tag:
    """The chapters without their code, as paper shows them."""
    main = first(parse(document), "main")
    for code in main.find_all("details", class_="code"):
        code.decompose()
    for frame in main.find_all("div", class_="exhibit"):
        frame.unwrap()
    return main


@contextmanager
def naming_chapter(name: str) -> Iterator[None]:
    try:
        yield
    except RunError as error:
        raise RunError(f"The chapter {name} cannot be printed: {error}") from None


def _name(notebook: NotebookNode) -> str:
    """Its file's name, which papermill notes."""
    return PurePath(notebook.metadata.get("papermill", {}).get("input_path") or "").name


def _chapter(notebook: NotebookNode, name: str) -> list[NotebookNode]:
    """Its cells, with its title first. A chapter that has none takes its file's name."""
    printed = [deepcopy(cell) for cell in printed_cells(notebook) if cell.cell_type != "raw"]
    cells.convert(printed)
    for place in detailed(printed):
        printed[place].metadata.detail = True
    pieces = [cell.metadata for cell in printed if cell.cell_type == "markdown"]
    pieces += [output.metadata for cell in printed for output in cell.get("outputs", [])]
    if not any(piece.html.strip() for piece in pieces):
        return []
    for piece in pieces:
        if found := re.search("<h1>.*?</h1>", piece.html, re.DOTALL):
            title, piece.html = found[0], piece.html.replace(found[0], "", 1)
            break
    else:
        stem = PurePath(name).stem
        if not (words := (stem.partition("_")[2] or stem).replace("_", " ")):
            raise RunError("it has no title. Begin it with a Markdown cell such as '# My chapter'.")
        title = f"<h1>{escape(sentence_case(words))}</h1>"
    return [nbformat.v4.new_markdown_cell(metadata={"html": title}), *printed]


def _gather_code(page: BeautifulSoup) -> None:
    """Each section ends with one fold that has all its code."""
    main, fold = first(page, "main"), None
    for block in main.find_all(True, recursive=False):
        if block.name in ("h1", "h2") and fold:
            block.insert_before(fold)
            fold = None
        elif block.name == "details" and fold:
            fold.extend(block.extract().select("pre"))
        elif block.name == "details":
            fold = block
    main.extend([fold] if fold else [])


def _number_headings(page: BeautifulSoup) -> None:
    """Number the chapters after the summary, letter the appendices, and list the contents."""
    contents, chapter, section = first(first(page, "nav"), "ul"), "0", 0
    numbers, letters = map(str, count()), iter(ascii_uppercase)
    for heading in named(first(page, "main"), "h1", "h2"):
        is_chapter = heading.name == "h1"
        section = 0 if is_chapter else section + 1
        if is_chapter and heading.get_text().startswith(APPENDIX):
            chapter, opening = next(letters), next(iter(heading.strings))
            title = sentence_case(opening.removeprefix(APPENDIX))
            opening.replace_with(f"Appendix {chapter}: {title}")
        else:
            chapter = next(numbers) if is_chapter else chapter
            if chapter != "0":
                heading.insert(0, f"{chapter} " if is_chapter else f"{chapter}.{section} ")
        heading["id"] = f"section-{chapter}-{section}"
        link = element("a", text_of(heading), href=f"#{heading['id']}")
        contents.append(element("li", link, class_="chapter" if is_chapter else "section"))


def _number_exhibits(page: BeautifulSoup) -> None:
    for kind, selector in (("Table", "caption"), ("Figure", "figcaption")):
        for number, caption in enumerate(named(page, selector), start=1):
            caption.insert(0, element("b", f"{kind} {number}."), " ")
