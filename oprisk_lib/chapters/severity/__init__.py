"""Chapter 2: the distribution of the size of a loss."""

from oprisk_lib.chapters.severity.severity import SeverityFit

__all__ = ["SeverityFit"]
