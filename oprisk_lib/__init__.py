"""Operational-risk capital by the loss distribution approach.

The names in `__all__` are the public API. They load on first use, so the command starts at once.
"""

from importlib import import_module
from typing import TYPE_CHECKING, Any

from oprisk_lib.errors import InputError
from oprisk_lib.released import moves

if TYPE_CHECKING:
    from oprisk_lib.fitting import fit_frequency, fit_severity

__all__ = ["InputError", "fit_frequency", "fit_severity"]

moves.install()


def __getattr__(name: str) -> Any:
    if name in __all__:
        return getattr(import_module("oprisk_lib.fitting"), name)
    raise AttributeError(f"module 'oprisk_lib' has no attribute '{name}'")
