"""The subcommands that check and compare finished runs."""

import json
from collections.abc import Iterable
from decimal import Decimal
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

from oprisk_lib.cli.terminal import Json, messages, print_json, print_pairs, printable
from oprisk_lib.formats import amount, plural

if TYPE_CHECKING:
    from oprisk_lib.runs.audit.compare import Difference
    from oprisk_lib.runs.audit.verify import Verification

MOST_LINES = 25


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
    from oprisk_lib.cli.changes import print_changes
    from oprisk_lib.runs.audit.diff import diff_runs

    (print_json if as_json else print_changes)(diff_runs(before, after))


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
    if tolerances := outcome.comparison.tolerances:
        text += f" Its tolerance is {100 * tolerances.capital:g}%."
    return text


def _by_folder(names: list[str]) -> list[str]:
    """The records of how a run was made are many, and nobody signs them."""
    records = [name for name in names if name.startswith("provenance/")]
    rest = [name for name in names if name not in records]
    return rest + [f"provenance/: {plural(len(records), 'file')}"] * bool(records)


def _describe(difference: "Difference") -> str:
    place = ": ".join(filter(None, [difference.file, difference.field]))
    stored, rerun = (
        json.dumps(value, ensure_ascii=False) for value in (difference.stored, difference.rerun)
    )
    if difference.problem == "different":
        return f"{place} is {stored} in the run, and {rerun} in the rerun"
    if difference.problem == "contradicts results.json":
        return f"{difference.file} says {stored}, but {difference.field} is {rerun} in results.json"
    values = [text[:200] for text in (stored, rerun) if text != "null"]
    return f"{place}: {difference.problem}" + f" ({' against '.join(values)})" * bool(values)


def _print_list(title: str, items: Iterable[str]) -> None:
    if lines := list(items):
        if len(lines) > MOST_LINES:
            lines[MOST_LINES:] = [f"and {len(lines) - MOST_LINES:,} more, which --json lists"]
        print(printable("\n  ".join([f"\n{title}:", *lines])))


COMMANDS = [verify, diff]
