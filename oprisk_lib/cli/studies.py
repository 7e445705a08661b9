"""The subcommands that start and check a study."""

from pathlib import Path
from typing import Annotated

import typer

from oprisk_lib.cli.terminal import (
    Folder,
    Json,
    Settings,
    Source,
    messages,
    print_json,
    print_pairs,
)
from oprisk_lib.errors import InputError
from oprisk_lib.formats import printable


def check(source: Source, settings: Settings = None, as_json: Json = False) -> None:
    """Show how the loss file is read, without running anything."""
    from oprisk_lib.data.counts import counting_period, require_enough
    from oprisk_lib.data.history import Account
    from oprisk_lib.data.load import load_with_account
    from oprisk_lib.data.recorded import spans_table
    from oprisk_lib.formats import plural
    from oprisk_lib.model.study import load_study
    from oprisk_lib.runs.chapters import CHAPTER_FILES, find_chapters, own_folder
    from oprisk_lib.runs.inputs import check_choices, check_commentary

    study = load_study(source, settings or ())
    notebooks = own_folder(source)
    check_commentary(study, list(notebooks.glob(CHAPTER_FILES)) if notebooks else find_chapters())
    account = Account()
    history = load_with_account(study.data, account)
    ignored = list(dict.fromkeys(account.ignored))
    units: dict[str, int] = {}
    try:
        require_enough(history, counting_period(history, study.frequency.period))
    except InputError as obstacle:
        messages().print(printable(f"The file can be read, but not yet modelled. {obstacle}"))
    else:
        lda = check_choices(study, history)
        if lda.bottom_up:
            units = {name: len(unit.losses) for name, unit in lda.units_of_measure.items()}
    table = spans_table(history)
    spans = []
    if table is not None:
        days = {side: table[side].dt.strftime("%Y-%m-%d") for side in ("first", "last")}
        spans = table.assign(**days).to_dict("records")
    if as_json:
        summary = history.summary() | {"ignored_columns": ignored, "coverage": spans}
        if units:
            summary["units"] = units
        print_json(summary)
        return
    print_pairs([*history.reading, ("Ignored columns", ", ".join(ignored) or "none")])
    print()
    print_pairs(
        (step, f"{rows:>12,} {amount:>z22,.2f}")
        for step, rows, amount in history.ledger[["step", "rows", "amount"]].to_numpy()
    )
    if spans:
        print("\nCoverage:")
        print_pairs(
            (
                span["segment"],
                f"{span['first']} to {span['last']}, {plural(span['losses'], 'loss')}, "
                f"{'continues' if span['continues'] else 'has ended'}",
            )
            for span in spans
        )
    if units:
        print("\nLosses in each unit:")
        print_pairs((name, f"{size:>12,}") for name, size in units.items())
    for finding in history.findings:
        print(printable(f"\n{finding.level.capitalize()}: {finding.message} {finding.advice}"))


def init(
    losses: Annotated[
        Path | None,
        typer.Argument(metavar="LOSSES", help="A loss file, or a study that is in DIR."),
    ] = None,
    out: Annotated[
        Path | None, typer.Option(metavar="DIR", help="The folder to write into.")
    ] = None,
    upgrade: Annotated[
        bool,
        typer.Option(
            "--upgrade",
            help="Replace the study's copies of the standard chapters, and set the old ones aside.",
        ),
    ] = False,
) -> None:
    """Write a commented study for a loss file, and beside it the notebooks to edit."""
    from oprisk_lib.files import write_new_files
    from oprisk_lib.model.study import is_study
    from oprisk_lib.runs.chapters import find_chapters, upgrade_notebooks
    from oprisk_lib.runs.folder import NOTEBOOKS, STUDY, check_unsealed, is_run
    from oprisk_lib.runs.starter import starter_study

    if upgrade and not out:
        if losses and not losses.exists():
            raise InputError(f"There is no {losses}. Give the study whose notebooks to upgrade.")
        out = losses.parent if losses and losses.is_file() else losses or Path()
    if not out or not (losses or upgrade):
        raise InputError("Give a loss file and a folder, as in: oprisk init losses.csv --out DIR")
    if is_run(out):
        raise InputError(f"{out} is a run, which is never changed. Give --out another folder.")
    check_unsealed(out)
    if upgrade or not losses:
        messages().print(printable(upgrade_notebooks(out)))
        return
    files = {f"{NOTEBOOKS}/{path.name}": path.read_text("utf-8") for path in find_chapters()}
    if not is_study(losses):
        write_new_files(out, {STUDY: starter_study(losses, out)} | files)
        message = f"Wrote {out / STUDY} and {out / NOTEBOOKS}. Read the study, then give it to "
        message += "oprisk check and oprisk run."
    elif losses.is_file() and losses.parent.resolve() == out.resolve():
        write_new_files(out, files)
        message = f"Wrote {out / NOTEBOOKS}. oprisk run now uses them for {losses}."
    else:
        raise InputError(
            f"{losses} is not a study in {out}. To add the notebooks to a study, give --out the "
            "folder that it is in; to start a study, give a loss file."
        )
    messages().print(printable(message))


def example(
    out: Folder,
    paper_scale: Annotated[
        bool,
        typer.Option("--paper-scale", help="About 456,000 losses, from González's distributions."),
    ] = False,
) -> None:
    """Write a synthetic bank: a study and its inputs."""
    from oprisk_lib.runs.example import write_example

    messages().print(f"Wrote {write_example(out, paper_scale)} and its synthetic inputs.")


COMMANDS = [check, init, example]
