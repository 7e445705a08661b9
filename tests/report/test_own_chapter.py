"""A chapter that a quant writes without `say` and `show`."""

import base64
import io
import re

import matplotlib.image
import nbformat
import numpy as np
import pandas as pd
import pytest
from IPython.core.formatters import DisplayFormatter
from pypdf import PdfReader
from python_calamine import CalamineWorkbook

from oprisk_lib import formats
from oprisk_lib.errors import RunError
from oprisk_lib.report import Column, Table, show
from oprisk_lib.report.documents.markup import cleaned, parse
from oprisk_lib.report.documents.page import Cover, assemble, printed_part
from oprisk_lib.report.documents.render import write_report
from oprisk_lib.report.documents.typesetting import pandoc
from oprisk_lib.runs.execution import execute

pytestmark = pytest.mark.xdist_group("document")

COVER = Cover("Title", "Entity", {})
CELLS = [
    "import sys, warnings\nimport numpy as np, pandas as pd",
    "pd.DataFrame({'Year': range(1950, 2020), 'Loss': [np.nan, *np.arange(69) + 1 / 3], "
    "'Story': 'word ' * 20 + 'end'})",
    "pd.Series({'Mean': 1234567.891, 'Worst': None}, name='Amount')",
    "pd.DataFrame({'Count': range(9000)})",
    "import matplotlib.pyplot as plt\nplt.plot([1, 2], label='Mine')\nplt.legend()\nplt.xlim(0, 2)",
    "plt.hist([1, 2, 2], log=True)\nplt.title(r'$\\mu$');",
    "print('The mean is', np.nan)\nprint(pd.Series([1.5, np.nan], ['a', 'b']))",
    "from tqdm import tqdm\nfor out in (sys.stdout, sys.stderr): list(tqdm(range(3), file=out))\n"
    "warnings.warn('Careful')",
    "np.float64(1234567.891)",
    "from oprisk_lib import fit_frequency\nfit_frequency([1, 2, 3, 2], 'poisson')",
    "pd.DataFrame([[1.0, np.nan]], columns=pd.MultiIndex.from_product([['A'], ['x', 'y']])).style",
    "from oprisk_lib.report import Table\nTable(pd.DataFrame({'Kept': [1]}), note='A note.')",
]


def own(make_chapter, *parts, outputs=()):
    notebook = make_chapter(*parts)
    notebook.cells.append(nbformat.v4.new_code_cell(outputs=list(outputs)))
    notebook.metadata.papermill = {"input_path": "notebooks/05b_my_own_tests.ipynb"}
    return [make_chapter("# Summary"), notebook]


def html_output(html):
    return nbformat.v4.new_output("display_data", {"text/html": html})


@pytest.fixture(scope="module")
def folder(tmp_path_factory, make_chapter):
    """One real kernel runs all of CELLS."""
    folder = tmp_path_factory.mktemp("own")
    notebook = make_chapter("# Mine", "## Checks")
    notebook.cells += map(nbformat.v4.new_code_cell, CELLS)
    nbformat.write(notebook, folder / "05b_mine.ipynb")
    executed = execute(folder / "05b_mine.ipynb", folder, {})
    write_report(folder, COVER, [make_chapter("# Summary"), executed], docx=True)
    return folder


@pytest.fixture(scope="module")
def page(folder):
    return (folder / "report.html").read_text("utf-8")


def test_bare_frame_and_series_are_whole_and_numbered(page, folder, printed_lines):
    lines = printed_lines(page)
    assert {"Table 1. Checks.", "Table 2. Checks.", "Mean 1,235,000", "Worst –"} <= set(lines)
    rows = [line for line in lines if line.endswith("word end")]
    assert (len(rows), rows[0][:11]) == (70, "1950 – word")
    workbook = CalamineWorkbook.from_path(folder / "results.xlsx")
    assert workbook.get_sheet_by_name("Table 1").to_python()[3][1] == 1 / 3


