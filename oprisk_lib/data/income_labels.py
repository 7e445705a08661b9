"""These names have moved to `income_table`. This module goes once nothing imports it."""

from oprisk_lib.data.income_table import ITEMS

__all__ = ["ITEMS"]
