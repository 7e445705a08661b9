"""Chapter 7: how far capital can be trusted."""

from oprisk_lib.chapters.sensitivity.sensitivity import Sensitivity

__all__ = ["Sensitivity"]
