"""Putting a sentence, a table or a figure on the page. Text is never read as markup."""

import base64
import io
from collections.abc import Callable, Iterable
from typing import TYPE_CHECKING, Any, TypeAlias

import pandas as pd

from oprisk_lib import formats
from oprisk_lib.findings import Finding, worst_first
from oprisk_lib.report.table import Table, as_table
from oprisk_lib.representation import NO_FORMULAS, as_html

if TYPE_CHECKING:
    from matplotlib.axis import Axis
    from matplotlib.figure import Figure
    from nbformat import NotebookNode

    Exhibit: TypeAlias = "pd.DataFrame | pd.Series | Figure"

# Keys of an output's metadata.
TABLE_VALUES = "oprisk_table"  # It holds a table's `Printed.record`.
QUOTED = "oprisk_quoted"  # The output has a user's words, which the report must not tidy.
FILLER = "oprisk_filler"  # The output only says that there is nothing to show.

MOST_ALIKE = 2  # If more units than this have the same finding, they share one row.
MOST_LABELS = 10  # In each list of a figure's alternative text.

Bundle = tuple[dict[str, str], dict[str, Any]]  # An output's data and metadata.


def say(*sentences: str) -> None:
    """Print the sentences as one paragraph of plain text. Empty ones are left out."""
    text = " ".join(filter(None, sentences))
    if text:
        display(_paragraph(text), raw=True)


def quote(html: str) -> None:
    """Print HTML that was made from a user's words, which the report will leave as they are."""
    if html:
        display(
            {"text/html": f"<div {NO_FORMULAS}>{html}</div>"}, metadata={QUOTED: True}, raw=True
        )


def show(exhibit: "Exhibit | list[Figure] | None", caption: str, unit: str | None = None) -> None:
    """Print a table or a figure, which the report will number.

    Parameters
    ----------
    exhibit
        A `Table`, DataFrame, Series or matplotlib figure. A list holds the pages of one figure.
        None stands for an exhibit that does not apply to the study, and prints nothing.
    caption
        What the exhibit shows.
    unit
        The name of the unit of measure that it is about. It is put before the caption if the model
        has several units.
    """
    if exhibit is None:
        return
    if unit:
        caption = formats.headed(unit, caption)
    for number, page in enumerate(exhibit if isinstance(exhibit, list) else [exhibit]):
        data, metadata = bundle(page, f"{caption}, continued" if number else caption)
        display(data, metadata=metadata, raw=True)


def show_findings(
    findings: Iterable[Finding],
    caption: str,
    effect: Callable[[list[Finding]], object] | None = None,
) -> None:
    """Print a table of findings, the worst first, or else say that there are none.

    A finding that many units share has one row, which quotes the first and names the others.
    `effect` adds the column "Effect on capital": it is given the findings of each row.
    """
    findings = worst_first(findings)
    if not findings:
        display(_paragraph("The checks raise no findings."), metadata={FILLER: True}, raw=True)
        return
    rows = []
    for group in _grouped(findings):
        first, *others = group
        row = {"Level": first.level.capitalize(), "Finding": first.message}
        if others:
            names = formats.listing((str(finding.unit) for finding in others), most=3)
            row["Finding"] += f" Likewise for {len(others)} others: {names}."
        if effect:
            row["Effect on capital"] = str(effect(group))
        rows.append(row | {"What to do": first.advice, "Reference": first.id})
    note = "Each unit's own figures are in results.json." if len(rows) < len(findings) else ""
    show(Table(pd.DataFrame(rows), note=note), caption)


def annex(table: pd.DataFrame | None, caption: str, unit: str | None = None) -> None:
    """Put a table that is too long to print in the workbook, and print a line that says so.

    The arguments are those of `show`. The caption must complete "An annex gives ...".
    """
    if table is None:
        return
    if unit and unit != formats.ALL_LOSSES:
        caption += f" for {unit}"
    data, metadata = bundle(table, formats.sentence_case(caption))
    if metadata:
        metadata[TABLE_VALUES] |= {"annex": True, "html": data["text/html"]}
        text = f"An annex in results.xlsx gives {caption}."
        html = f'<p {NO_FORMULAS}><span class="note">{as_html(text)}</span></p>'
        data = {"text/html": html, "text/plain": text}
    display(data, metadata=metadata, raw=True)


def bundle(exhibit: "Exhibit", caption: str = "") -> Bundle:
    """Return the data and metadata of a notebook output that shows a table or a figure.

    With no caption, the report gives the exhibit the heading that it stands under.
    """
    if isinstance(exhibit, pd.DataFrame | pd.Series):
        table = as_table(exhibit).printed()
        if not table.columns:
            return _paragraph(f"{caption or 'Table'}: there is nothing to show."), {}
        data = {"text/html": table.html(caption), "text/plain": caption}
        return data, {TABLE_VALUES: table.record(caption)}
    if hasattr(exhibit, "savefig"):
        return {"text/html": _figure_html(exhibit, caption), "text/plain": caption}, {}
    raise TypeError(
        f"show takes a Table, DataFrame, Series or Figure, not {type(exhibit).__name__}. "
        "For a plot, pass its figure, such as axes.figure."
    )


