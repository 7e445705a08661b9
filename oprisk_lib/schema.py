"""Checking study and model files, with errors that name the key and the remedy."""

import calendar
import datetime as dt
import difflib
import re
from collections.abc import Iterable, Mapping
from typing import Annotated, Any, TypeVar, get_args

from pydantic import BaseModel, ConfigDict, Field, ValidationError, ValidationInfo, field_validator

from oprisk_lib.errors import InputError
from oprisk_lib.formats import plural

# The bounds are far above real use. They turn a typing slip into an error, and not a long wait.
FIRST_YEAR, LAST_YEAR = 1700, 2200
DEEPEST = 50
MOST_REPLICATES = 100_000
MOST_UNITS = 2_000
MOST_CHARACTERS = 2_000  # In a text.
MOST_ENTRIES = 10_000  # In a list or mapping.
# What stands under one of these keys has more room.
_CHARACTERS = dict.fromkeys(("reason", "exclusions"), 10_000) | {"commentary": 100_000}
_ENTRIES = dict.fromkeys(("amounts", "survival", "counts"), 20_000_000) | dict.fromkeys(
    ("include", "exclude", "business_lines", "event_types", "exclusions", "pairs"), 1_000_000
)
_MOST_CHOICES = 100

Whole = Annotated[int, Field(le=10**18)]  # For a count that costs nothing, however large.
Seed = Annotated[int, Field(ge=0, le=2**256)]


class Section(BaseModel):
    """A section of a study or model file: immutable, with finite numbers and no unknown keys."""

    model_config = ConfigDict(extra="forbid", frozen=True, allow_inf_nan=False)

    @field_validator("*", mode="before")
    @classmethod
    def _true_is_no_number(cls, value: object, info: ValidationInfo) -> object:
        kind = cls.model_fields[str(info.field_name)].annotation
        if isinstance(value, bool) and kind in (int, float, int | None, float | None):
            raise ValueError(f"give a number, not {str(value).lower()}.")
        return value


S = TypeVar("S", bound=Section)


def validate(section: type[S], content: object, where: str = "") -> S:
    """Build a `section` from `content`, or raise one `InputError` that lists every faulty key.

    `where` is the path of the section in its file, such as "data".
    """
    try:
        return section.model_validate(content)
    except ValidationError as error:
        problems = dict.fromkeys(_explain(section, fault, where) for fault in error.errors())
        raise InputError("\n".join(problems)) from None


def check_sizes(
    content: object,
    path: tuple[str, ...] = (),
    characters: int = MOST_CHARACTERS,
    entries: int = MOST_ENTRIES,
) -> None:
    """Refuse a study or model with an oversized text or list, before anything reads or quotes it.

    `path` is where `content` stands in the file. `characters` and `entries` are the limits there.
    """
    where = ".".join(path) or "The file"
    if isinstance(content, str) and len(content) > characters:
        raise InputError(
            f"{where} has a text of {len(content):,} characters, {content[:30]!r}..., where the "
            f"limit is {characters:,}. Shorten it."
        )
    if isinstance(content, BaseModel):
        content = vars(content)
    if not isinstance(content, dict | list | tuple):
        return
    if len(content) > entries:
        raise InputError(
            f"{where} has {len(content):,} entries, where the limit is {entries:,}. Give fewer."
        )
    if len(path) > DEEPEST:
        raise InputError(f"{'.'.join(path[:4])} nests over {DEEPEST} levels. Write it flatter.")
    for key, value in content.items() if isinstance(content, dict) else enumerate(content):
        if isinstance(key, str):
            check_sizes(key, path)
        if not isinstance(value, int | float):
            name = str(key)
            check_sizes(
                value,
                path=(*path, name),
                characters=_CHARACTERS.get(name, characters),
                entries=_ENTRIES.get(name, entries),
            )


def suggest(word: object, known: Iterable[str]) -> str:
    """Return sentences that offer the `known` word nearest to `word`, and list them all."""
    known = list(known)
    nearest = difflib.get_close_matches(str(word).lower(), known, n=1, cutoff=0.5)
    guess = f"Did you mean '{nearest[0]}'? " if nearest else ""
    if len(known) > _MOST_CHOICES:
        known[_MOST_CHOICES:] = [f"and {plural(len(known) - _MOST_CHOICES, 'other')}"]
    return f"{guess}Choose from: {', '.join(known)}."


def as_day(value: Any, info: ValidationInfo) -> Any:
    """A pydantic validator that reads a date, a month or a year.

    A month or year stands for its first day in a field named `start`, and otherwise for its last.
    """
    if isinstance(value, dt.datetime):
        return value.date()
    if value is None or isinstance(value, dt.date):
        return value
    text = re.sub(r"^(\d{4})(\d\d)(\d\d)$", r"\1-\2-\3", str(value).strip())
    found = re.fullmatch(r"(\d{4})(?:[-/](\d\d?)(?:[-/](\d\d?))?)?", text)
    if not found:
        raise ValueError("write a date as 2019-06-30, a month as 2019-06 or a year as 2019")
    is_start = info.field_name == "start"
    year = int(found[1])
    month = int(found[2] or (1 if is_start else 12))
    day = int(found[3] or (1 if is_start else calendar.monthrange(year, month)[1]))
    return dt.date(year, month, day)


def as_window_end(day: dt.date | None) -> dt.date | None:
    """A pydantic validator for either end of an observation window.

    Every day in a window is counted, so the year 9999 cannot stand for "no end".
    """
    if day and not FIRST_YEAR <= day.year <= LAST_YEAR:
        raise ValueError(
            f"{day} is outside the years {FIRST_YEAR} to {LAST_YEAR}. Give the day on which "
            "losses began or ceased to be recorded, or leave the key out."
        )
    return day


def _explain(section: type[BaseModel], fault: Mapping[str, Any], where: str) -> str:
    """One of pydantic's errors as a sentence that names the key."""
    path = [where] if where else []
    owner: type[BaseModel] | None = section
    known: list[str] = []
    for step in fault["loc"]:
        known = [one.alias or key for key, one in owner.model_fields.items()] if owner else []
        is_key = step in known or isinstance(step, int) or step == fault["loc"][-1]
        # Pydantic also names the member of a union that it tried, which means nothing to a user.
        if is_key and (owner or isinstance(step, int)):
            path.append(str(step))
        if owner and step in owner.model_fields:
            owner = _nested_section(owner.model_fields[step].annotation)
    key = ".".join(path) or "The file"
    match fault["type"]:
        case "extra_forbidden":
            return f"Unknown key {key}. {suggest(fault['loc'][-1], known)}"
        case "missing":
            return f"{key} is missing. Add it."
        case "model_type" | "dict_type":
            return f"{key} must hold 'key: value' lines, not {_brief(fault['input'])}."
        case "too_long":
            size = len(fault["input"])
            most = fault["ctx"]["max_length"]
            return f"{key} has {size:,} entries, where the limit is {most:,}. Give fewer."
        case "value_error":
            reason = str(fault["ctx"]["error"])
            return f"{key}: {reason}" if path else reason
    return f"{key} is {_brief(fault['input'])}. {fault['msg'].replace('Input', 'It', 1)}."


def _nested_section(annotation: object) -> type[BaseModel] | None:
    if isinstance(annotation, type) and issubclass(annotation, BaseModel):
        return annotation
    return next(filter(None, map(_nested_section, get_args(annotation))), None)


def _brief(value: object) -> str:
    if isinstance(value, list | dict):
        return "a list" if isinstance(value, list) else "a mapping"
    return "empty" if value is None else repr(value)[:80]
