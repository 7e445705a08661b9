"""Operational-risk capital by the loss distribution approach.

The names in `__all__` are the public API. They load on first use, so the command starts at once.
"""

from importlib import import_module
from typing import TYPE_CHECKING, Any

from oprisk_lib.errors import InputError

if TYPE_CHECKING:
    from oprisk_lib.chapters.eda import read_losses
    from oprisk_lib.data.synthetic import example_table
    from oprisk_lib.fitting import fit_frequency, fit_severity
    from oprisk_lib.model.fitted import FittedModel
    from oprisk_lib.model.lda import LDA
    from oprisk_lib.runs.run import Run

__all__ = [
    "LDA",
    "FittedModel",
    "InputError",
    "Run",
    "example_table",
    "fit_frequency",
    "fit_severity",
    "read_losses",
]

_HOMES = {
    "LDA": "model.lda",
    "FittedModel": "model.fitted",
    "read_losses": "chapters.eda",
    "example_table": "data.synthetic",
    "fit_frequency": "fitting",
    "fit_severity": "fitting",
    "Run": "runs.run",
}


def __getattr__(name: str) -> Any:
    if name in __all__:
        return getattr(import_module(f"oprisk_lib.{_HOMES[name]}"), name)
    raise AttributeError(f"module 'oprisk_lib' has no attribute '{name}'")


def __dir__() -> list[str]:
    return __all__
