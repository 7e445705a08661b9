"""What the subcommands share: their common options, and printing."""

import sys
from collections.abc import Iterable
from pathlib import Path
from typing import Annotated, Any

import typer
from rich.console import Console

from oprisk_lib.formats import printable

Source = Annotated[Path, typer.Argument(metavar="STUDY|LOSSES", help="A study, or a loss file.")]
Settings = Annotated[
    list[str] | None,
    typer.Option("--set", metavar="KEY=VALUE", help="Set a study key, as in data.threshold=1000."),
]
Json = Annotated[bool, typer.Option("--json", help="Print one JSON object.")]
Folder = Annotated[Path, typer.Option(metavar="DIR", help="The folder to write into.")]


def messages() -> Console:
    """Return the console for progress and errors: standard error, with no markup."""
    return Console(stderr=True, markup=False, highlight=False, emoji=False, soft_wrap=True)


def print_pairs(pairs: Iterable[tuple[str, str]]) -> None:
    """Print each name and its value on a line, with the values lined up."""
    pairs = list(pairs)
    width = max(len(name) for name, _ in pairs)
    for name, value in pairs:
        print(printable(f"{name:{width}}  {value}"))


def print_json(content: dict[str, Any]) -> None:
    """Print `content` as JSON that any parser reads."""
    from oprisk_lib.files import strict_json

    sys.stdout.write(strict_json(content))
