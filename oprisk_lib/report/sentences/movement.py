"""What `cli.changes` still imports. The text is in `chapters.movement`."""

from typing import Any

from oprisk_lib.chapters.movement import Changes


def headline(changes: dict[str, Any]) -> str:
    return Changes(changes, "").describe()