def table_records(notebook: "NotebookNode") -> list[dict[str, Any]]:
    """Return the `Printed.record` of each table and annex in an executed notebook."""
    return [
        output["metadata"][TABLE_VALUES]
        for cell in notebook.cells
        for output in cell.get("outputs", [])
        if TABLE_VALUES in output.get("metadata", {})
    ]


def display(data: dict[str, str], **options: Any) -> None:
    """Call IPython's `display`, which is slow to import and which a script does not need."""
    from IPython import display as shell

    shell.display(data, **options)


def _paragraph(text: str) -> dict[str, str]:
    return {"text/html": f"<p {NO_FORMULAS}>{as_html(text)}</p>", "text/plain": text}


def _grouped(findings: list[Finding]) -> list[list[Finding]]:
    """The findings of each row."""
    kinds: dict[object, list[Finding]] = {}
    for position, finding in enumerate(findings):
        kind = (finding.id, finding.level) if finding.unit else position
        kinds.setdefault(kind, []).append(finding)
    groups = []
    for alike in kinds.values():
        groups += [alike] if len(alike) > MOST_ALIKE else [[finding] for finding in alike]
    return groups


def _figure_html(figure: "Figure", caption: str) -> str:
    source = "data:image/svg+xml;base64," + base64.b64encode(_as_svg(figure)).decode()
    caption = as_html(formats.with_full_stop(caption))
    alt = f"{caption} {as_html(_alternative_text(figure))}".strip()
    return (
        f'<div {NO_FORMULAS}><figure style="margin: 0.5em 0"><img src="{source}" alt="{alt}">'
        f"<figcaption>{caption}</figcaption></figure></div>"
    )


def _as_svg(figure: "Figure") -> bytes:
    """Draw and close the figure. The same figure always gives the same bytes."""
    import matplotlib.pyplot as plt
    from matplotlib.backends.backend_svg import FigureCanvasSVG

    _allow_formulas(figure)
    drawing = io.BytesIO()
    # A figure with no layout engine may have labels beyond its edges.
    edges = None if figure.get_layout_engine() else "tight"
    undated: dict[str, Any] = {"Date": None, "Creator": None}
    with plt.rc_context({"svg.hashsalt": "oprisk", "svg.fonttype": "path"}):
        if edges or figure.canvas.manager:
            figure.savefig(drawing, format="svg", bbox_inches=edges, metadata=undated)
        else:  # It is from `style.new_figure`, and savefig would draw it twice.
            canvas, dpi = figure.canvas, figure.dpi
            FigureCanvasSVG(figure).print_svg(drawing, metadata=undated)
            figure.canvas, figure.dpi = canvas, dpi
    plt.close(figure)
    return drawing.getvalue()


def _allow_formulas(figure: "Figure") -> None:
    """The house style prints dollar signs, but on a log axis or in a pyplot figure they are TeX."""
    from matplotlib.text import Text

    texts = figure.findobj(Text) if figure.canvas.manager else []
    for axes in figure.axes:
        if {axes.get_xscale(), axes.get_yscale()} != {"linear"}:
            ticks = axes.get_xticklabels(which="both") + axes.get_yticklabels(which="both")
            texts += [tick for tick in ticks if "mathdefault" in tick.get_text()]
    for text in texts:
        text.set_parse_math(True)


def _alternative_text(figure: "Figure") -> str:
    """List the titles, axes and series of a figure that has been drawn."""
    panels = [axes for axes in figure.axes if axes.axison and axes.get_label() != "<colorbar>"]
    legends = filter(None, [*figure.legends, *(axes.get_legend() for axes in panels)])
    titles = [axes.get_title(side) for axes in panels for side in ("left", "center", "right")]
    labels = {
        "Titles": _distinct([figure.get_suptitle(), *titles]),
        "Horizontal axis": _axis_labels(figure.get_supxlabel(), [axes.xaxis for axes in panels]),
        "Vertical axis": _axis_labels(figure.get_supylabel(), [axes.yaxis for axes in panels]),
        "Series": _distinct(text.get_text() for legend in legends for text in legend.get_texts()),
    }
    sentences = [f"A chart of {len(panels)} panels." if len(panels) > 1 else "A chart."]
    for part, names in labels.items():
        if names:
            sentences.append(f"{part}: {formats.listing(names, MOST_LABELS).rstrip('.')}.")
    return " ".join(sentences)


def _axis_labels(shared: str, axes: list["Axis"]) -> list[str]:
    """An axis with no label is described by its ticks, such as years or the names of bars."""
    labels = _distinct([shared, *(axis.get_label_text() for axis in axes)])
    if labels or not axes:
        return labels
    low, high = sorted(axes[-1].get_view_interval())
    ticks = zip(axes[-1].get_ticklocs(), axes[-1].get_ticklabels(), strict=False)
    return _distinct(tick.get_text() for position, tick in ticks if low <= position <= high)


def _distinct(texts: Iterable[str]) -> list[str]:
    return list(dict.fromkeys(" ".join(text.split()) for text in texts if text.strip()))
