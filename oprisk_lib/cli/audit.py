"""The subcommands that check and compare finished runs."""

import json
import shutil
import textwrap
from collections.abc import Iterable
from decimal import Decimal
from itertools import zip_longest
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

import typer

from oprisk_lib.cli.terminal import Json, messages, print_json, print_pairs
from oprisk_lib.formats import amount, listing, plural, printable
from oprisk_lib.representation import text_row

if TYPE_CHECKING:
    from oprisk_lib.report.table import Table
    from oprisk_lib.runs.audit.compare import Difference
    from oprisk_lib.runs.audit.verify import Verification

MOST_LINES = 25  # In each list that `verify` prints.
NARROWEST_COLUMN = 14


def verify(
    run: Annotated[Path, typer.Argument(metavar="RUN", help="A run folder.")],
    run_notebooks: Annotated[
        bool,
        typer.Option(
            "--run-notebooks",
            help="Execute the run's own notebooks, not the installed ones. They can do anything.",
        ),
    ] = False,
    as_json: Json = False,
) -> None:
    """Check a run's hashes, run it again, and compare its numbers and documents."""
    from oprisk_lib.runs.audit import verify as checking

    outcome = checking.verify(run, messages(), run_notebooks)
    if as_json:
        print_json(outcome.as_dict())
    else:
        _print_verification(outcome)
    if outcome.verdict == "different":
        raise typer.Exit(1)


def diff(
    before: Annotated[Path, typer.Argument(metavar="A", help="The earlier run's folder.")],
    after: Annotated[Path, typer.Argument(metavar="B", help="The later run's folder.")],
    as_json: Json = False,
) -> None:
    """Show what changed from one run to another, and why capital moved."""
    from oprisk_lib.runs.audit.diff import diff_runs

    changes = diff_runs(before, after)
    if as_json:
        print_json(changes)
    else:
        print_changes(changes)


def print_changes(changes: dict[str, Any]) -> None:
    """Print the result of `diff_runs` as sentences and tables that fit the terminal."""
    from oprisk_lib.chapters.movement import Changes

    exhibits = Changes(changes, "--json")
    _print_paragraph(exhibits.describe())
    bridge = exhibits.bridge()
    if bridge is not None:
        _print_table("The bridge, as the mean of this order and its reverse", bridge)
    notes = [caveat["message"] for caveat in changes["caveats"]]
    if changes["environment"]:
        names = listing((row["name"] for row in changes["environment"]), 4)
        notes.append(f"The runs were made with different {names}.")
    for note in notes:
        print()
        _print_paragraph(f"Note: {note}")
    _print_table("The two runs", exhibits.overview())
    details = exhibits.details()
    for caption, table in details.items():
        _print_table(caption, table)
    if not details:
        print("\nNo input, setting, model, finding or allocation differs.")


def _print_table(caption: str, table: "Table") -> None:
    """Text wraps within its column, the widest first, until the table fits. No figure is cut."""
    printed = table.printed()
    rows = [printed.headings, *(list(map(_one_line, row)) for row in printed.texts())]
    widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
    prose = [position for position, column in enumerate(printed.columns) if column.kind == "text"]
    while sum(widths) + 2 * len(widths) > _terminal_width():
        widest = max(prose, key=widths.__getitem__)
        if widths[widest] <= NARROWEST_COLUMN:
            break
        widths[widest] -= 1
    print()
    _print_paragraph(f"{caption}. {printed.note}")
    right = [column.kind != "text" for column in printed.columns]
    for row in rows:
        for texts in zip_longest(*map(textwrap.wrap, row, widths), fillvalue=""):
            print(text_row(texts, widths, right))


def _print_paragraph(text: str) -> None:
    print(textwrap.fill(_one_line(text), _terminal_width()))


def _one_line(text: str) -> str:
    """A line break in a name could forge a row."""
    return " ".join(printable(text).split())


def _terminal_width() -> int:
    return min(max(shutil.get_terminal_size((100, 24)).columns, 40), 120)


def _print_verification(outcome: "Verification") -> None:
    comparison = outcome.comparison
    verdict = {
        "identical": "Identical",
        "within_tolerance": "Within tolerance: no figure has moved by more than its own error",
        "different": "Different",
    }[outcome.verdict]
    if comparison.not_compared and not comparison.differences:
        verdict += ", in what could be compared: read 'Not compared' below"
    pairs = [("Verdict", verdict)]
    if outcome.capital and (outcome.environment or outcome.capital_gap):
        pairs.append(("Capital", _describe_capital(outcome)))
    pairs += [
        ("Digest", outcome.digest or "none"),
        ("Checked", f"{plural(outcome.files, 'file')}, {plural(comparison.numbers, 'number')}"),
    ]
    print_pairs(pairs)
    _print_list("Notes", outcome.notices)
    _print_list("Differences", map(_describe, comparison.differences))
    _print_list("Not compared", comparison.not_compared)
    _print_list("Checked by their hashes alone", _by_folder(outcome.hash_only))
    _print_list(
        "The run's own notebooks were executed"
        if outcome.ran_own_notebooks
        else "The installed notebooks were used. If you trust the run's, add --run-notebooks",
        (f"{name} {change}" for name, change in outcome.notebooks.items()),
    )
    _print_list(
        "The environment differs",
        (
            f"{one['name']}: {one['stored'] or 'none'} in the run, {one['rerun'] or 'none'} here"
            for one in outcome.environment
        ),
    )
    _print_list("Only this code produces", comparison.new)


def _describe_capital(outcome: "Verification") -> str:
    move = max(outcome.capital, key=lambda one: abs(one["change"]))
    name = "capital at risk" if move["measure"] == "car" else "the adjusted capital"
    percent = Decimal(f"{100 * move['change']:.3g}")  # In full, however small it is.
    gap = f"{percent:+f}%" if percent else "0%"
    text = (
        f"The largest gap in capital is {gap}: {name} is "
        f"{amount(move['stored'])} in the run, and {amount(move['rerun'])} in the rerun."
    )
    if outcome.comparison.tolerances:
        text += f" Its tolerance is {100 * outcome.comparison.tolerances.capital:g}%."
    return text


def _by_folder(names: list[str]) -> list[str]:
    """The files in provenance/ are many and of little interest, so they are only counted."""
    records = [name for name in names if name.startswith("provenance/")]
    lines = [name for name in names if name not in records]
    if records:
        lines.append(f"provenance/: {plural(len(records), 'file')}")
    return lines


def _describe(difference: "Difference") -> str:
    from oprisk_lib.runs.audit.compare import DIFFERENT
    from oprisk_lib.runs.audit.headlines import CONTRADICTION

    place = ": ".join(filter(None, [difference.file, difference.field]))
    stored = json.dumps(difference.stored, ensure_ascii=False)
    rerun = json.dumps(difference.rerun, ensure_ascii=False)
    if difference.problem == DIFFERENT:
        return f"{place} is {stored} in the run, and {rerun} in the rerun"
    if difference.problem == CONTRADICTION:
        return f"{difference.file} says {stored}, but {difference.field} is {rerun} in results.json"
    values = [text[:200] for text in (stored, rerun) if text != "null"]
    if values:
        return f"{place}: {difference.problem} ({' against '.join(values)})"
    return f"{place}: {difference.problem}"


def _print_list(title: str, items: Iterable[str]) -> None:
    lines = list(items)
    if len(lines) > MOST_LINES:
        lines[MOST_LINES:] = [f"and {len(lines) - MOST_LINES:,} more, which --json lists"]
    if lines:
        print(printable("\n  ".join([f"\n{title}:", *lines])))


COMMANDS = [verify, diff]
