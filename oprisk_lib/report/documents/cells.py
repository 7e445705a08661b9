"""Which cells of an executed notebook are printed, and the HTML that each puts on the page."""

import ast
import hashlib
import json
import re
from collections.abc import Mapping
from contextlib import suppress
from copy import deepcopy
from functools import lru_cache
from itertools import takewhile
from typing import Any

from bs4 import Tag
from nbconvert.filters import strip_ansi
from nbformat import NotebookNode

from oprisk_lib import formats
from oprisk_lib.errors import RunError
from oprisk_lib.report.display import FILLER, QUOTED, TABLE_VALUES
from oprisk_lib.report.documents.markup import cleaned, element, is_inside, named, parse, text_of
from oprisk_lib.report.documents.typesetting import data_url, pandoc
from oprisk_lib.representation import as_html

# The tags of a cell. On a heading, each applies to its whole section.
OPTIONAL = "optional"  # Markdown that is left out if the code under it shows nothing.
DETAIL = "detail"  # A cell that is moved to an appendix.
_PROSE_LEVEL = 7  # Markdown with no heading ranks below every heading, and code below that.

# Markdown as JupyterLab reads it, with TeX formulas, and with no way to pass raw markup through.
MARKDOWN = (
    "markdown-raw_html-raw_attribute-raw_tex-citations-yaml_metadata_block-auto_identifiers"
    "-native_divs-native_spans-footnotes-inline_notes-blank_before_header"
    "+lists_without_preceding_blankline"
)
_BREAK = "OPRISKCELLBREAK"
_SVG = "image/svg+xml"
# The forms of an output that can be printed, the best first.
_FORMS = (_SVG, "text/html", "text/markdown", "text/latex", "image/png", "image/jpeg", "image/gif")
_INTERACTIVE = re.compile("javascript|widget|plotly|vega|bokeh")
_PROGRESS = re.compile(r"\d+%\||\[\d+:\d\d[<,].*(it/s|s/it)|^(Int|Float)Progress\(")
# What a last line such as plt.plot(...) or plt.title(...) returns, or an object with no repr.
_HANDLE = re.compile(r" at 0x[0-9a-fA-F]+|<(Axes|Figure)\b|\bText\(|Container object of")
_UNDEFINED = re.compile(r"\b(nan|NaN|NaT)\b|<NA>")


def printed_cells(notebook: NotebookNode) -> list[NotebookNode]:
    """Return copies of the cells that the report prints.

    Each Markdown cell and each output has its `metadata.html`. A cell that belongs in the appendix
    has `metadata.detail`.
    """
    cells = [deepcopy(cell) for cell in _without_unused(notebook.cells) if cell.cell_type != "raw"]
    _add_html(cells)
    for position, cell in enumerate(cells):
        if DETAIL in cell.metadata.get("tags", ()):
            for moved in _section(cells[position:]) if _level(cell) < _PROSE_LEVEL else [cell]:
                moved.metadata.detail = True
    return cells


def table_key(record: Mapping[str, Any]) -> str:
    """Return the key that ties a printed table to its record, wherever the table is moved to."""
    return hashlib.sha256(json.dumps([record["caption"], record["rows"]]).encode()).hexdigest()[:16]


def printed_outputs(outputs: list[NotebookNode]) -> list[NotebookNode]:
    """Return a cell's outputs, each in one form: HTML or Markdown. Standard error is left out."""
    kept: list[NotebookNode] = []
    for output in outputs:
        if output.get("name") == "stdout" and kept and kept[-1].get("name") == "stdout":
            kept[-1].text += output.text  # The kernel cuts a stream wherever its clock says.
        elif output.get("name") == "stdout" or "data" in output:
            kept.append(output)
    has_plot = any(re.search("image/(png|svg)", str(one.get("data"))) for one in kept)
    return [
        NotebookNode(
            output_type="display_data",
            metadata=NotebookNode(one.get("metadata", {})),
            data=_best_form(one, has_plot),
        )
        for one in kept
    ]


def _without_unused(cells: list[NotebookNode]) -> list[NotebookNode]:
    kept = []
    position = 0
    while position < len(cells):
        if OPTIONAL in cells[position].metadata.get("tags", ()):
            section = _section(cells[position:])
            if not any(map(_shows_something, section)):
                position += len(section)
                continue
        kept.append(cells[position])
        position += 1
    return kept


def _section(cells: list[NotebookNode]) -> list[NotebookNode]:
    """The first cell and those under it: a heading's section, or the code after a paragraph."""
    first, *rest = cells
    return [first, *takewhile(lambda cell: _level(cell) > _level(first), rest)]


def _level(cell: NotebookNode) -> int:
    if cell.cell_type != "markdown":
        return _PROSE_LEVEL + 1
    heading = re.match(r"#+(?= )", cell.source)
    return len(heading[0]) if heading else _PROSE_LEVEL


def _shows_something(cell: NotebookNode) -> bool:
    outputs = (one for one in cell.get("outputs", []) if FILLER not in one.get("metadata", ()))
    return any(output.get("data") or output.get("name") == "stdout" for output in outputs)


