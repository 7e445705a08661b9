"""Showing on standard error how far a long step has come."""

import json
import threading
import time
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path

from rich.console import Console
from rich.progress import BarColumn, Progress, TaskProgressColumn, TextColumn, TimeElapsedColumn

SECONDS_BETWEEN_LINES = 3


def post(log: Path, method: str, *arguments: object) -> None:
    """Call a method of the `Task` that follows `log` from another process, if there is one."""
    if log.exists():
        with log.open("a", encoding="utf-8") as stream:
            stream.write(json.dumps([method, *arguments]) + "\n")


class Task:
    """A live bar on a terminal; in a log, a line at the start and one every few seconds."""

    def __init__(self, title: str, console: Console) -> None:
        self._title = title
        self._console = console
        self._last_line = time.monotonic()
        self._bar = Progress(
            TextColumn("{task.description}", markup=False),
            BarColumn(),
            TaskProgressColumn(),
            TimeElapsedColumn(),
            console=console,
            transient=True,
        )
        self._task = self._bar.add_task("", total=None)

    def __enter__(self) -> "Task":
        self._console.print(self._title)
        if self._console.is_terminal:
            self._bar.start()
        return self

    def __exit__(self, *_: object) -> None:
        if self._console.is_terminal:
            self._bar.stop()

    def advance(self, done: int, total: int, task: str = "done") -> None:
        """Show that `done` of the `total` jobs of a `task` are finished."""
        self._bar.update(self._task, completed=done, total=total, description=f"  {task}")
        due = time.monotonic() - self._last_line >= SECONDS_BETWEEN_LINES
        if due and done < total and not self._console.is_terminal:
            self._console.print(f"  {task}: {done / total:.0%}")
            self._last_line = time.monotonic()

    def notify(self, notice: str) -> None:
        """Print a line under the step's title."""
        self._console.print(f"  {notice}")

    @contextmanager
    def following(self, log: Path) -> Iterator[None]:
        """Act on what a notebook's process posts to `log`."""
        log.write_bytes(b"")
        finished = threading.Event()

        def follow() -> None:
            handled = 0
            is_last = False
            while not is_last:
                is_last = finished.wait(0.2)
                lines = log.read_bytes().split(b"\n")[:-1]  # The last may be half written.
                for method, *arguments in map(json.loads, lines[handled:]):
                    getattr(self, method)(*arguments)
                handled = len(lines)

        follower = threading.Thread(target=follow, daemon=True)
        follower.start()
        try:
            yield
        finally:
            finished.set()
            follower.join()
            with suppress(OSError):  # It must not hide the error of a failing disk.
                log.unlink()
