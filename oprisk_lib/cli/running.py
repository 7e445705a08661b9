"""The subcommand that makes a report."""

from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

import typer

from oprisk_lib import formats
from oprisk_lib.cli.terminal import Settings, Source, messages, print_pairs, printable

if TYPE_CHECKING:
    from oprisk_lib.runs.resume import EarlierRun


def run(
    source: Source,
    out: Annotated[
        Path | None, typer.Option(metavar="DIR", help="The run folder; by default under reports/.")
    ] = None,
    settings: Settings = None,
    docx: Annotated[bool, typer.Option("--docx", help="Write report.docx too.")] = False,
    notebooks: Annotated[
        Path | None,
        typer.Option(metavar="DIR", help="The chapters; by default any beside the study."),
    ] = None,
    start: Annotated[
        str | None,
        typer.Option(
            "--from",
            metavar="CHAPTER",
            help="Reuse the latest run's chapters before this one, if their inputs are the same.",
        ),
    ] = None,
    reuse: Annotated[
        Path | None, typer.Option(metavar="RUN", help="The run to reuse, finished or failed.")
    ] = None,
) -> None:
    """Make the capital report, in HTML and PDF."""
    from oprisk_lib.model.study import load_study
    from oprisk_lib.runs import chapters
    from oprisk_lib.runs.draft import note_latest
    from oprisk_lib.runs.folder import default_folder
    from oprisk_lib.runs.pipeline import run_study

    out, given = out or default_folder(source.stem), settings or []
    study = load_study(source, [*given, *["report.docx=true"] * docx])
    own = notebooks or chapters.own_folder(source)
    chosen = chapters.chapters_in(own) if own else chapters.find_chapters()
    _tell(f"Using the notebooks in {own}" if own else "Using the standard notebooks")
    for stray in sorted(set(own.glob("*.ipynb") if own else ()) - set(chosen)):
        _tell(f"  Not a chapter: {stray.name}. A chapter is named like 12_stress.ipynb.")
    editable = chapters.editable_folder(own)
    earlier = _earlier_run(source, out, chosen, editable, start, reuse)

    results = run_study(study, source, out, messages(), chosen, earlier)
    _print_outcome(results, out)
    if editable:
        try:
            note_latest(editable, out, source, given)
        except OSError as error:
            _tell(f"The notebooks in {editable} cannot be told of this run: {error.strerror}.")


def _earlier_run(
    source: Path,
    out: Path,
    notebooks: list[Path],
    editable: Path | None,
    start: str | None,
    reuse: Path | None,
) -> "EarlierRun | None":
    from oprisk_lib.runs.draft import read_latest
    from oprisk_lib.runs.folder import reports_folder
    from oprisk_lib.runs.resume import EarlierRun, chapter_called, newest_run

    start = chapter_called(start, notebooks) if start else None
    if start and not reuse:
        latest = read_latest(editable) if editable else None
        nearby = [*out.parent.glob("*"), *reports_folder().glob("*")]
        reuse = newest_run(source, [*nearby, latest.run] if latest else nearby)
    if not reuse:
        return None
    _tell(f"Reusing what is unchanged in {reuse}")
    return EarlierRun(reuse, start)


def _print_outcome(results: dict[str, Any], out: Path) -> None:
    capital, money = results["capital"], formats.Money(results["data"]["currency"])
    levels = [finding["level"] for finding in results["findings"]]
    tally = ", ".join(f"{level} {levels.count(level)}" for level in dict.fromkeys(levels))
    adjusted = [("Adjusted capital", money(capital["adjusted_car"]))]
    print_pairs(
        [
            (f"Capital at risk ({formats.level(capital['level'])})", money(capital["car"])),
            *(adjusted if capital["adjusted_car"] != capital["car"] else []),
            ("Findings", tally or "none"),
            ("Report", formats.listing(map(str, sorted(out.glob("report.*"))), 3)),
        ]
    )


def _tell(text: str) -> None:
    messages().print(printable(text))


COMMANDS = [run]
