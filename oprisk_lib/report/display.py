"""Putting a sentence, a table or a figure on the page. Every text is shown as typed."""

import base64
import io
import math
from collections.abc import Callable, Iterable
from numbers import Real
from typing import TYPE_CHECKING, Any, TypeAlias

import pandas as pd

from oprisk_lib import formats
from oprisk_lib.findings import Finding, worst_first
from oprisk_lib.report.alt_text import describe
from oprisk_lib.report.table import Column, Printed, Table, as_table
from oprisk_lib.representation import as_html

if TYPE_CHECKING:
    from matplotlib.figure import Figure

    Exhibit: TypeAlias = "pd.DataFrame | pd.Series | Figure"

TABLE_VALUES = "oprisk_table"  # The key of an output's metadata that holds the workbook's rows.
QUOTED, FILLER = "oprisk_quoted", "oprisk_filler"  # Keys too: a user's words; and "there is none".
MOST_ALIKE = 2

# For JupyterLab, which would take text between dollar signs for a formula, and centre a caption.
_AS_TYPED = 'class="mathjax_ignore tex2jax_ignore"'
_CAPTION = 'style="caption-side: top; padding: 0.4em 0; text-align: left; min-width: 24em"'

Bundle = tuple[dict[str, str], dict[str, Any]]  # An output's data and metadata.


class ResultFrame(Table):
    """A second frame beside the printed one. Each use is being replaced by a `Table`."""

    _metadata = ["_layout", "_printed"]  # noqa: RUF012

    def __init__(self, printed: Table, numbers: pd.DataFrame | None = None) -> None:
        super().__init__(printed.reset_index(drop=True) if numbers is None else numbers.copy())
        self._printed = printed

    def printed(self) -> Printed:
        is_changed = not self.equals(self._layout.original)
        return super().printed() if is_changed else self._printed.printed()


def display(data: dict[str, str], **options: Any) -> None:
    from IPython import display as shell  # It is slow to load, and a script has no need of it.

    shell.display(data, **options)


def say(*sentences: str) -> None:
    """Print a paragraph of plain text. Empty sentences are left out, as is an empty paragraph."""
    if text := " ".join(filter(None, sentences)):
        display(_paragraph(text), raw=True)


def quote(html: str) -> None:
    """Print HTML that was made from a user's words, with every one of them left as it is."""
    if html:
        page = {"text/html": f"<div {_AS_TYPED}>{html}</div>"}
        display(page, metadata={QUOTED: True}, raw=True)


def show(exhibit: "Exhibit | list[Figure] | None", caption: str, unit: str | None = None) -> None:
    """Print a table or a matplotlib figure, which the report will number.

    The `caption` follows the name of the `unit` that it is about, if the model has several. None
    stands for an exhibit that does not apply to the study, and prints nothing. A list holds the
    pages of one figure.
    """
    caption = formats.headed(unit, caption) if unit else caption
    pages = [] if exhibit is None else exhibit if isinstance(exhibit, list) else [exhibit]
    for number, page in enumerate(pages):
        data, metadata = bundle(page, f"{caption}, continued" if number else caption)
        display(data, metadata=metadata, raw=True)


def show_findings(
    findings: Iterable[Finding],
    caption: str,
    effect: Callable[[list[Finding]], object] | None = None,
) -> None:
    """A finding that many units share is shown for the first, and names the others.

    With `effect`, a column gives what it says of each row's findings.
    """
    findings = worst_first(findings)
    kinds: dict[object, list[Finding]] = {}
    for place, finding in enumerate(findings):
        kinds.setdefault((finding.id, finding.level) if finding.unit else place, []).append(finding)
    rows = []
    for alike in kinds.values():
        for group in [alike] if len(alike) > MOST_ALIKE else [[one] for one in alike]:
            first, *others = group
            names = formats.listing((str(finding.unit) for finding in others), most=3)
            text = first.message + f" Likewise for {len(others)} others: {names}." * bool(others)
            pushes = [str(effect(group))] if effect else []
            rows.append((first.level.capitalize(), text, *pushes, first.advice, first.id))
    if not rows:
        nothing = _paragraph("The checks raise no findings.")
        return display(nothing, metadata={FILLER: True}, raw=True)
    note = "Each unit's own figures are in results.json." * (len(rows) < len(findings))
    columns = ["Level", "Finding", *["Effect on capital"] * bool(effect), "What to do", "Reference"]
    return show(Table(pd.DataFrame(rows, columns=columns), note=note), caption)


def annex(table: pd.DataFrame | None, caption: str, unit: str | None = None) -> None:
    """Put a table that is too long to print in the workbook alone. None adds nothing."""
    if table is None:
        return
    caption += f" for {unit}" if unit and unit != formats.ALL_LOSSES else ""
    data, metadata = bundle(table, formats.sentence_case(caption))
    if metadata:
        metadata[TABLE_VALUES] |= {"annex": True, "html": data["text/html"]}
        text = f"An annex in results.xlsx gives {caption}."
        page = f'<p {_AS_TYPED}><span class="note">{as_html(text)}</span></p>'
        data = {"text/html": page, "text/plain": text}
    display(data, metadata=metadata, raw=True)


