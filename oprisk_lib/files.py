"""Reading and writing the files of studies, models and results."""

import json
import math
import re
from collections import Counter
from pathlib import Path
from typing import Any, ClassVar

import yaml

from oprisk_lib.errors import InputError
from oprisk_lib.schema import DEEPEST

LARGEST_FILE = 500_000_000  # Bytes. A model file can hold millions of empirical amounts.
LARGEST_STUDY = 20_000_000
MOST_REPEATED = 100_000  # Values that aliases may add to those written out.

# Stricter than YAML 1.1 and 1.2, so that a label such as 010 or NO stays as it was typed.
_SCALARS = {
    "null": r"~|null|Null|NULL|",
    "bool": r"true|True|TRUE|false|False|FALSE",
    "int": r"[-+]?(0|[1-9][0-9]*(_[0-9]{3})*)",
    "float": r"[-+]?((0|[1-9][0-9]*(_[0-9]{3})*)(\.[0-9]*)?|\.[0-9]+)([eE][-+]?[0-9]+)?",
    "merge": r"<<",
}
_RESOLVERS = {
    kind: (f"tag:yaml.org,2002:{kind}", re.compile(rf"(?:{pattern})\Z"))
    for kind, pattern in _SCALARS.items()
}


class _Loader(getattr(yaml, "CSafeLoader", yaml.SafeLoader)):  # type: ignore[misc]
    """Reads 1e6 as a number; leaves NO, 010, 1:30 and dates as text; refuses a repeated key."""

    yaml_implicit_resolvers: ClassVar = {None: list(_RESOLVERS.values())}

    def construct_mapping(self, node: yaml.MappingNode, deep: bool = False) -> Any:
        seen = set()
        for key, _ in node.value:
            if isinstance(key, yaml.ScalarNode):
                if key.value in seen:
                    problem = f"the key '{key.value}' is given twice"
                    raise yaml.MarkedYAMLError(problem=problem, problem_mark=key.start_mark)
                seen.add(key.value)
        return super().construct_mapping(node, deep)


class _Dumper(getattr(yaml, "CSafeDumper", yaml.SafeDumper)):  # type: ignore[misc]
    """Quotes any text that this loader, or an ordinary one, would take for something else."""

    def ignore_aliases(self, data: object) -> bool:
        return True


_Dumper.add_implicit_resolver(*_RESOLVERS["float"], None)


def read_yaml(path: Path, kind: str, largest: int = LARGEST_FILE) -> Any:
    """Return the content of a YAML or JSON file of at most `largest` bytes.

    Any fault raises `InputError`, whose message calls the file a `kind`, such as "study".
    """
    try:
        if path.stat().st_size > largest:
            raise InputError(f"The {kind} {path} is over {largest:,} bytes. Is it a {kind}?")
        content = path.read_bytes()
    except OSError as error:
        raise InputError(
            f"The {kind} {path} cannot be opened: {error.strerror}. Check the path."
        ) from None
    try:
        if path.suffix.lower() in (".json", ".ipynb"):
            return json.loads(content, object_pairs_hook=_without_repeats)
        return _load(content, f"The {kind} {path}")
    except json.JSONDecodeError as error:
        raise InputError(f"The {kind} {path} is not valid JSON: {error}. Correct it.") from None
    except InputError:
        raise
    except RecursionError:
        raise InputError(f"The {kind} {path} nests too deeply. Is it a {kind}?") from None
    except (yaml.reader.ReaderError, UnicodeDecodeError):
        raise InputError(f"The {kind} {path} is not UTF-8 text. Save it as UTF-8.") from None
    except (yaml.YAMLError, ValueError) as error:
        mark = getattr(error, "problem_mark", None)
        place = f" at line {mark.line + 1}" if mark else ""
        raise InputError(
            f"The {kind} {path} is not valid YAML{place}: {getattr(error, 'problem', error)}. "
            "Indent with spaces, and put quotes round text with a colon, comma or % in it."
        ) from None