def test_frame_too_large_to_print_says_that_it_is_abridged(page, printed_lines):
    assert "Table 3. Checks. Abridged: the whole table has 9000 rows × 1 columns." in printed_lines(
        page
    )


def test_plain_plots_are_numbered_drawings_with_a_description(page):
    first, second = printed_part(page).select("figure")
    assert first.img["src"].startswith("data:image/svg+xml")
    assert "Series: Mine." in first.img["alt"]
    assert second.figcaption.get_text() == "Figure 2. Checks."
    drawing = base64.b64decode(second.img["src"].partition(",")[2]).decode()
    assert "#1f4e79" in drawing
    assert "DejaVuSans-Oblique" in drawing  # The formula's letter.
    assert not re.search(r'id="DejaVuSans-(7|24)"', drawing)  # The glyph of a dollar sign.


def test_printed_text_values_and_other_objects_take_the_house_style(page, printed_lines):
    lines = printed_lines(page)
    assert {"1,235,000", "A / x A / y", "0 1.000000 –"} <= set(lines)
    assert any(line.startswith("The mean is –") for line in lines)
    assert any(re.match(r"(?i)Table 5\. .*Poisson", line) for line in lines)
    assert lines[-3].endswith("Checks. A note.")


def test_no_trace_of_python_reaches_a_page(folder):
    text = "".join(page.extract_text() for page in PdfReader(folder / "report.pdf").pages)
    assert not re.search(r"(?i)\bnan\b|None|dtype|Careful|it/s|%\||matplotlib|np\.|\(0\.0, 2", text)


def test_markdown_table_and_pasted_image_are_numbered(make_chapter, tmp_path, printed_lines):
    picture = io.BytesIO()
    matplotlib.image.imsave(picture, np.eye(900), format="png")
    notebooks = own(
        make_chapter,
        "# Mine\n\n| Distribution | Weight |\n|---|---|\n| Gamma | 0.5 |\n\nTable: My weights",
        "Before ![image.png](attachment:image.png) after.\n\n![Our process](attachment:image.png)",
    )
    content = base64.b64encode(picture.getvalue()).decode()
    notebooks[1].cells[1].attachments = {"image.png": {"image/png": content}}
    write_report(tmp_path, COVER, notebooks)
    assert printed_lines((tmp_path / "report.html").read_text("utf-8"))[4:] == [
        *("Table 1. My weights.", "Distribution Weight", "Gamma 0.5", "Before after."),
        *("Figure 1. Mine.", "Figure 2. Our process."),
    ]
    assert sum(len(page.images) for page in PdfReader(tmp_path / "report.pdf").pages) > 0


def test_foreign_html_keeps_its_words_and_loses_its_scripts_styles_and_chapters(
    make_chapter, printed_lines
):
    html = (
        '<style>p {color: red}</style><h1 onclick="x()">Result</h1><script>x()</script>'
        '<div style="color: red">Some <span data-raw="#panic()">words</span></div>'
        '<table><tr><th rowspan="2">A</th><td colspan="2">5</td></tr>'
        "<tr><td>6</td><td>nan</td></tr></table>"
    )
    page = assemble(COVER, own(make_chapter, "# Mine", outputs=[html_output(html)]))
    assert printed_lines(page)[4:] == ["Result", "Some words", "Table 1. Result.", "A 5", "A 6 –"]
    assert not re.search("script|red|onclick|data-raw|span=", str(printed_part(page)))
    assert [title.get_text() for title in printed_part(page).select("h1")] == ["Summary", "1 Mine"]


def test_allow_list_keeps_all_of_a_formula():
    tex = (
        r"\sqrt[3]{\binom{n}{k}} \hat{\mathbb{E}} \underbrace{a}_{b} \phantom{x} \boxed{y} \quad"
        r"\big( \text{t} \big) \dfrac12 \cancel{z} \sum_{i=1}^n \int_0^1 \overline{\bm v}"
        r"\begin{cases} 1 & x \\ 0 & y \end{cases} \begin{aligned} a &= b \end{aligned}"
    )
    html = pandoc(f"$${tex}$$", "markdown", "html", "--mathml")
    before, after = (str(part).replace(" ", "") for part in (parse(html), cleaned(html)))
    assert after == before


