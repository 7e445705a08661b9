"""The `oprisk` command. Each subcommand imports what it needs, so that help comes at once."""

import atexit
import gc
import io
import os
import signal
import sys

import typer

from oprisk_lib.cli import audit, models, replication, running, studies
from oprisk_lib.cli.terminal import messages
from oprisk_lib.errors import InputError, RunError
from oprisk_lib.formats import printable
from oprisk_lib.workers import ONE_BLAS_THREAD

app = typer.Typer(
    help="Operational-risk capital by the loss distribution approach.",
    add_completion=False,
    no_args_is_help=True,
    pretty_exceptions_enable=False,
)

for module in (running, studies, models, audit, replication):
    for command in module.COMMANDS:
        app.command()(command)


def main() -> None:
    """Exit with 2 for bad input, 1 for a failed run and 130 for an interrupted one."""
    if "numpy" not in sys.modules:  # As in a chapter's kernel, so that the last digits agree too.
        os.environ.update(ONE_BLAS_THREAD)
    signal.signal(signal.SIGINT, _interrupt)
    signal.signal(signal.SIGTERM, _interrupt)
    if isinstance(sys.stdout, io.TextIOWrapper):  # Windows redirects it in a narrow code page.
        sys.stdout.reconfigure(errors="backslashreplace")
    gc.set_threshold(20_000)  # Imports and parsed pages make many objects, and little garbage.
    atexit.register(gc.freeze)  # The last collection would take half a second.
    # jsonschema would spend two seconds on the grammar of a format that notebooks do not have.
    sys.modules.setdefault("rfc3987_syntax", None)  # type: ignore[arg-type]
    try:
        app()
    except (InputError, RunError, OSError, _Interrupted) as error:
        notes = getattr(error, "__notes__", [])
        messages().print(printable("\n".join([f"oprisk: {error}", *notes])))
        if isinstance(error, _Interrupted):
            sys.exit(130)
        sys.exit(2 if isinstance(error, InputError) else 1)


class _Interrupted(SystemExit):
    """Passes through typer, which would swallow a KeyboardInterrupt and its notes."""


def _interrupt(*_: object) -> None:
    raise _Interrupted("interrupted.")
