"""One self-contained HTML report from the executed notebooks, by nbconvert."""

import re
from collections.abc import Iterator
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager, suppress
from dataclasses import dataclass, field
from html import escape
from itertools import chain, count
from pathlib import PurePath
from string import ascii_uppercase

import nbformat
from bs4 import BeautifulSoup, Tag
from nbconvert import TemplateExporter
from nbformat import NotebookNode

from oprisk_lib.errors import RunError
from oprisk_lib.formats import listing, sentence_case
from oprisk_lib.report.documents.cells import printed_cells
from oprisk_lib.report.documents.markup import (
    APPENDIX,
    caption_parts,
    element,
    first,
    name_of,
    named,
    parse,
    standardise_exhibits,
    text_of,
)
from oprisk_lib.report.documents.typesetting import TEMPLATES, math_font

DETAILS_TITLE = "Methods and detailed results"
FIRST_APPENDIX = "section-A-0"  # The id of its title.
MOST_CAPTIONS = 2  # A pointer to more exhibits than this gives only their numbers.

_EXHIBITS = {"caption": "Table", "figcaption": "Figure"}


@dataclass(frozen=True)
class Cover:
    """What the first page says: the report's title, the bank, `facts` by label, and the digest."""

    title: str
    entity: str
    facts: dict[str, str]
    digest: str = ""

    @property
    def facts_and_digest(self) -> dict[str, str]:
        """The facts, with any digest as the last."""
        return self.facts | {"Digest": self.digest} if self.digest else self.facts


def assemble(cover: Cover, notebooks: list[NotebookNode]) -> str:
    """Return the HTML report, with numbered headings, tables and figures.

    `notebooks` are the executed chapters in the order of printing, with the summary first.
    """
    merged = nbformat.v4.new_notebook()
    with ThreadPoolExecutor(3) as pool:  # Each thread spends its time waiting for pandoc.
        merged.cells = list(chain.from_iterable(pool.map(_chapter, notebooks, count(1))))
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
    standardise_exhibits(main)
    pointers = _move_details(main)
    _gather_code(main)
    _number_headings(page)
    for selector, kind in _EXHIBITS.items():
        for number, caption in enumerate(named(main, selector), start=1):
            caption.insert(0, element("b", f"{kind} {number}."), " ")
    for pointer in pointers:
        pointer.write()
    return str(page)


def rehearse(notebook: NotebookNode) -> None:
    """Convert a chapter's cells in advance, for `assemble` to find in the cache.

    Any error is left for `assemble` to raise.
    """
    with suppress(RunError):
        printed_cells(notebook)


def printed_part(document: str) -> Tag:
    """Return the chapters of the HTML report without their code, as paper shows them."""
    main = first(parse(document), "main")
    for code in main.find_all("details", class_="code"):
        code.decompose()
    for frame in main.find_all("div", class_="exhibit"):
        frame.unwrap()
    return main


@contextmanager
def naming_chapter(name: str) -> Iterator[None]:
    """Put the chapter's `name` into any `RunError` that is raised within."""
    try:
        yield
    except RunError as error:
        raise RunError(f"The chapter {name} cannot be printed: {error}") from None


def _chapter(notebook: NotebookNode, position: int) -> list[NotebookNode]:
    """Its cells, with its title first. A chapter that prints nothing has none."""
    file = PurePath(notebook.metadata.get("papermill", {}).get("input_path") or "")
    with naming_chapter(file.name or f"number {position}"):
        cells = printed_cells(notebook)
        pieces = [cell.metadata for cell in cells if cell.cell_type == "markdown"]
        pieces += [output.metadata for cell in cells for output in cell.get("outputs", [])]
        if not any(piece.html.strip() for piece in pieces):
            return []
        return [nbformat.v4.new_markdown_cell(metadata={"html": _take_title(pieces, file)}), *cells]


def _take_title(pieces: list[NotebookNode], file: PurePath) -> str:
    """Remove and return the first `<h1>`, or else make one from the name of the chapter's file."""
    for piece in pieces:
        title = re.search("<h1>.*?</h1>", piece.html, re.DOTALL)
        if title:
            piece.html = piece.html.replace(title[0], "", 1)
            return title[0]
    words = (file.stem.partition("_")[2] or file.stem).replace("_", " ")
    if not words:
        raise RunError("it has no title. Begin it with a Markdown cell such as '# My chapter'.")
    return f"<h1>{escape(sentence_case(words))}</h1>"


