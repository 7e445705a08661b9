"""Remembering what was computed for a part or a distribution, as most models share all but one."""

import hashlib
import pickle
import weakref
from collections.abc import Callable
from threading import Lock
from typing import Any, TypeVar

from oprisk_lib.aggregation.model import Model
from oprisk_lib.distributions import Array, Severity

Result = TypeVar("Result")

MOST_KEPT = 2048

_kept: dict[bytes, Any] = {}
_lock = Lock()
_of_laws: dict[tuple[int, Callable], Any] = {}


def once(function: Callable[[Severity], Result], law: Severity) -> Result:
    """`function(law)`, kept while `law` lives. The result must not refer to it."""
    key = id(law), function
    if key not in _of_laws:
        _of_laws[key] = function(law)
        weakref.finalize(law, _of_laws.pop, key, None)
    return _of_laws[key]


def knots(law: Severity) -> Array:
    """A mixture finds its knots by bisection, which takes longer than most grids do."""
    return once(type(law).knots, law)


def recall(function: Callable[..., Result], part: Model, *arguments: Any) -> Result:
    """`function(part, *arguments)`. A model can hold arrays, so it is known by its bytes."""
    part.expected_loss()  # It fills the caches of its distributions, which changes its bytes.
    key = hashlib.blake2b(pickle.dumps((function, part, arguments))).digest()
    with _lock:
        result = _kept.pop(key, None)
    if result is None:
        result = function(part, *arguments)
    with _lock:
        _kept[key] = result
        if len(_kept) > MOST_KEPT:
            del _kept[next(iter(_kept))]
    return result
