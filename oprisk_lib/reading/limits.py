"""Bounds on the size of a table, far above real use, that keep a refusal quick."""

from oprisk_lib.errors import InputError

LIMITS = {
    "rows": 20_000_000,
    "columns": 2_000,
    "cells": 400_000_000,
    "bytes": 4 * 2**30,
    "cells in a sheet": 50_000_000,
    "bytes when unpacked": 2**30,
    "bytes of JSON": 2**29,
    "characters in a label": 2_000,
}


def enforce(name: str, measure: str, size: int) -> None:
    if size > LIMITS[measure]:
        raise InputError(
            f"{name} is too large: {size:,} {measure}, where the limit is {LIMITS[measure]:,}. "
            "Export only the rows and columns that the study needs, as CSV or Parquet."
        )


def enforce_label(what: str, length: int, remedy: str = "Shorten it.") -> None:
    if length > (limit := LIMITS["characters in a label"]):
        raise InputError(
            f"{what} has {length:,} characters, where the limit is {limit:,}. {remedy}"
        )


def enforce_shape(name: str, rows: int, columns: int) -> None:
    enforce(name, "rows", rows)
    enforce(name, "columns", columns)
    enforce(name, "cells", rows * columns)