@dataclass
class _Pointer:
    """The `paragraph` left where some `blocks` stood, and their `heading` in the appendix."""

    paragraph: Tag
    heading: Tag
    blocks: list[Tag] = field(default_factory=list)

    def write(self) -> None:
        """Fill in the paragraph. The headings and exhibits must have their numbers by now."""
        number = text_of(self.heading).split()[0]
        link = element("a", f"Appendix {number}", href=f"#{self.heading['id']}")
        self.paragraph.extend([link, f" has {listing(self._contents(), 12) or 'more on this'}."])

    def _contents(self) -> Iterator[str]:
        """The exhibits that come before any section, and then the sections."""
        titles = [block for block in self.blocks if block.name == "h3"]
        loose = self.blocks[: self.blocks.index(titles[0])] if titles else self.blocks
        captions = [caption for block in loose for caption in named(block, *_EXHIBITS)]
        if len(captions) > MOST_CAPTIONS:
            yield from _ranges(captions)
        else:
            for caption in captions:
                yield f"{name_of(caption)} (“{caption_parts(caption)[0].rstrip('.')}”)"
        if titles:
            names = listing((f"“{text_of(title)}”" for title in titles), 12)
            yield f"the sections {names}" if len(titles) > 1 else f"the section {names}"


def _ranges(captions: list[Tag]) -> Iterator[str]:
    """Such as 'Tables 3 to 5'. Exhibits that stood together have consecutive numbers."""
    for selector, kind in _EXHIBITS.items():
        numbers = [name_of(caption).split()[1] for caption in captions if caption.name == selector]
        if len(numbers) > 1:
            yield f"{kind}s {numbers[0]} {'to' if len(numbers) > 2 else 'and'} {numbers[-1]}"
        elif numbers:
            yield f"{kind} {numbers[0]}"


def _move_details(main: Tag) -> list[_Pointer]:
    """Move the cells tagged `detail` to a new first appendix, and leave a pointer to each passage.

    The appendix has a section for each chapter, with the chapter's headings one level lower.
    """
    pointers: list[_Pointer] = []
    moved: list[Tag] = []
    chapter = section = None  # The headings that the block stands under.
    last_chapter = last_section = None  # Those of the last block that was moved.
    heading = None  # The chapter's heading in the appendix.
    pointer = None  # To the passage that is being moved.
    is_detail = False
    for block in main.find_all(True, recursive=False):
        if block.has_attr("data-edge"):  # The template puts one on each side of a tagged cell.
            is_detail = not is_detail
            block.decompose()
            continue
        if block.name == "h1":
            chapter = block
            section = None
        elif block.name == "h2":
            section = block
        is_code = block.name == "details"
        if not is_detail or block is chapter:
            if not is_code:
                pointer = None
            continue
        if is_code and not pointer:
            continue  # It may print nothing, so code that opens a passage stays behind.

        if not heading or chapter is not last_chapter:
            heading = element("h2", text_of(chapter or block).removeprefix(APPENDIX))
            moved.append(heading)
        if section and section is not last_section and section is not block:
            moved.append(element("h3", text_of(section)))
        last_chapter, last_section = chapter, section
        if not pointer:
            pointer = _Pointer(element("p", class_="note"), heading)
            pointers.append(pointer)
            block.insert_before(pointer.paragraph)
        block.name = {"h2": "h3", "h3": "h4"}.get(block.name, block.name)
        pointer.blocks.append(block.extract())
        moved.append(block)

    if moved:
        appendices = [title for title in named(main, "h1") if text_of(title).startswith(APPENDIX)]
        position = main.index(appendices[0]) if appendices else len(main)
        main.insert(position, element("h1", APPENDIX + DETAILS_TITLE), *moved)
    return pointers


def _gather_code(main: Tag) -> None:
    """End each section with one fold that has all its code."""
    fold = None
    for block in main.find_all(True, recursive=False):
        if block.name in ("h1", "h2") and fold:
            block.insert_before(fold)
            fold = None
        elif block.name == "details" and fold:
            fold.extend(block.extract().select("pre"))
        elif block.name == "details":
            fold = block
    if fold:
        main.append(fold)


def _number_headings(page: BeautifulSoup) -> None:
    """Number the chapters after the summary, letter the appendices, and list the contents."""
    contents = first(first(page, "nav"), "ul")
    numbers = map(str, count())
    letters = iter(ascii_uppercase)
    chapter = "0"
    section = 0
    for heading in named(first(page, "main"), "h1", "h2"):
        is_chapter = heading.name == "h1"
        section = 0 if is_chapter else section + 1
        if is_chapter and heading.get_text().startswith(APPENDIX):
            chapter = next(letters)
            opening = next(iter(heading.strings))
            title = sentence_case(opening.removeprefix(APPENDIX))
            opening.replace_with(f"Appendix {chapter}: {title}")
        else:
            if is_chapter:
                chapter = next(numbers)
            if chapter != "0":
                heading.insert(0, f"{chapter} " if is_chapter else f"{chapter}.{section} ")
        heading["id"] = f"section-{chapter}-{section}"
        link = element("a", text_of(heading), href=f"#{heading['id']}")
        contents.append(element("li", link, class_="chapter" if is_chapter else "section"))
