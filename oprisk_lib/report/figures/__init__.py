"""The report's figures, by subject. A module loads on first use, as matplotlib is slow to."""

from importlib import import_module
from typing import Any


def __getattr__(name: str) -> Any:
    return import_module(f"{__name__}.{name}")
