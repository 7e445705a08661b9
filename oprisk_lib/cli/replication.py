"""The subcommand that replicates the papers."""

from pathlib import Path
from typing import Annotated

import typer

from oprisk_lib.cli.terminal import messages, print_pairs


def replicate(
    out: Annotated[
        Path | None,
        typer.Option(metavar="DIR", help="The report's folder; by default in reports/."),
    ] = None,
) -> None:
    """Set the printed figures of five papers beside ours, in HTML and PDF."""
    from oprisk_lib.runs import pipeline as replication
    from oprisk_lib.runs.folder import default_folder

    out = out or default_folder("replication")
    verdicts = replication.replicate(out, messages())["verdicts"]
    print_pairs(
        [
            ("Figures", str(sum(verdicts.values()))),
            ("Verdicts", ", ".join(f"{verdict} {count}" for verdict, count in verdicts.items())),
            ("Report", f"{out / 'report.html'} and {out / 'report.pdf'}"),
        ]
    )


COMMANDS = [replicate]
