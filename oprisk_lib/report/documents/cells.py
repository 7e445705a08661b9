"""What each Markdown cell and each output of an executed notebook puts on the page, as HTML."""

import ast
import base64
import hashlib
import json
import re
from collections.abc import Mapping
from contextlib import suppress
from functools import lru_cache
from typing import Any

from bs4 import Tag
from nbconvert.filters import strip_ansi
from nbformat import NotebookNode

from oprisk_lib import formats
from oprisk_lib.errors import RunError
from oprisk_lib.report.display import QUOTED, TABLE_VALUES
from oprisk_lib.report.documents import pandoc
from oprisk_lib.report.documents.markup import cleaned, element, is_inside, named, parse, text_of
from oprisk_lib.representation import as_html

# Markdown as JupyterLab reads it, and TeX formulas, with every way of passing raw markup off.
MARKDOWN = (
    "markdown-raw_html-raw_attribute-raw_tex-citations-yaml_metadata_block-auto_identifiers"
    "-native_divs-native_spans-footnotes-inline_notes-blank_before_header"
    "+lists_without_preceding_blankline"
)
_BREAK = "OPRISKCELLBREAK"
_SVG = "image/svg+xml"
_KINDS = (_SVG, "text/html", "text/markdown", "text/latex", "image/png", "image/jpeg", "image/gif")
_INTERACTIVE = re.compile("javascript|widget|plotly|vega|bokeh")
_PROGRESS = re.compile(r"\d+%\||\[\d+:\d\d[<,].*(it/s|s/it)|^(Int|Float)Progress\(")
# What a last line such as plt.plot(...) or plt.title(...) returns, and any object with no words.
_HANDLE = re.compile(r" at 0x[0-9a-fA-F]+|<(Axes|Figure)\b|\bText\(|Container object of")
_UNDEFINED = re.compile(r"\b(nan|NaN|NaT)\b|<NA>")


def convert(cells: list[NotebookNode]) -> None:
    """Give each Markdown cell and each output that is printed its `metadata.html`."""
    prose = [cell for cell in cells if cell.cell_type == "markdown"]
    code = [cell for cell in cells if cell.cell_type == "code"]
    for cell in code:
        cell.outputs = printable(cell.outputs)
    outputs = [output for cell in code for output in cell.outputs]
    marked = [output for output in outputs if "text/markdown" in output.data]
    texts = [*map(_with_attachments, prose), *(one.data["text/markdown"] for one in marked)]
    pieces = iter(_from_markdown(*texts))
    for cell in prose:
        cell.metadata.html = next(pieces)
    for output in outputs:
        is_markdown = "text/markdown" in output.data
        output.metadata.html = next(pieces) if is_markdown else _from_html(output)


def key_of(values: Mapping[str, Any]) -> str:
    """Ties a printed table to its values, wherever in the report it comes to stand."""
    return hashlib.sha256(json.dumps([values["caption"], values["rows"]]).encode()).hexdigest()[:16]


def printable(outputs: list[NotebookNode]) -> list[NotebookNode]:
    """One form of each output, as HTML or Markdown. Standard error has none."""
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
            data=_best_form(one, has_plot) if "data" in one else {"text/html": _printed(one.text)},
        )
        for one in kept
    ]


def _best_form(output: NotebookNode, beside_plot: bool) -> dict[str, str]:
    data, text = output.data, output.data.get("text/plain", "")
    kinds = [kind for kind in _KINDS if kind in data]
    if "<script" in data.get("text/html", ""):
        kinds.sort(key=lambda kind: not kind.startswith("image/"))
    match kinds[0] if kinds else None:
        case "text/html":
            return {"text/html": data["text/html"]}
        case "text/markdown" | "text/latex" as kind:
            return {"text/markdown": data[kind]}
        case str(kind):
            return {"text/html": f'<img src="{as_html(_address(kind, data[kind]))}">'}
    if _PROGRESS.search(text):
        return {"text/html": ""}
    if any(map(_INTERACTIVE.search, data)):
        return {"text/html": "<embed>"}  # Which `cleaned` refuses.
    # plt.hist and plt.xlim return tuples.
    is_handle = _HANDLE.search(text) or (beside_plot and text.startswith(("(", "[]")))
    return {"text/html": "" if is_handle else _printed(_as_words(text))}


def _address(kind: str, content: str) -> str:
    if kind == _SVG and content.lstrip().startswith("<"):
        content = base64.b64encode(content.encode()).decode()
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


def _printed(text: str) -> str:
    """Lines become paragraphs, unless spaces align them. One that was redrawn is a progress bar."""
    lines = strip_ansi(text).replace("\r\n", "\n").split("\n")
    lines = [one for one in lines if not re.search("[\r\b]", one) and not _PROGRESS.search(one)]
    text = "\n".join(one for one in lines if not re.match(r"(Name: .*)?dtype: \S+$", one))
    if re.search("  |\t", text.strip()):
        aligned = _UNDEFINED.sub(lambda found: formats.MISSING.rjust(len(found[0])), text)
        return f"<pre>{as_html(aligned.expandtabs().strip(chr(10)))}</pre>"
    lines = _UNDEFINED.sub(formats.MISSING, text).split("\n")
    return "".join(f"<p>{as_html(line)}</p>" for line in lines if line.strip())


def _with_attachments(cell: NotebookNode) -> str:
    text = cell.source
    for name, forms in cell.pop("attachments", {}).items():
        for kind, content in forms.items():
            text = text.replace(f"(attachment:{name}", f"({_address(kind, content)}")
    return text


@lru_cache(maxsize=32)
def _from_markdown(*texts: str) -> list[str]:
    """All in one call, as pandoc takes longer to start than to convert."""
    if not texts:
        return []
    html = pandoc.convert(f"\n\n{_BREAK}\n\n".join(texts), MARKDOWN, "html", "--mathml")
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


def _from_html(output: NotebookNode) -> str:
    values = output.metadata.get(TABLE_VALUES)
    return _as_printed(
        output.data["text/html"], values and key_of(values), QUOTED in output.metadata
    )


@lru_cache(maxsize=512)
def _as_printed(html: str, key: str | None, is_quoted: bool) -> str:
    part = cleaned(html)
    for heading in named(part, "h1", "h2"):
        heading.name = "h3"  # An object's own heading begins no chapter or section.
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
    """A bold first line, as a fit or a model shows, is the caption of the tables under it."""
    title = part.select_one("p:first-child:has(+ table) > b:only-child")
    if title and title.parent and text_of(title) == text_of(title.parent):
        title.parent.extract()
        for table in part.select("table:not(:has(caption))"):
            table.insert(0, element("caption", text_of(title)))
