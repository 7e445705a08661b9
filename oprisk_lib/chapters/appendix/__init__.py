"""Chapter 11: what a run was made from, and how its checks bear on the regulation."""

from oprisk_lib.chapters.appendix.appendix import Appendix

__all__ = ["Appendix"]
