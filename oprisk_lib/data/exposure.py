"""These names have moved to `series`. This module goes once nothing imports it."""

from oprisk_lib.data.series import ExposureSettings, read_exposure

__all__ = ["ExposureSettings", "read_exposure"]
