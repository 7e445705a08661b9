"""Writing a report in each of its formats."""

from pathlib import Path

from nbformat import NotebookNode

from oprisk_lib.report.documents import PAGE, PDF, WORD, WORKBOOK
from oprisk_lib.report.documents.page import Cover, assemble
from oprisk_lib.report.documents.pdf import write_pdf
from oprisk_lib.report.documents.word import write_word
from oprisk_lib.report.documents.workbook import write_workbook


def write_report(
    folder: Path, cover: Cover, notebooks: list[NotebookNode], docx: bool = False
) -> None:
    """Write the HTML, the PDF, the workbook and, with `docx`, the Word file into `folder`.

    `notebooks` are the executed chapters in the order of printing, with the summary first.
    """
    document = assemble(cover, notebooks)
    (folder / PAGE).write_text(document, encoding="utf-8")

    def write_others() -> None:
        write_workbook(folder / WORKBOOK, document, cover, notebooks)
        if docx:
            write_word(folder / WORD, document, cover)

    write_pdf(folder / PDF, document, cover, meanwhile=write_others)
