"""Chapter 1: the losses, and the units of measure that they form."""

from oprisk_lib.chapters.eda.losses import Losses, read_losses
from oprisk_lib.chapters.eda.units import Units

__all__ = ["Losses", "Units", "read_losses"]
