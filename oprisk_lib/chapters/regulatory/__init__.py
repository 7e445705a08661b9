"""Chapter 8: the Basel formulas on the bank's income, beside the model's capital."""

from oprisk_lib.chapters.regulatory.regulatory import Regulatory

__all__ = ["Regulatory"]
