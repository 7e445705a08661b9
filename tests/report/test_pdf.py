"""Where the text of the PDF lies."""

import re
from itertools import combinations
from typing import NamedTuple

import numpy as np
import pandas as pd
import pytest
from pypdf import PdfReader

from oprisk_lib.report import say, show
from oprisk_lib.report.documents.page import Cover
from oprisk_lib.report.documents.render import write_report

pytestmark = pytest.mark.xdist_group("document")

MARGIN, WIDTH, HEIGHT = 56.7, 595.3, 841.9
OVERHANG = 3  # Typst hangs a hyphen or a stop in the margin.


class Box(NamedTuple):
    left: float
    right: float
    baseline: float
    size: float


def glyph_widths(font):
    (font,) = font["/DescendantFonts"]
    widths, listed = {}, list(font.get_object()["/W"])
    while listed:
        first, second = listed.pop(0), listed.pop(0)
        if isinstance(second, list):
            widths |= dict(enumerate(second, start=first))
        else:
            widths |= dict.fromkeys(range(first, second + 1), listed.pop(0))
    return widths, font.get_object().get("/DW", 1000)


def boxes(page):
    """Each run of text, from the page's operators and the widths of its fonts' glyphs."""
    found, state = [], {"advance": 0}

    def matrix(m):
        return np.array([[m[0], m[1], 0], [m[2], m[3], 0], [m[4], m[5], 1]], dtype=float)

    def visit(operator, operands, page_matrix, text_matrix):
        if operator == b"Tf":
            state["font"] = glyph_widths(page["/Resources"]["/Font"][operands[0]])
            state["size"] = float(operands[1])
        elif operator in (b"BT", b"Tm", b"Td"):
            state["advance"] = 0
        elif operator in (b"TJ", b"Tj"):
            (widths, default), start = state["font"], state["advance"]
            for item in operands[0] if operator == b"TJ" else operands:
                if isinstance(item, str | bytes):
                    glyphs = np.frombuffer(item.original_bytes, ">u2")
                    item = -sum(widths.get(glyph, default) for glyph in glyphs)
                state["advance"] -= item * state["size"] / 1000
            place = matrix(text_matrix) @ matrix(page_matrix)
            (left, baseline, _), (right, *_) = [[start, 0, 1], [state["advance"], 0, 1]] @ place
            found.append(Box(left, right, baseline, state["size"] * abs(place[0, 0])))

    page.extract_text(visitor_operand_before=visit)
    return found


def overlap(one, other):
    """In the band of the small letters, which no other text may enter."""
    across = min(one.right, other.right) - max(one.left, other.left)
    tops = (box.baseline + 0.45 * box.size for box in (one, other))
    return across > 1 and min(tops) > max(one.baseline, other.baseline)


@pytest.fixture(scope="module")
def pdf(stress):
    return PdfReader(stress.folder / "report.pdf")


@pytest.fixture(scope="module")
def texts(pdf):
    return [" ".join(page.extract_text().split()) for page in pdf.pages]


@pytest.fixture(scope="module")
def laid_out(pdf):
    return [boxes(page) for page in pdf.pages]


def page_with(texts, words):
    return next(number for number, text in enumerate(texts) if words in text)


def test_no_text_leaves_the_margins(laid_out):
    for number, page in enumerate(laid_out, start=1):
        assert min(box.left for box in page) > MARGIN - 0.5, number
        assert max(box.right for box in page) < WIDTH - MARGIN + OVERHANG, number
        body = [box for box in page if not 35 < box.baseline < 45]  # Less the footer.
        assert all(60 < box.baseline < HEIGHT - 35 for box in body), number
    # The footer ends at the margin, which shows that the widths are read rightly.
    assert max(box.right for box in laid_out[1]) == pytest.approx(WIDTH - MARGIN, abs=0.5)


def test_no_text_is_printed_over_other_text(laid_out):
    for number, page in enumerate(laid_out, start=1):
        assert [pair for pair in combinations(page, 2) if overlap(*pair)] == [], number


def test_cover_stands_alone_before_the_summary_and_the_contents(stress, texts):
    cover = texts[0].replace(" ", "")
    for words in (stress.cover.title, stress.cover.entity, *stress.cover.facts.values()):
        assert words.replace(" ", "") in cover
    assert stress.cover.digest in texts[0]
    assert "Summary Table 1. Risk measures." in texts[1]
    assert "Contents Summary 2" in texts[2].replace("\u2060", "")


