"""What results.xlsx holds, and how it shows it."""

from xml.etree import ElementTree
from zipfile import ZipFile

import pandas as pd
import pytest
from python_calamine import CalamineWorkbook

from oprisk_lib import formats
from oprisk_lib.formats import Money
from oprisk_lib.report import Column, Table, show
from oprisk_lib.report.documents.markup import parse
from oprisk_lib.report.documents.page import Cover, assemble
from oprisk_lib.report.documents.workbook import write_workbook

pytestmark = pytest.mark.xdist_group("document")


@pytest.fixture(scope="module")
def sheets(stress):
    workbook = CalamineWorkbook.from_path(stress.folder / "results.xlsx")
    return {name: workbook.get_sheet_by_name(name).to_python() for name in workbook.sheet_names}


def part(stress, name):
    with ZipFile(stress.folder / "results.xlsx") as archive:
        return ElementTree.fromstring(archive.read(f"xl/{name}.xml"))


@pytest.fixture
def written(make_chapter, tmp_path):
    """Gives the title of the sheet for a part of a chapter, and its first value and format."""

    def write(part):
        path, cover = tmp_path / "results.xlsx", Cover("Title", "", {})
        notebooks = [make_chapter("# Summary", part)]
        write_workbook(path, assemble(cover, notebooks), cover, notebooks)
        rows = CalamineWorkbook.from_path(path).get_sheet_by_name("Table 1").to_python()
        with ZipFile(path) as archive:
            cells = ElementTree.fromstring(archive.read("xl/worksheets/sheet2.xml"))
            styles = ElementTree.fromstring(archive.read("xl/styles.xml"))
        codes = {"0": "General", "1": "0", "2": "0.00", "3": "#,##0", "4": "#,##0.00"}
        codes |= {
            one.get("numFmtId"): one.get("formatCode") for one in styles.findall("*/{*}numFmt")
        }
        style = styles.find("{*}cellXfs")[int(cells.find(".//{*}c[@r='A3']").get("s"))]
        return rows[0][0], rows[2][0], codes[style.get("numFmtId")]

    return write


def column_of(value, column, note=""):
    frame = pd.DataFrame({"value": [value], "name": ["A"]})
    table = Table(frame, columns={"value": column, "name": "Name"}, note=note)
    return lambda: show(table, "Title")


def test_sheets_are_numbered_as_the_report_numbers_its_tables(stress, sheets):
    captions = parse((stress.folder / "report.html").read_text("utf-8")).select("caption")
    assert list(sheets) == ["Contents", *(c.b.get_text()[:-1] for c in captions), "Annex 1"]
    assert sheets["Table 6"][2][:2] == ["x^2", 0.125]  # It was written in Markdown.
    assert sheets["Table 7"][1][:2] == ["T9head", "Count"]


@pytest.mark.parametrize("name", ["Table 2", "Annex 1"])
def test_amounts_printed_in_thousands_are_stored_in_full_and_said_to_be(sheets, name):
    title, _, first, *_ = sheets[name]
    assert first[1:3] == [1_000_000.25, pytest.approx(1 / 1596)]
    assert "Amounts in EUR. Amounts are in full here" in title[0]


def test_amounts_that_are_themselves_in_millions_keep_their_note(written):
    title, *_ = written(column_of(12.5, Column("Value", formats.number), "In millions of DKK."))
    assert title == "Table 1. Title.\nIn millions of DKK."


@pytest.mark.parametrize(
    ("value", "write", "stored", "shape"),
    [
        (0.16543, formats.share, 0.16543, "#,##0.0%"),
        (0.0001, formats.change, 0.0001, "+0.00%;-0.00%"),
        (-0.02, formats.change, -0.02, "+#,##0.0%;-#,##0.0%;#,##0.0%"),
        (40_330_211.5, Money("EUR"), 40_330_211.5, '"EUR" #,##0'),
        (1234.5, formats.fixed, 1234.5, "#,##0.00"),
        (0.9997, formats.level, 0.9997, "0.0###%"),
        (0.9997, formats.share, 0.9997, "0.000%"),
        (0.0123456, Money("EUR").exact, 0.0123456, '"EUR" #,##0.00000'),
        (2e-7, formats.p_value, 2e-7, "0.0E+00"),
        (2e-9, formats.number, 2e-9, "0.000E+00"),
        ("−1,234.50", formats.number, -1234.5, "#,##0.00"),
        (float("inf"), formats.number, "infinite", "General"),
        (float("nan"), formats.number, "", "General"),
    ],
)
def test_number_is_shown_like_the_printed_one(written, value, write, stored, shape):
    assert written(column_of(value, Column("Value", write)))[1:] == (stored, shape)


@pytest.mark.parametrize(("kind", "shape"), [("year", "0"), ("count", "#,##0")])
def test_format_follows_the_columns_kind_and_not_its_print(written, kind, shape):
    assert written(column_of(2019, Column("Value", "{:g}".format, kind=kind)))[1:] == (2019, shape)


@pytest.mark.parametrize(
    ("typed", "stored", "shape"),
    [("2019", 2019, "0"), ("12.5%", 0.125, "#,##0.0%"), ("2.5m", 2.5e6, "#,##0")],
)
def test_figure_in_markdown_is_a_number_as_it_was_typed(written, typed, stored, shape):
    assert written(f"| Value |\n|-|\n| {typed} |")[1:] == (stored, shape)


def test_contents_give_the_cover_and_link_to_each_sheet(stress, sheets):
    links = [
        link.get("location")
        for link in part(stress, "worksheets/sheet1").iterfind("*/{*}hyperlink")
    ]
    assert links == [f"'{name}'!A1" for name in list(sheets)[1:]]
    assert ["Table 1", "Risk measures", "Summary"] in sheets["Contents"]
    assert [f"Digest: {stress.cover.digest}", "", ""] in sheets["Contents"]


def test_headings_are_frozen_and_columns_fitted(stress):
    units = part(stress, "worksheets/sheet3")
    assert units.find(".//{*}pane").get("topLeftCell") == "A3"
    label, capital, *_ = (float(column.get("width")) for column in units.iterfind(".//{*}col"))
    assert label > 60 > capital > len("56,000,014")


def test_label_is_never_a_formula(stress, sheets):
    assert "=1+1" in sheets["Table 4"][2]
    assert part(stress, "worksheets/sheet5").find(".//{*}f") is None