def test_chapter_without_a_title_takes_its_file_name(make_chapter, printed_lines):
    page = assemble(COVER, own(make_chapter, "Words.\n\n## Part"))
    assert printed_lines(page)[3:] == ["1 My own tests", "Words.", "1.1 Part"]


def test_warning_alone_does_not_bring_in_an_optional_section(make_chapter, printed_lines):
    warning = nbformat.v4.new_output("stream", name="stderr", text="Careful")
    notebooks = own(make_chapter, "# Mine", "## Unused", outputs=[warning])
    notebooks[1].cells[1].metadata.tags = ["optional"]
    assert printed_lines(assemble(COVER, notebooks))[3:] == ["1 Mine"]


def test_show_keeps_labels_that_have_no_name(make_chapter, printed_lines):
    summary = pd.DataFrame({"Loss": [1.0, 3.0]}).describe()
    page = assemble(COVER, [make_chapter("# Summary", lambda: show(summary, "Losses"))])
    assert "mean 2" in printed_lines(page)


def test_empty_frame_and_nested_table_do_not_upset_the_numbering(make_chapter, tmp_path):
    nested = html_output("<table><tr><td><table><tr><td>7</td></tr></table></td></tr></table>")
    empty, full = pd.DataFrame(), pd.DataFrame({"Loss": [0.123456]})
    parts = "# Mine", lambda: show(empty, "Breaches"), lambda: show(full, "Losses")
    write_report(tmp_path, COVER, own(make_chapter, *parts, outputs=[nested]))
    assert "Breaches: there is nothing to show." in (tmp_path / "report.html").read_text("utf-8")
    workbook = CalamineWorkbook.from_path(tmp_path / "results.xlsx")
    last = [workbook.get_sheet_by_name(f"Table {n}").to_python()[-1][0] for n in (1, 2)]
    assert last == [0.123456, 7]


def test_bare_table_shows_its_printed_form_without_the_extension():
    numbers = pd.DataFrame({"share": [0.25]})
    table = Table(numbers, columns={"share": Column("Of capital", formats.share)}, note="A note.")
    html = DisplayFormatter().format(table)[0]["text/html"]
    assert all(text in html for text in ("Of capital", "25.0%", "A note."))
    table["more"] = 1
    assert DisplayFormatter().format(table)[0]["text/html"] == pd.DataFrame(table)._repr_html_()


def test_show_names_what_it_cannot_take():
    with pytest.raises(TypeError, match="not dict"):
        show({"losses": Table(pd.DataFrame())}, "Losses")


@pytest.mark.parametrize(
    ("markdown", "html", "complaint"),
    [
        (r"$\frac{1}{\nonsense}$", "", r"(?s)05b_my_own_tests\.ipynb.*nonsense"),
        (r"\begin{align} a &= b \end{align}", "", r"05b_my_own_tests\.ipynb.*between \$\$"),
        ("![A plot](plot.png)", "", r"05b_my_own_tests\.ipynb.*plot\.png is not inside"),
        (
            "",
            "<div id='plot'></div><script>draw()</script>",
            r"05b_my_own_tests\.ipynb.*interactive",
        ),
        ("", "<img src='data:image/png;base64,AAAA'>", "“1 Mine” cannot be printed.*picture"),
    ],
)
def test_what_cannot_be_printed_is_an_error_that_names_the_chapter(
    make_chapter, tmp_path, markdown, html, complaint
):
    with pytest.raises(RunError, match=complaint):
        write_report(
            tmp_path, COVER, own(make_chapter, "# Mine", markdown, outputs=[html_output(html)])
        )
