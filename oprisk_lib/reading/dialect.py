"""The keys of a study that say where a table is and how it is written."""

import codecs
import datetime as dt
from pathlib import Path
from typing import Annotated, Any, Literal

import pandas as pd
from pydantic import (
    BeforeValidator,
    Field,
    ValidatorFunctionWrapHandler,
    WrapValidator,
    field_validator,
)

from oprisk_lib.schema import Section, Whole


def as_text(value: Any) -> Any:
    """Turn a YAML scalar back into text: YAML reads a column called 2019 as a number."""
    if isinstance(value, bool):
        return str(value).lower()
    return str(value) if isinstance(value, int | float | dt.date) else value


def _as_list(value: Any) -> Any:
    return value if isinstance(value, list | tuple) else [value]


Text = Annotated[str, BeforeValidator(as_text)]
Texts = Annotated[list[Text], BeforeValidator(_as_list), Field(min_length=1)]


class InMemory(type(Path())):  # type: ignore[misc]
    """A DataFrame in the place of a file. It is a `Path`, so that a setting can hold either."""

    frame: pd.DataFrame


def _file_or_frame(value: Any, as_file: ValidatorFunctionWrapHandler) -> Any:
    if isinstance(value, InMemory):
        return value
    if not isinstance(value, pd.DataFrame | pd.Series):
        return as_file(value)
    file = InMemory("the DataFrame")
    file.frame = (
        value.to_frame(value.name or "amount") if isinstance(value, pd.Series) else value.copy()
    )
    return file


TableFile = Annotated[Path, WrapValidator(_file_or_frame)]


class Dialect(Section):
    """How a table is written. Each key is needed only where the file does not settle it.

    The keys are explained in docs/study.md.
    """

    sheet: Texts | None = None
    encoding: Text | None = None
    separator: Literal[",", ";", "tab", "|"] | None = None
    header_line: Whole | None = Field(default=None, ge=0)
    dayfirst: bool | None = None
    yearfirst: bool | None = None
    day_zero: dt.date | None = None
    decimal: Literal[".", ","] | None = None

    @field_validator("separator", mode="before")
    @classmethod
    def _name_the_tab(cls, value: Any) -> Any:
        return "tab" if value in ("\t", r"\t") else value

    @field_validator("encoding")
    @classmethod
    def _known_encoding(cls, name: str | None) -> str | None:
        if name is not None:
            try:
                "".encode(codecs.lookup(name).name)
            except (LookupError, UnicodeError):
                raise ValueError("not a known encoding; try utf-8, utf-16 or cp1252") from None
        return name
