"""These names have moved to `layout`. This module goes once nothing imports it."""

from oprisk_lib.reading.layout import TOTAL_WORD

__all__ = ["TOTAL_WORD"]
