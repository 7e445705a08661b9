"""From the replication notebook to its report."""

import json
from pathlib import Path
from typing import Any

from nbformat import NotebookNode
from rich.console import Console

from oprisk_lib.errors import RunError
from oprisk_lib.report.documents.page import Cover
from oprisk_lib.report.documents.render import write_report
from oprisk_lib.runs import chapters, execution, manifest
from oprisk_lib.runs.folder import REPLICATION, RESULTS, building, check_free
from oprisk_lib.runs.progress import Step

_SUMMARY_TAG = "summary"  # From the cell with this tag on, the notebook is printed first.


def replicate(out: Path, console: Console) -> dict[str, Any]:
    """Render the replication report into `out`, and return the content of results.json."""
    check_free(out)
    started = manifest.now()
    notebook = chapters.find_chapters()[0].with_name(REPLICATION)
    if not notebook.is_file():
        raise RunError(f"{notebook} is missing. Install oprisk again.")
    environment = manifest.this_environment([notebook])
    with building(out) as folder:
        with Step("Recomputing the papers' figures", console):
            executed = execution.execute(notebook, folder, {"run_folder": "."})
        warnings = execution.printed_warnings(executed)
        for text in warnings:
            console.print(f"Warning from the replication: {text}")
        with Step("Rendering the report", console):
            content = json.loads((folder / RESULTS).read_text(encoding="utf-8"))
            write_report(folder, _cover(content), _summary_and_rest(executed))
        facts = {"started": started, "warnings": {notebook.stem: warnings} if warnings else {}}
        manifest.write_manifest(folder, facts | environment.model_dump())
    return content


def _summary_and_rest(notebook: NotebookNode) -> list[NotebookNode]:
    tagged = [_SUMMARY_TAG in cell.metadata.get("tags", ()) for cell in notebook.cells]
    if not any(tagged):
        raise RunError(
            f"No cell of {REPLICATION} is tagged '{_SUMMARY_TAG}'. Tag the summary's heading."
        )
    start = tagged.index(True)
    parts = notebook.cells[start:], notebook.cells[:start]
    return [NotebookNode(notebook, cells=cells) for cells in parts]


def _cover(content: dict[str, Any]) -> Cover:
    facts = {
        "Papers": "; ".join(paper["title"] for paper in content["papers"]),
        "Figures compared": str(sum(content["verdicts"].values())),
    }
    return Cover("Replication of five papers", "Their printed figures beside oprisk's", facts)
