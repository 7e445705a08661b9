"""Only the findings on caps are still imported from here."""

from oprisk_lib.chapters.severity.caps import cap_findings

__all__ = ["cap_findings"]
