"""What a chapter's tags take out of the body of the report."""

import pandas as pd
import pytest
from python_calamine import CalamineWorkbook

from oprisk_lib.findings import Finding
from oprisk_lib.report import show, show_findings
from oprisk_lib.report.documents.page import Cover, assemble
from oprisk_lib.report.documents.workbook import write_workbook

COVER = Cover("Capital", "", {})


def table(name, value):
    return lambda: show(pd.DataFrame({"Value": [value]}), name)


def test_detail_goes_to_an_appendix_with_a_pointer_and_keeps_its_values(
    make_chapter, tmp_path, printed_lines
):
    parts = "## Kept", table("Long", 1.23456), table("Short", 2.34567), "## Method", "Words."
    chapter = make_chapter("# Fit", *parts, "## Last", "End.")
    chapter.cells[2].metadata.tags = chapter.cells[4].metadata.tags = ["detail"]
    notebooks = [make_chapter("# Summary"), chapter, make_chapter("# Appendix: Study")]
    document = assemble(COVER, notebooks)
    lines = [line for line in printed_lines(document) if line not in ("Value", "", "Capital")]
    assert lines == [
        *("Summary", "1 Fit", "1.1 Kept", "Appendix A.1 has Table 2 (“Long”)."),
        *("Table 1. Short.", "2.346", "Appendix A.1 has the section “Method”.", "1.2 Last", "End."),
        *("Appendix A: Methods and detailed results", "A.1 Fit", "Kept", "Table 2. Long.", "1.235"),
        *("Method", "Words.", "Appendix B: Study"),
    ]
    write_workbook(tmp_path / "results.xlsx", document, COVER, notebooks)
    book = CalamineWorkbook.from_path(tmp_path / "results.xlsx")
    values = [book.get_sheet_by_name(f"Table {n}").to_python()[2][0] for n in (1, 2)]
    assert values == [2.34567, 1.23456]


@pytest.mark.parametrize("findings", [[], [Finding("trend", "note", "Evidence.", "Advice.")]])
def test_a_section_of_findings_is_printed_only_if_it_has_some(make_chapter, findings):
    chapter = make_chapter("# Fit", "## Findings on it", lambda: show_findings(findings, "Found"))
    chapter.cells[1].metadata.tags = ["optional"]
    assert ("Findings on it" in assemble(COVER, [chapter])) == bool(findings)
