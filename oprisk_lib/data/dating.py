"""These names have moved to `window`. This module goes once nothing imports it."""

from oprisk_lib.data.window import period_bounds

__all__ = ["period_bounds"]
