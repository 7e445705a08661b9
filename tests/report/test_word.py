"""What report.docx is made of."""

import io
from xml.etree import ElementTree
from zipfile import ZipFile

import matplotlib.image
import pytest

from oprisk_lib.report.documents.page import Cover
from oprisk_lib.report.documents.render import write_report

pytestmark = pytest.mark.xdist_group("document")

W = "{http://schemas.openxmlformats.org/wordprocessingml/2006/main}"


@pytest.fixture(scope="module")
def parts(stress):
    with ZipFile(stress.folder / "report.docx") as archive:
        return {name: archive.read(name) for name in archive.namelist()}


@pytest.fixture(scope="module")
def body(parts):
    return ElementTree.fromstring(parts["word/document.xml"])


def text(node):
    return "".join(run.text or "" for run in node.iter(f"{W}t")).replace("\xa0", " ")


def styled(body, name):
    return [p for p in body.iter(f"{W}p") if p.find(f".//{W}pStyle[@{W}val='{name}']") is not None]


def test_it_is_written_only_on_request(tmp_path, make_chapter):
    write_report(tmp_path, Cover("Title", "", {}), [make_chapter("# Summary")])
    assert {path.name for path in tmp_path.iterdir()} == {
        "report.html",
        "report.pdf",
        "results.xlsx",
    }


def test_every_part_is_well_formed_and_every_link_and_style_exists(parts, body):
    trees = {
        n: ElementTree.fromstring(c) for n, c in parts.items() if n.endswith((".xml", ".rels"))
    }
    for link in trees["word/_rels/document.xml.rels"]:
        assert f"word/{link.get('Target')}" in parts
    defined = [style.get(f"{W}styleId") for style in trees["word/styles.xml"].iter(f"{W}style")]
    assert len(defined) == len(set(defined))
    assert {style.get(f"{W}val") for style in body.iter(f"{W}pStyle")} <= set(defined)
    assert body.find(f".//{W}pgSz").get(f"{W}w") == "11906"
    assert b"PAGE" in parts["word/footer1.xml"]


def test_cover_and_headings_have_real_styles_and_there_is_no_code(stress, body):
    assert [text(p) for p in styled(body, "Title")] == [stress.cover.title.strip()]
    assert [text(p) for p in styled(body, "Subtitle")] == [stress.cover.entity]
    facts = [text(p) for p in styled(body, "CoverFact")]
    assert facts[::2] == ["Reporting date30 June 2019", f"Digest{stress.cover.digest}"]
    assert [text(p) for p in styled(body, "Heading1")][-2:] == ["3 Lengths", "Appendix A: Approval"]
    assert text(styled(body, "Heading2")[-1]) == "A.1 Signatures"
    assert "secret_module" not in text(body)


def test_formulas_are_equations(body):
    assert len(body.findall(".//{*}oMathPara")) == 3
    assert len(body.findall(".//{*}oMath//{*}f")) == 1
    assert "\\" not in text(body)


def test_tables_have_a_header_row_fit_the_page_and_keep_every_row(body):
    tables = list(body.iter(f"{W}tbl"))
    for table in tables:
        assert table.find(f"{W}tr/{W}trPr/{W}tblHeader") is not None
        assert sum(int(column.get(f"{W}w")) for column in table.iter(f"{W}gridCol")) <= 9640
    assert len(tables[1].findall(f"{W}tr")) == 57
    assert [text(cell) for cell in tables[0].iter(f"{W}tc")][2:] == ["Capital", "EUR 40.33m"]


def test_captions_are_numbered_by_fields(body):
    first, (figure,) = styled(body, "TableCaption")[0], styled(body, "ImageCaption")
    assert (text(first), text(figure)) == ("Table 1. Risk measures.", "Figure 1. Losses by year.")
    assert "SEQ Table" in first.find(f"{W}fldSimple").get(f"{W}instr")
    assert "SEQ Figure" in figure.find(f"{W}fldSimple").get(f"{W}instr")


def test_figure_is_a_described_picture_as_wide_as_the_text(parts, body):
    (name,) = (name for name in parts if name.startswith("word/media/"))
    picture = matplotlib.image.imread(io.BytesIO(parts[name]), format="png")
    assert picture.shape[1] > 1300
    assert picture[..., :3].min() < 0.3
    assert "Observed and Fitted" in body.find(".//{*}docPr").get("descr")
    assert int(body.find(".//{*}extent").get("cx")) / 360_000 == pytest.approx(17, abs=0.1)
