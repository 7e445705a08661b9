"""The two ways a command can fail."""

from collections.abc import Iterator
from contextlib import contextmanager


class InputError(ValueError):
    """A study, model or data file cannot be used. The message names the cause and the remedy."""

    def _render_traceback_(self) -> list[str]:
        """IPython shows this in place of the library's frames, which would bury the remedy."""
        return [f"{type(self).__name__}: {self}"]


class RunError(RuntimeError):
    """A calculation or a chapter failed on input that had passed its checks."""


@contextmanager
def concerning(subject: str) -> Iterator[None]:
    """Put `subject`, such as a unit's name, before the message of any `InputError` from within."""
    try:
        yield
    except InputError as error:
        raise InputError(f"{subject}: {error}") from None