def check_format(content: object, newest: int, what: str) -> None:
    """Refuse a file whose `format` is beyond the `newest`. `what` names the file in the message.

    Call it before any other check, which would complain of each of a newer format's keys.
    """
    number = content.get("format", newest) if isinstance(content, dict) else newest
    if type(number) is not int or number < 1:
        raise InputError(f"{what} has format {number!r}, which is no version. Write {newest}.")
    if number > newest:
        raise InputError(
            f"{what} has format {number}, and this version of oprisk reads format {newest}. "
            "Upgrade oprisk to open it."
        )


def parse_value(text: str) -> Any:
    """Read a value from the command line: a number, true, false, null, list, mapping or text."""
    text = text.strip()
    is_scalar = any(re.fullmatch(_SCALARS[kind], text) for kind in ("null", "bool", "int", "float"))
    if not is_scalar and not text.startswith(("[", "{", '"', "'")):
        return text
    try:
        return _load(text.encode(), "The value")
    except InputError:
        raise
    except (yaml.YAMLError, ValueError):
        raise InputError(f"{text} is not a valid value. Close its brackets and quotes.") from None


def write_yaml(path: Path, content: object) -> None:
    """Write `content` in its order, with the same bytes on every platform."""
    text = yaml.dump(
        content, Dumper=_Dumper, sort_keys=False, allow_unicode=True, default_flow_style=None
    )
    path.write_text(text, encoding="utf-8", newline="\n")


def write_new_files(folder: Path, texts: dict[str, str]) -> None:
    """Write each of the `texts` under its name, or none if one would change an existing file."""
    contents = {folder / name: text.encode() for name, text in texts.items()}
    try:
        for path, content in contents.items():
            if path.exists() and path.read_bytes() != content:
                raise InputError(f"{path} exists and would be replaced. Give --out a new folder.")
        for path, content in contents.items():
            path.parent.mkdir(parents=True, exist_ok=True)
            path.write_bytes(content)
    except OSError as error:
        raise InputError(
            f"{error.filename} cannot be written: {error.strerror}. Choose another --out."
        ) from None


def strict_json(content: object) -> str:
    """Return JSON that any parser reads: an infinite or undefined number becomes null."""
    return json.dumps(_finite(content), indent=2, allow_nan=False) + "\n"


def _finite(content: object) -> object:
    if isinstance(content, dict):
        return {key: _finite(value) for key, value in content.items()}
    if isinstance(content, list | tuple):
        return [_finite(value) for value in content]
    return None if isinstance(content, float) and not math.isfinite(content) else content


def _without_repeats(pairs: list[tuple[str, Any]]) -> dict[str, Any]:
    for key, times in Counter(key for key, _ in pairs).items():
        if times > 1:
            raise InputError(f"The key '{key}' is given twice. Keep one.")
    return dict(pairs)


def _load(content: bytes, name: str) -> Any:
    _check_size(content, name)
    return yaml.load(content, _Loader)


def _check_size(content: bytes, name: str) -> None:
    """Refuse deep nesting, and aliases that would expand a short file into a vast one."""
    sizes: dict[str | None, float] = {}
    open_collections: list[tuple[str | None, float]] = []
    total = repeated = 0.0
    for event in yaml.parse(content, _Loader):
        if isinstance(event, yaml.AliasEvent):
            inside_itself = any(event.anchor == anchor for anchor, _ in open_collections)
            size = math.inf if inside_itself else sizes.get(event.anchor, 1)
            total += size
            repeated += size
        elif isinstance(event, yaml.CollectionStartEvent):
            open_collections.append((event.anchor, total))
            total += 1
        elif isinstance(event, yaml.CollectionEndEvent):
            anchor, before = open_collections.pop()
            sizes[anchor] = total - before
        else:
            total += 1
        if len(open_collections) > DEEPEST or repeated > MOST_REPEATED:
            raise InputError(
                f"{name} nests over {DEEPEST} levels or "
                f"repeats over {MOST_REPEATED:,} values by aliases. Write it out more simply."
            )
