"""Caches for results that depend on one severity or one part, which related models share."""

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
_by_severity: dict[tuple[int, Callable], Any] = {}


def once(function: Callable[[Severity], Result], severity: Severity) -> Result:
    """`function(severity)`, cached for as long as that severity object lives.

    The result must not refer to the severity, or it would never be released.
    """
    key = id(severity), function
    if key not in _by_severity:
        _by_severity[key] = function(severity)
        weakref.finalize(severity, _by_severity.pop, key, None)
    return _by_severity[key]


def knots(severity: Severity) -> Array:
    """`severity.knots()`, cached. A mixture's take longer to find than most FFTs take to run."""
    return once(type(severity).knots, severity)


def recall(function: Callable[..., Result], part: Model, *arguments: Any) -> Result:
    """`function(part, *arguments)`, from a least-recently-used cache.

    The key is a hash of the pickled arguments, because a model may hold unhashable arrays.
    """
    part.expected_loss()  # Fill the distributions' cached properties, which alter the pickle.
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
