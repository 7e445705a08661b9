"""The pandoc that ships inside the pypandoc-binary wheel, whatever else is on the machine."""

import subprocess
import tempfile
from functools import partial
from importlib.resources import files
from pathlib import Path

from oprisk_lib.errors import RunError

_scratch_file = partial(tempfile.TemporaryFile, "w+", encoding="utf-8")


def convert(text: str, source: str, target: str, *options: str) -> str:
    """A warning means that something would be lost or garbled, so it is an error."""
    command = [str(files("pypandoc") / "files" / "pandoc"), "-f", source, "-t", target]
    command += ["--wrap=none", "--fail-if-warnings", *options]
    command += [f"--data-dir={Path(__file__).parent / 'no-user-data'}"]  # Not the user's templates.
    command += ["+RTS", "-A64m", "-RTS"]  # With its usual nursery, half its time is collection.
    # Not pipes: while another thread computes, each of their many small transfers waits its turn.
    with _scratch_file() as given, _scratch_file() as made:
        given.write(text)
        given.seek(0)
        done = subprocess.run(
            command, stdin=given, stdout=made, stderr=subprocess.PIPE, encoding="utf-8", check=False
        )
        if done.returncode:
            reason = done.stderr.replace("[WARNING] ", "").replace(", rendering as TeX", "")
            raise RunError(reason.replace("Failing because there were warnings.", "").strip())
        made.seek(0)
        return made.read()
