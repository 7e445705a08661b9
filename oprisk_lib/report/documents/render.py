"""Writing a report in each of its formats."""

from concurrent.futures import Future, ThreadPoolExecutor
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
    """`notebooks` are executed, and in the order of printing: the summary first."""
    document = assemble(cover, notebooks)
    (folder / PAGE).write_text(document, encoding="utf-8")

    def write_others() -> None:
        write_workbook(folder / WORKBOOK, document, notebooks)
        if docx:
            write_word(folder / WORD, document, cover)

    with ThreadPoolExecutor(1) as pool:
        others = list[Future[None]]()
        write_pdf(folder / PDF, document, cover, lambda: others.append(pool.submit(write_others)))
        others[0].result()
