"""Chapter 4: the distribution of a year's loss, and the capital that follows from it."""

from oprisk_lib.chapters.simulation.annual_loss import AnnualLoss, Capital

__all__ = ["AnnualLoss", "Capital"]
