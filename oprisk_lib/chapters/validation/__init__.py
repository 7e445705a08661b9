"""Chapter 5: the model against its data, against losses it has not seen, and its assumptions."""

from oprisk_lib.chapters.validation.backtest import Backtest
from oprisk_lib.chapters.validation.validation import Validation

__all__ = ["Backtest", "Validation"]