def bundle(exhibit: "Exhibit", caption: str = "") -> Bundle:
    """With no caption, the report gives the exhibit the heading that it stands under."""
    if isinstance(exhibit, pd.DataFrame | pd.Series):
        table = as_table(exhibit).printed()
        if not table.columns:
            return _paragraph(f"{caption or 'Table'}: there is nothing to show."), {}
        page, metadata = _table_html(table, caption), {TABLE_VALUES: _values(table, caption)}
    elif hasattr(exhibit, "savefig"):
        page, metadata = _figure_html(exhibit, caption), {}
    else:
        raise TypeError(
            f"show takes a Table, DataFrame, Series or Figure, not {type(exhibit).__name__}. "
            "For a plot, pass its figure, such as axes.figure."
        )
    return {"text/html": f"<div {_AS_TYPED}>{page}</div>", "text/plain": caption}, metadata


def _paragraph(text: str) -> dict[str, str]:
    return {"text/html": f"<p {_AS_TYPED}>{as_html(text)}</p>", "text/plain": text}


def _table_html(table: Printed, caption: str) -> str:
    sides = ["left" if column.kind == "text" else "right" for column in table.columns]

    def line(tag: str, texts: Iterable[str], strong: bool = False) -> str:
        contents = (f"<b>{as_html(text)}</b>" if strong else as_html(text) for text in texts)
        cells = (
            f'<{tag} style="text-align: {side}">{content}</{tag}>'
            for side, content in zip(sides, contents, strict=True)
        )
        return f"<tr>{''.join(cells)}</tr>"

    head = line("th", [column.heading for column in table.columns])
    body = "\n".join(
        line("td", row, position in table.strong) for position, row in enumerate(table.texts())
    )
    note = f' <span class="note">{as_html(table.note)}</span>' if table.note else ""
    form = ' class="blank"' * table.blank
    return (
        f"<table{form}><caption {_CAPTION}>{_stopped(caption)}{note}</caption>"
        f"<thead>{head}</thead><tbody>{body}</tbody></table>"
    )


def _stopped(caption: str) -> str:
    return as_html(caption) + "." * (caption[-1:] not in ".?!")


def _values(table: Printed, caption: str) -> dict[str, Any]:
    """What the workbook and `verify` read of a table."""
    return {
        "caption": caption,
        "rows": [
            [column.heading for column in table.columns],
            *([_plain(value) for value in row] for row in table.rows),
        ],
        "columns": [
            {"kind": column.kind, "scale": column.scale, "error": column.error}
            for column in table.columns
        ],
    }


def _plain(value: Any) -> Any:
    if isinstance(value, Real) and not isinstance(value, bool) and math.isfinite(value):
        return float(value)
    return None if pd.isna(value) is True else Column("").text(value)


def _figure_html(figure: "Figure", caption: str) -> str:
    import matplotlib.pyplot as plt
    from matplotlib.backends.backend_svg import FigureCanvasSVG

    _allow_formulas(figure)
    drawing = io.BytesIO()
    # A figure with no layout of its own may have labels beyond its edges.
    edges = None if figure.get_layout_engine() else "tight"
    undated: dict[str, Any] = {"Date": None, "Creator": None}
    with plt.rc_context({"svg.hashsalt": "oprisk", "svg.fonttype": "path"}):
        if edges or figure.canvas.manager:
            figure.savefig(drawing, format="svg", bbox_inches=edges, metadata=undated)
        else:  # One of our own, which savefig would lay out and then draw twice.
            canvas, dpi = figure.canvas, figure.dpi
            FigureCanvasSVG(figure).print_svg(drawing, metadata=undated)
            figure.canvas, figure.dpi = canvas, dpi
    plt.close(figure)
    source = "data:image/svg+xml;base64," + base64.b64encode(drawing.getvalue()).decode()
    alt = f"{_stopped(caption)} {as_html(describe(figure))}".strip()
    return (
        f'<figure style="margin: 0.5em 0"><img src="{source}" alt="{alt}">'
        f"<figcaption>{_stopped(caption)}</figcaption></figure>"
    )


def _allow_formulas(figure: "Figure") -> None:
    """The house style takes dollar signs as typed. A log axis, and pyplot's user, mean TeX."""
    from matplotlib.text import Text

    axes = [axes for axes in figure.axes if {axes.get_xscale(), axes.get_yscale()} != {"linear"}]
    ticks = [
        t
        for one in axes
        for t in one.get_xticklabels(which="both") + one.get_yticklabels(which="both")
    ]
    texts = figure.findobj(Text) if figure.canvas.manager else []
    for text in [*texts, *(tick for tick in ticks if "mathdefault" in tick.get_text())]:
        text.set_parse_math(True)
