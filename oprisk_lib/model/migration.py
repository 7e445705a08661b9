"""The one migration: what an earlier version stored, brought to today's form as it is loaded.

It works on the content of files, and changes none on the disk. No earlier method is kept here.
"""

import hashlib
import json
import math
import sys
from collections.abc import Iterator
from typing import Any

from oprisk_lib.fitting.settings import CASCADE_KEYS, SeveritySettings
from oprisk_lib.formats import listing

STUDY_FORMAT = 2
CHANGELOG = "CHANGELOG.md"

# A stored commentary may still respond to these findings, which no run raises any more.
WITHDRAWN_FINDINGS = ("rate-lowered", "rate-raised", "trend-missed-by-units", "years-differ")

# For each key that the first runs did not have, the value that gives the method they used.
_FIRST_METHODS: dict[str, dict[str, Any]] = {
    "data": {"accept": "all"},
    "external": {"accept": "all"},
    "severity": {"method": "cascade"},
    "frequency": {"trend": "none", "year_variance": "none"},
}


def migrate_study(given: dict[str, Any], of_run: bool = False) -> tuple[dict[str, Any], list[str]]:
    """A study's content in today's form, and what its user must be told.

    Every study gets today's defaults. The one in a run folder lists every key that its version
    had, so a key that it lacks came later, and is set to the method that the run used.
    """
    content = {key: dict(one) if isinstance(one, dict) else one for key, one in given.items()}
    sections = {name: one for name, one in content.items() if isinstance(one, dict)}
    notices = []
    if content.get("format") == 1 and not isinstance(content["format"], bool):
        content["format"] = STUDY_FORMAT
        if not of_run:
            notices.append(
                "The study says format: 1, which no longer selects the first release's methods. "
                f"It gets today's defaults. {CHANGELOG} has the keys that give the earlier ones."
            )
    if not of_run:
        notices += _on_cascade_keys(sections)
    elif "overrides" not in content:  # The key came with version 0.2.
        notices += _state_methods(sections)
    if of_run and "censored_at" not in sections.get("data", {}):  # The key came with 0.2 too.
        _state_later_keys(content)
    for name in ("data", "external"):
        if sections.get(name, {}).pop("indexed_threshold", None) == "highest":
            notices.append(
                f"{name}.indexed_threshold: highest is withdrawn. Under a price index, every loss "
                f"that reached the threshold of its own month is kept. See {CHANGELOG}."
            )
    return content, notices


def tell(notices: list[str]) -> None:
    """Print the notices of a migration to standard error."""
    for notice in notices:
        print(notice, file=sys.stderr)


def _state_later_keys(content: dict[str, Any]) -> None:
    """Make the study of a run say what it used, where version 0.2 has a new key or default."""
    if isinstance(content.get("scenarios"), dict):
        content["scenarios"].setdefault("confirmed", True)
    severity = content.get("severity")
    if isinstance(severity, dict) and isinstance(severity.get("priors"), dict):
        severity["priors"] = {"lawsuits": {"weight": 0}} | severity["priors"]
    # Every run used to state these defaults. They now ask for merging, as a bottom-up run did.
    units = content.get("units")
    if content.get("approach") != "bottom_up" and isinstance(units, dict):
        for key, default in (("fewest_losses", 100), ("sparse", "merge")):
            if units.get(key) == default:
                del units[key]


def _on_cascade_keys(sections: dict[str, dict[str, Any]]) -> list[str]:
    keys = [
        f"{where}.{key}"
        for where, severity in _weighed_sections(sections)
        for key in _cascade_keys(severity)
    ]
    if not keys:
        return []
    return [
        f"Setting {listing(keys, 3)} no longer selects the cascade, and applies only to the "
        "comparison beside the weighed tails. In the same section, set method to cascade or to "
        f"weighed to say which you mean. See {CHANGELOG}."
    ]


def _state_methods(sections: dict[str, dict[str, Any]]) -> list[str]:
    """Add the keys that say what a run of version 0.1 used."""
    stated = []
    if "method" not in sections.get("severity", {}) and sections.get("data", {}).get("price_index"):
        sections["data"].setdefault("indexed_threshold", "highest")
    for name, methods in _FIRST_METHODS.items():
        for key, value in methods.items():
            if name in sections and key not in sections[name]:
                sections[name][key] = value
                stated.append(f"{name}.{key}: {value}")
    for where, severity in _weighed_sections(sections):
        if _cascade_keys(severity):
            severity["method"] = "cascade"
            stated.append(f"{where}.method: cascade")
    if not stated:
        return []
    return [
        "An earlier version made this run. To keep the methods that it used, its study is "
        f"read with {listing(stated, len(stated))}. See {CHANGELOG}."
    ]


def _weighed_sections(sections: dict[str, dict[str, Any]]) -> Iterator[tuple[str, dict[str, Any]]]:
    """The study's `severity` section and each unit's own, unless all use the cascade anyway."""
    general, units = sections.get("severity", {}), sections.get("units", {}).get("overrides")
    if general.get("method") == "cascade":
        return
    yield "severity", general
    for name, choices in units.items() if isinstance(units, dict) else ():
        if isinstance(choices, dict) and isinstance(choices.get("severity"), dict):
            yield f"units.overrides.{name}.severity", choices["severity"]


def _cascade_keys(severity: dict[str, Any]) -> list[str]:
    """The keys of a section that selected the cascade by themselves, before version 0.2."""
    if "method" in severity or severity.get("force"):
        return []
    usual = dict(SeveritySettings())
    return [key for key in CASCADE_KEYS if severity.get(key, usual[key]) != usual[key]]


def migrate_adjustments(record: dict[str, Any]) -> dict[str, Any]:
    """The steps from capital at risk to the adjusted capital, which keeps its reported figure.

    Format 1 deducted expected loss after scores and insurance, where it is now deducted first.
    """
    if "factor" in record or not math.isfinite(record.get("provided") or math.inf):
        return record
    gross = record["car"] if record["scored"] is None else record["scored"]
    relief = min(record["offered"] or 0.0, record["cap"] * gross)
    deducted = min(record["provided"], gross - relief)
    factor = (gross - deducted) / (record["car"] - deducted) if deducted < record["car"] else None
    offered = None if record["offered"] is None else relief
    return record | {"provided": deducted, "factor": factor, "offered": offered, "cap": 1.0}


def migrate_overrides(stored: dict[str, Any], written: dict[str, str]) -> dict[str, list[Any]]:
    """Each chapter's own overrides, from the one list that version 0.1 kept for them all.

    `written` has the hash of that list's file as each chapter left it, in the order of running.
    """
    every, lengths = stored["overrides"], {}
    for length in range(len(every) + 1):
        content = {"overrides": every[:length], "with_fit": min(stored["with_fit"], length)}
        lengths[hashlib.sha256(json.dumps(content).encode()).hexdigest()] = length
    split, start = {}, 0
    for notebook, known in written.items():
        end = max(lengths.get(known, start), start)
        split[notebook], start = every[start:end], end
    return split
