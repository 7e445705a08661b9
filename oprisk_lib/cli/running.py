"""The subcommands that fit a model, with a report or without."""

from collections.abc import Iterator
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

import typer

from oprisk_lib import formats
from oprisk_lib.cli.terminal import (
    Json,
    Settings,
    Source,
    messages,
    print_json,
    print_pairs,
    printable,
)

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
    from oprisk_lib.runs.kernel import Kernel

    with Kernel() as kernel:  # First, so that its imports go on beside our own.
        from oprisk_lib.model.study import load_study
        from oprisk_lib.runs import chapters, upgrade
        from oprisk_lib.runs.draft import note_latest
        from oprisk_lib.runs.folder import default_folder
        from oprisk_lib.runs.pipeline import run_study

        out, given = out or default_folder(source.stem), settings or []
        own = notebooks or chapters.own_folder(source)
        chosen = chapters.chapters_in(own) if own else chapters.find_chapters()
        study = load_study(source, [*given, *["report.docx=true"] * docx])
        _tell(f"Using the notebooks in {own}" if own else "Using the standard notebooks")
        for stray in sorted(set(own.glob("*.ipynb") if own else ()) - set(chosen)):
            _tell(f"  Not a chapter: {stray.name}. A chapter is named like 12_stress.ipynb.")
        if not own and (left_out := _overrides_left_out(source)):
            _tell(left_out)
        if advice := upgrade.advice(chosen, source):
            _tell(advice)
        editable = chapters.editable_folder(own)
        earlier = _earlier_run(source, out, chosen, editable, start, reuse)

        with upgrade.explaining_failure(advice):
            results = run_study(study, source, out, messages(), chosen, earlier, kernel)
    _print_outcome(results, out)
    if editable:
        try:
            note_latest(editable, out, source, given)
        except OSError as error:
            _tell(f"The notebooks in {editable} cannot be told of this run: {error.strerror}.")


def fit(source: Source, settings: Settings = None, as_json: Json = False) -> None:
    """Fit the model, and give capital, its interval and the findings on the fit, with no report."""
    from oprisk_lib.model.lda import LDA
    from oprisk_lib.model.study import load_study
    from oprisk_lib.runs.progress import Step

    study = load_study(source, settings or ())
    if left_out := _overrides_left_out(source):
        _tell(left_out)
    with Step(f"Fitting {source.name}", messages()):
        lda = LDA.from_study(study)
        lda.check_all()
        fitted = lda.fit()
        results = fitted.results()
    if as_json:
        return print_json(results)
    print(printable(f"{fitted}\n"))
    money, interval = formats.Money(results["data"]["currency"]), fitted.interval()
    ends = f"{money(interval.low)} to {money(interval.high)}"
    scope = "for parameters, threshold and form" if interval.covers_form else "if the form is right"
    others = ("risk_appetite", "expected_loss", "unexpected_loss", "expected_shortfall")
    print_pairs(
        [
            *_capital_lines(results),
            *([("Left out", left_out)] if left_out else []),
            (f"{formats.level(interval.confidence)} interval", f"{ends}, {scope}"),
            *(
                (key.replace("_", " ").capitalize(), money(results["capital"][key]))
                for key in others
            ),
        ]
    )
    for one in results["findings"]:
        print(printable(f"\n{one['level'].capitalize()}: {one['message']} {one['advice']}"))
    return None


def _overrides_left_out(source: Path) -> str:
    """For a command that does not execute the notebooks beside the study."""
    from oprisk_lib.model.study import is_study
    from oprisk_lib.runs.chapters import adopting_overrides
    from oprisk_lib.runs.folder import NOTEBOOKS

    folder = source.parent / NOTEBOOKS
    names = adopting_overrides(folder) if is_study(source) else []
    if not names:
        return ""
    return (
        f"This figure leaves out the override in {formats.listing(names, 5)}, as the notebooks in "
        f"{folder} are not executed. For a figure with it, use oprisk run with --notebooks "
        f"{folder}, or move it to the study's overrides."
    )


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
    levels = [finding["level"] for finding in results["findings"]]
    tally = ", ".join(f"{level} {levels.count(level)}" for level in dict.fromkeys(levels))
    overrides = [one for one in results["findings"] if one["id"] == "model-override"]
    print_pairs(
        [
            *_capital_lines(results),
            *(("Override", one["message"]) for one in overrides),
            ("Findings", tally or "none"),
            ("Report", formats.listing(map(str, sorted(out.glob("report.*"))), 3)),
        ]
    )


def _capital_lines(results: dict[str, Any]) -> Iterator[tuple[str, str]]:
    capital, money = results["capital"], formats.Money(results["data"]["currency"])
    yield f"Capital at risk ({formats.level(capital['level'])})", money(capital["car"])
    if capital["adjusted_car"] != capital["car"]:
        yield "Adjusted capital", money(capital["adjusted_car"])


def _tell(text: str) -> None:
    messages().print(printable(text))


COMMANDS = [run, fit]