def _add_html(cells: list[NotebookNode]) -> None:
    in_markdown = []  # Each cell or output that is in Markdown, with its text.
    for cell in cells:
        if cell.cell_type == "markdown":
            in_markdown.append((cell, _with_attachments(cell)))
            continue
        cell.outputs = printed_outputs(cell.outputs)
        for output in cell.outputs:
            if "text/markdown" in output.data:
                in_markdown.append((output, output.data["text/markdown"]))
            else:
                record = output.metadata.get(TABLE_VALUES)
                key = table_key(record) if record else None
                is_quoted = QUOTED in output.metadata
                output.metadata.html = _from_html(output.data["text/html"], key, is_quoted)
    converted = _from_markdown(*(text for _, text in in_markdown))
    for (part, _), html in zip(in_markdown, converted, strict=True):
        part.metadata.html = html


def _best_form(output: NotebookNode, beside_plot: bool) -> dict[str, str]:
    if "data" not in output:
        return {"text/html": _from_text(output.text)}
    data = output.data
    text = data.get("text/plain", "")
    kinds = [kind for kind in _FORMS if kind in data]
    if "<script" in data.get("text/html", ""):
        kinds.sort(key=lambda kind: not kind.startswith("image/"))
    match kinds[0] if kinds else None:
        case "text/html":
            return {"text/html": data["text/html"]}
        case "text/markdown" | "text/latex" as kind:
            return {"text/markdown": data[kind]}
        case str(kind):
            return {"text/html": f'<img src="{as_html(_picture_url(kind, data[kind]))}">'}
    if _PROGRESS.search(text):
        return {"text/html": ""}
    if any(map(_INTERACTIVE.search, data)):
        return {"text/html": "<embed>"}  # Which `cleaned` refuses.
    # plt.hist and plt.xlim return tuples.
    is_handle = _HANDLE.search(text) or (beside_plot and text.startswith(("(", "[]")))
    return {"text/html": "" if is_handle else _from_text(_as_words(text))}


def _picture_url(kind: str, content: str) -> str:
    """A notebook stores an SVG as text, and any other picture in base 64."""
    if kind == _SVG and content.lstrip().startswith("<"):
        return data_url(kind, content.encode())
    return f"data:{kind};base64,{''.join(content.split())}"


def _as_words(value: str) -> str:
    """A cell's number or string, without Python's way of writing it."""
    value = re.sub(r"^np\.\w+\((.*)\)$", r"\1", value)
    with suppress(ValueError):
        return formats.count(int(value))
    with suppress(ValueError):
        return formats.number(float(value))
    with suppress(ValueError, SyntaxError):
        if value.startswith(("'", '"')):
            return str(ast.literal_eval(value))
    return value


def _from_text(text: str) -> str:
    """Lines become paragraphs, unless spaces align them. One that was redrawn is a progress bar."""
    lines = strip_ansi(text).replace("\r\n", "\n").split("\n")
    lines = [one for one in lines if not re.search("[\r\b]", one) and not _PROGRESS.search(one)]
    text = "\n".join(one for one in lines if not re.match(r"(Name: .*)?dtype: \S+$", one))
    if re.search("  |\t", text.strip()):
        aligned = _UNDEFINED.sub(lambda found: formats.MISSING.rjust(len(found[0])), text)
        return "<pre>" + as_html(aligned.expandtabs().strip("\n")) + "</pre>"
    lines = _UNDEFINED.sub(formats.MISSING, text).split("\n")
    return "".join(f"<p>{as_html(line)}</p>" for line in lines if line.strip())


def _with_attachments(cell: NotebookNode) -> str:
    text = cell.source
    for name, forms in cell.pop("attachments", {}).items():
        for kind, content in forms.items():
            text = text.replace(f"(attachment:{name}", f"({_picture_url(kind, content)}")
    return text


@lru_cache(maxsize=32)
def _from_markdown(*texts: str) -> list[str]:
    """Convert all the texts in one call, as pandoc takes longer to start than to convert."""
    if not texts:
        return []
    html = pandoc(f"\n\n{_BREAK}\n\n".join(texts), MARKDOWN, "html", "--mathml")
    # Apostrophes stay straight, like those of the sentences that are built from results.
    pieces = re.sub("[‘’]", "'", html).split(f"<p>{_BREAK}</p>")
    if len(pieces) != len(texts):
        raise RunError("a Markdown cell leaves a code block or a formula open. Close it.")
    for text in parse(html).find_all(string=re.compile(r"\\begin\{|\$\$")):
        if not is_inside(text, "math", "code"):
            raise RunError(
                f"TeX stands outside a formula: {text.strip()[:60]}. Put it between $$ and $$, "
                "with no blank line, and with aligned in place of align."
            )
    return [str(cleaned(piece)) for piece in pieces]


@lru_cache(maxsize=512)
def _from_html(html: str, key: str | None, is_quoted: bool) -> str:
    part = cleaned(html)
    for heading in named(part, "h1", "h2"):
        heading.name = "h3"  # A heading within an output begins no chapter or section.
    if key:
        for table in named(part, "table"):
            table["data-values"] = key
    elif not is_quoted:
        for text in (text for cell in named(part, "td", "th") for text in list(cell.strings)):
            if _UNDEFINED.fullmatch(text.strip()) or text.strip() == "None":
                text.replace_with(formats.MISSING)
        _caption_by_title(part)
    return str(part)


def _caption_by_title(part: Tag) -> None:
    """A bold first line, such as the title of a `Card`, becomes the caption of its tables."""
    title = part.select_one("p:first-child:has(+ table) > b:only-child")
    if title and title.parent and text_of(title) == text_of(title.parent):
        title.parent.extract()
        for table in part.select("table:not(:has(caption))"):
            table.insert(0, element("caption", text_of(title)))
