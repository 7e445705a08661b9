"""These names have moved to `history`. This module goes once nothing imports it."""

from oprisk_lib.data.history import MERGED, Account

__all__ = ["MERGED", "Account"]
