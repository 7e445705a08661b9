"""The subcommands that fit a model, with a report or without."""

from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

import typer

from oprisk_lib import formats
from oprisk_lib.cli.terminal import Json, Settings, Source, messages, print_json, print_pairs
from oprisk_lib.formats import printable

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
        from oprisk_lib.runs import chapters
        from oprisk_lib.runs.draft import note_latest
        from oprisk_lib.runs.folder import default_folder
        from oprisk_lib.runs.pipeline import run_study

        out = out or default_folder(source.stem)
        settings = settings or []
        folder = notebooks or chapters.own_folder(source)
        chosen = chapters.chapters_in(folder) if folder else chapters.find_chapters()
        study = load_study(source, [*settings, "report.docx=true"] if docx else settings)
        if folder:
            _tell(f"Using the notebooks in {folder}")
            for stray in sorted(set(folder.glob("*.ipynb")) - set(chosen)):
                _tell(f"  Not a chapter: {stray.name}. A chapter is named like 12_stress.ipynb.")
            current = chapters.brought_up_to_date(chosen)
            if current != chosen:
                _tell(
                    "  Unedited copies from an earlier version give way to today's chapters. To "
                    f"edit them, first run `oprisk init {folder} --upgrade`."
                )
            chosen = current
        else:
            _tell("Using the standard notebooks")
            _tell(_overrides_left_out(source))
        advice = chapters.advice(chosen, source)
        _tell(advice)
        editable = chapters.editable_folder(folder)
        earlier = _earlier_run(source, out, chosen, editable, start, reuse)
        with chapters.explaining_failure(advice):
            results = run_study(study, source, out, messages(), chosen, earlier, kernel)
    _print_outcome(results, out)
    if editable:
        try:
            note_latest(editable, out, source, settings)
        except OSError as error:
            _tell(f"The notebooks in {editable} cannot be told of this run: {error.strerror}.")


def fit(source: Source, settings: Settings = None, as_json: Json = False) -> None:
    """Fit the model, and give capital, its interval and the findings on the fit, with no report."""
    from oprisk_lib.model.lda import LDA
    from oprisk_lib.model.study import load_study
    from oprisk_lib.runs.progress import Task

    study = load_study(source, settings or ())
    left_out = _overrides_left_out(source)
    _tell(left_out)
    with Task(f"Fitting {source.name}", messages()):
        lda = LDA.from_study(study)
        lda.check_all()
        fitted = lda.fit()
        results = fitted.results()
    if as_json:
        print_json(results)
        return
    print(printable(f"{fitted}\n"))
    money = formats.Money(results["data"]["currency"])
    interval = fitted.interval()
    ends = f"{money(interval.low)} to {money(interval.high)}"
    scope = "for parameters, threshold and form" if interval.covers_form else "if the form is right"
    lines = _capital_lines(results)
    if left_out:
        lines.append(("Left out", left_out))
    lines.append((f"{formats.level(interval.confidence)} interval", f"{ends}, {scope}"))
    for key in ("risk_appetite", "expected_loss", "unexpected_loss", "expected_shortfall"):
        lines.append((key.replace("_", " ").capitalize(), money(results["capital"][key])))
    print_pairs(lines)
    for one in results["findings"]:
        print(printable(f"\n{one['level'].capitalize()}: {one['message']} {one['advice']}"))


def _overrides_left_out(source: Path) -> str:
    """A warning for a command that does not execute the notebooks beside the study, if due."""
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
    from oprisk_lib.runs.chapters import chapter_called
    from oprisk_lib.runs.draft import read_latest
    from oprisk_lib.runs.folder import reports_folder
    from oprisk_lib.runs.resume import EarlierRun, newest_run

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


def _capital_lines(results: dict[str, Any]) -> list[tuple[str, str]]:
    capital = results["capital"]
    money = formats.Money(results["data"]["currency"])
    lines = [(f"Capital at risk ({formats.level(capital['level'])})", money(capital["car"]))]
    lines.append(
        ("Prudent capital", f"{money(capital['prudent_car'])}, with a margin for estimation error")
    )
    if capital["adjusted_car"] != capital["car"]:
        lines.append(("Adjusted capital", money(capital["adjusted_car"])))
    return lines


def _tell(text: str) -> None:
    """Print a message, unless it is empty."""
    if text:
        messages().print(printable(text))


COMMANDS = [run, fit]
