"""A synthetic report that is as awkward as it can be, made without running a study."""

from types import SimpleNamespace

import nbformat
import numpy as np
import pandas as pd
import pytest

from oprisk_lib import formats
from oprisk_lib.formats import Money
from oprisk_lib.report import Table, annex, display, say, show, style
from oprisk_lib.report.documents.markup import parse
from oprisk_lib.report.documents.page import Cover
from oprisk_lib.report.documents.render import write_report

LONG = "Commercial Banking and Trade Finance / Clients, Products and Business Practices"
UNBROKEN = "Zahlungsverkehrsabwicklungsrisiko" * 4
COVER = Cover(
    "Operational risk capital of the consolidated group and its subsidiaries " * 3,
    f"Example Cooperative Bank for Agriculture, Industry and Trade (synthetic data) {UNBROKEN}",
    {
        "Reporting date": "30 June 2019",
        "Loss data": ", ".join(f"synthetic-losses-{number}.csv" for number in range(60)),
    },
    "0123456789abcdef" * 4,
)
FORMULAS = rf"""## Formulas

The likelihood $\ell(\theta)$ on $A \cap B$ with $x \otimes y$ is

$$\ell(\theta) = \sum_{{i=1}}^n \frac{{\log f(x_i)}}{{1 - F(t)}}$$

and a sum that is wider than any page is

$${" + ".join(f"a_{{{n}}}" for n in range(45))}$$

or, a little too wide,

$${" + ".join(f"b_{{{n}}}" for n in range(24))}$$
"""


def chapter(*parts):
    """A notebook as if executed. Text is Markdown, and a function is a cell of code."""
    cells = []
    for part in parts:
        if isinstance(part, str):
            cells.append(nbformat.v4.new_markdown_cell(part))
            continue
        cells.append(nbformat.v4.new_code_cell("import secret_module"))

        def keep(data, raw, metadata=None):
            output = nbformat.v4.new_output("display_data", data, metadata=metadata or {})
            cells[-1].outputs.append(output)

        with pytest.MonkeyPatch.context() as patch:
            patch.setattr(display, "display", keep)
            part()
    return nbformat.v4.new_notebook(cells=cells)


def units():
    write, scale = Money("EUR").column(56e6)
    frame = pd.DataFrame({"Unit": [f"U{n:02} {LONG if n % 9 else UNBROKEN}" for n in range(56)]})
    frame["Capital at risk"] = 1_000_000.25 * np.arange(1, 57)
    frame["Share"] = np.arange(1, 57) / 1596
    frame["Verdict"] = "Rejected: too heavy a tail for the largest losses"
    writers = {"Capital at risk": write, "Share": formats.share}
    show(Table(frame, writers, f"Amounts in {scale}.", strong=[-1]), "The 56 units")
    annex(Table(frame, writers, f"Amounts in {scale}."), "the units again")


def wide_tables():
    values = 1_000_000 + np.arange(4 * 40).reshape(4, 40)
    frame = pd.DataFrame(values, columns=[f"Heading number {n}" for n in range(40)])
    show(frame.set_axis([f"Line {n} {LONG}" for n in range(4)]), "Forty columns")
    labels = [UNBROKEN, "操作风险损失事件" * 9, "Ω" * 90, "W" * 60, "μ₁ = 2×10⁻⁹", "=1+1"]
    show(pd.DataFrame([labels], columns=[f"{n}{UNBROKEN}" for n in range(6)]), UNBROKEN)
    show(pd.DataFrame({"Key": ["Tall"], "Text": [f"{LONG}. " * 130]}), "Taller than a page")
    say(f"A sentence with {UNBROKEN} in it.")


def plot():
    figure, axes = style.new_figure(2.5)
    axes.plot([1, 2, 3], [1, 4, 9], label="Observed")
    axes.plot([1, 2, 3], [1, 3, 8], label="Fitted")
    axes.set(xlabel="Year", ylabel="Loss (EUR)")
    axes.legend()
    show(figure, "Losses by year")


def tables_of_many_lengths():
    """So that pages end at all sorts of places in them."""
    for length in range(9, 33):
        rows = [f"T{length}row{n}" for n in range(length)]
        show(pd.DataFrame({f"T{length}head": rows, "Count": 1}), f"T{length}caption")


def form():
    show(pd.DataFrame({"File": [f"{LONG} {LONG}"], "SHA-256": [COVER.digest]}), "Files")
    frame = pd.DataFrame({"Role": ["Owner", "Validator"], "Name": None, "Signature": ""})
    show(Table(frame, blank=True), "Sign-off")


@pytest.fixture(scope="session")
def make_chapter():
    return chapter


@pytest.fixture(scope="session")
def printed_lines():
    """Gives each heading, paragraph, caption and table row of an HTML report, without the code."""

    def read(document):
        page = parse(document)
        for folded in page.select("details.code, nav"):
            folded.decompose()
        blocks = page.select("h1, h2, h3, h4, p, pre, li, dt, dd, caption, figcaption, tr")
        return [" ".join(block.get_text(" ").split()) for block in blocks]

    return read


@pytest.fixture(scope="session")
def stress(tmp_path_factory):
    measures = Table(
        pd.DataFrame({"Measure": ["Capital"], "Amount": [40_330_211.5]}), {"Amount": Money("EUR")}
    )
    notebooks = [
        chapter("# Summary", lambda: show(measures, "Risk measures")),
        chapter(f"# Units of {LONG} and {LONG}", "## Every unit", units, wide_tables),
        chapter("# Method", FORMULAS, plot, "| Distribution | Weight |\n|-|-|\n| $x^2$ | 12.5% |"),
        chapter("# Lengths", tables_of_many_lengths),
        chapter("# Appendix: approval", "## Signatures", form),
    ]
    folder = tmp_path_factory.mktemp("stress")
    write_report(folder, COVER, notebooks, docx=True)
    return SimpleNamespace(folder=folder, cover=COVER)
