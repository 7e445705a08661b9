"""The names that copies of the 0.2 notebooks import, so that a bank's copies still run."""

from oprisk_lib.chapters.appendix import Appendix
from oprisk_lib.chapters.commentary import Commentary
from oprisk_lib.chapters.limits import Limits
from oprisk_lib.chapters.movement import Movement
from oprisk_lib.chapters.summary import Summary

__all__ = ["Appendix", "Commentary", "Limits", "Movement", "Summary"]