def test_contents_and_bookmarks_lead_to_the_right_pages(pdf, texts):
    marks = [one for entry in pdf.outline for one in (entry if type(entry) is list else [entry])]
    pages = {mark.title: pdf.get_destination_page_number(mark) for mark in marks}
    assert list(pages)[-5:] == [
        *("2 Method", "2.1 Formulas", "3 Lengths", "Appendix A: Approval", "A.1 Signatures")
    ]
    del pages["Contents"]
    for title, page in pages.items():
        assert title in texts[page]
        assert re.search(rf"{re.escape(title)}\W+{page + 1}\b", texts[2])


def test_every_page_has_its_entity_its_chapter_and_its_number(texts):
    for number, text in enumerate(texts[1:], start=2):
        assert text.startswith("Example Cooperative Bank")
        assert text.endswith(f"Page {number} of {len(texts)}")
    assert all("3 Lengths" in text for text in texts if re.search(r"T\d+row", text))


def test_long_table_repeats_its_headings_and_loses_no_row(texts):
    pages = [text for text in texts if re.search(r"U\d\d ", text)]
    assert len(pages) > 1
    assert all("Share Verdict" in text for text in pages)
    assert ["Table 2, continued" in text for text in pages] == [False] + [True] * len(pages[1:])
    assert re.findall(r"U(\d\d) ", " ".join(pages)) == [f"{n:02}" for n in range(56)]


def test_a_word_of_hundreds_of_letters_can_be_printed(make_chapter, tmp_path):
    name, reason = "W" * 600, "x" * 600  # Typst allows a rule 512 matches in a paragraph.
    table = pd.DataFrame({"Unit": [name], "Reason": [reason]})
    summary = make_chapter("# Summary", lambda: (say(reason), show(table, name)))
    write_report(tmp_path, Cover(name, name, {}, ""), [summary])
    pages = PdfReader(tmp_path / "report.pdf").pages
    assert sum(page.extract_text().count("x") for page in pages) == 2 * len(reason)


def test_wide_table_is_cut_into_panels_with_every_figure_whole(texts):
    whole = " ".join(texts)
    assert sorted(re.findall(r"1,000,\d+", whole)) == [f"{1_000_000 + n:,}" for n in range(160)]
    assert whole.count("Line 3 ") == 1 + whole.count("Table 3, further columns") > 2


def test_no_row_or_caption_is_stranded(texts):
    broken = 0
    for length in range(9, 33):
        counts = [n for text in texts if (n := text.count(f"T{length}row"))]
        assert sum(counts) == length
        assert min(counts) >= 3
        assert page_with(texts, f"T{length}caption") == page_with(texts, f"T{length}row0")
        broken += len(counts) > 1
    assert broken > 3


def test_narrow_table_is_not_stretched(texts, laid_out):
    page = laid_out[page_with(texts, "T20caption")]
    assert max(box.right for box in page if 60 < box.baseline < HEIGHT - 60) < WIDTH / 2


def test_formula_wider_than_the_page_stays_legible(texts, laid_out):
    page = page_with(texts, "wider than any page")
    assert {"𝑎44", "𝑏23"} <= set(re.findall(r"[𝑎𝑏]\d+", texts[page].replace(" ", "")))
    assert min(box.size for box in laid_out[page]) > 5


def test_hash_that_can_fit_is_not_broken(pdf, stress):
    assert stress.cover.digest in pdf.pages[-1].extract_text()


def test_form_is_empty_and_has_room_to_sign(texts, laid_out):
    assert "Role Name Signature Owner Validator Operational" in texts[-1]
    validator, owner, *_ = sorted({box.baseline for box in laid_out[-1] if box.baseline > 60})
    assert owner - validator > 35


def test_it_declares_pdf_a_and_has_formulas_but_no_code(pdf, texts):
    assert b"<pdfaid:part>2<" in pdf.root_object["/Metadata"].get_data()
    assert {"ℓ", "∩", "⊗", "₁", "⁹"} <= set("".join(texts))
    assert "secret_module" not in "".join(texts)


def test_chapters_run_on_and_strand_no_heading_or_closing_sentence(make_chapter, tmp_path):
    chapters = [
        make_chapter("# Title", "Filler.\n\n" * length, "## Findings\n\nNothing was found.")
        for length in [2, 3, 5, 4, 7] * 12
    ]
    write_report(tmp_path, Cover("Capital", "", {}), chapters)
    pages = [page.extract_text() for page in PdfReader(tmp_path / "report.pdf").pages]
    pages = [page.splitlines()[1:-1] for page in pages if "Filler" in page][1:]
    assert len(pages) < len(chapters) / 3
    assert {page[-1].strip() for page in pages} == {"Filler.", "Nothing was found."}
    assert [page for page in pages if re.search("Findings|Nothing", page[0])] == []
    assert any("Findings" in page[1] for page in pages)
