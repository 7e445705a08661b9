"""Chapter 9: one page for a reader with no statistics."""

from oprisk_lib.chapters.summary.summary import Summary

__all__ = ["Summary"]
