"""The report's figures, by subject. A module loads on first use, as matplotlib is slow to."""

from importlib import import_module
from types import ModuleType
from typing import TYPE_CHECKING

if TYPE_CHECKING:
    from oprisk_lib.report.figures import (
        backtests,
        capital,
        data,
        fits,
        sensitivity,
        summary,
        tails,
    )

__all__ = ["backtests", "capital", "data", "fits", "sensitivity", "summary", "tails"]


def __getattr__(name: str) -> ModuleType:
    if name in __all__:
        return import_module(f"{__name__}.{name}")
    raise AttributeError(f"module '{__name__}' has no attribute '{name}'")
