"""What `cli.changes` still imports. The tables are in `chapters.movement`."""

from typing import Any

from oprisk_lib.chapters.movement import Changes
from oprisk_lib.report.table import Table


def bridge(changes: dict[str, Any]) -> Any:
    return Changes(changes, "").bridge()


def overview(changes: dict[str, Any]) -> Table:
    return Changes(changes, "").overview()


def details(changes: dict[str, Any], most: int, elsewhere: str) -> dict[str, Table]:
    return Changes(changes, elsewhere).details()
