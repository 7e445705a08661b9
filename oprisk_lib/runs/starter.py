"""The study that `oprisk init` writes for a loss file: what was found, and what is still open."""

import json
import textwrap
from pathlib import Path
from typing import Any

from oprisk_lib.data import DataSettings, LossHistory
from oprisk_lib.data.account import Account
from oprisk_lib.data.load import load_with_account
from oprisk_lib.errors import InputError
from oprisk_lib.formats import in_full, plural
from oprisk_lib.model.study import STUDY_FORMAT, ReportSettings
from oprisk_lib.reading.table import OpenQuestionError
from oprisk_lib.runs.draft import relative_path
from oprisk_lib.schema import validate

Tree = dict[str, Any]

# Naming one of the other columns would also answer questions that a later export may raise.
_ROLES_TO_STATE = ("date", "amount", "gross", "business_line", "event_type")
_EXAMPLES = {"include": "{country: [ES, PT]}", "price_index": "{file: cpi.csv}"}
_COMMENTARY = [
    "  # The bank's own words, in Markdown. Write them here, or in a file under the",
    "  # headings Purpose, Scope, Governance and Responses, with each finding's id under the last.",
    "  # commentary:",
    "  #   file: commentary.md",
    "  #   purpose: What the figure is used for",
    "  #   scope: The entities and risks that it covers",
    "  #   governance: Who owns, reviews and approves the model",
    "  #   responses:",
    "  #     short-history: The answer to the finding that has this reference in the report",
]


def starter_study(losses: Path, folder: Path) -> str:
    """The text of a study of `losses`, to be saved in `folder`.

    An ambiguous file gives a study whose open questions are commented settings; one that cannot
    be read at all raises `InputError`.
    """
    found_columns, history, questions = _inspect({"file": losses})

    lines = _comment(f"A study of {losses.name}. Paths are relative to this file.")
    if history:
        lines += _what_was_found(history)
    lines += [
        "",
        f"format: {STUDY_FORMAT}",
        "approach: top_down",
        "",
        "report:",
        *_comment("For the cover.", "  "),
    ]
    lines += [f"  title: {ReportSettings().title}", "  # entity: The bank's name"]
    lines += ["  # date: The reporting date, if it is not the end of the window"]
    lines += _COMMENTARY
    lines += ["", "data:", f"  file: {_yaml(relative_path(losses, folder))}"]
    column_questions = [one for one in questions if one.key.startswith("data.columns.")]
    lines += _columns(found_columns, column_questions)
    for question in questions:
        lines += [] if question in column_questions else _open_question(question, "data.", "  ")
    lines += _collection(history)
    lines += _comment("The manual, docs/study.md, lists further settings, such as:", "  ")
    lines += [f"  # {key}: {value}" for key, value in _EXAMPLES.items()]
    return "\n".join([*lines, "", "simulation: {years: 1000000, seed: 1}", ""])


def _with(tree: Tree, key: str, value: Any) -> Tree:
    """A copy of the `data` section with one setting changed."""
    first, _, rest = key.removeprefix("data.").partition(".")
    return tree | {first: _with(tree.get(first) or {}, rest, value) if rest else value}


def _inspect(given: Tree) -> tuple[dict[str, str], LossHistory | None, list[OpenQuestionError]]:
    """Read the file, trying an answer to each question so as to meet the next one too."""
    questions: list[OpenQuestionError] = []
    while True:
        account = Account()
        try:
            history = load_with_account(validate(DataSettings, given, "data"), account)
        except OpenQuestionError as question:
            # Unreadable rows may be the doing of an answer that was only tried.
            is_artefact = bool(questions) and question.key == "data.bad_rows"
            if is_artefact or question.key in (asked.key for asked in questions):
                return account.columns, None, questions
            questions.append(question)
            given = _with(given, question.key, next(iter(question.choices), None))
            if question.key == "data.sheet":  # All else depends on it.
                return {}, None, questions
        except InputError:
            if not questions:
                raise
            return account.columns, None, questions
        else:
            return account.columns, None if questions else history, questions


def _what_was_found(history: LossHistory) -> list[str]:
    total = f"{in_full(history.events['amount'].sum())} {history.currency or ''}".strip()
    lines = ["#", *_comment(f"Found {plural(len(history.events), 'loss')}, of {total} in all.")]
    for label, value in history.reading:
        lines += [] if label.endswith(" column") else _comment(f"{label}: {value}")
    for finding in history.findings:
        if finding.id != "window-inferred":
            text = f"{finding.level.capitalize()}: {finding.message} {finding.advice}"
            lines += ["#", *_comment(text)]
    return lines


def _columns(found: Tree, questions: list[OpenQuestionError]) -> list[str]:
    open_roles = {question.key.removeprefix("data.columns.") for question in questions}
    if "amount" in open_roles:
        open_roles.add("gross")
    settled = {role: name for role, name in found.items() if role not in open_roles}
    live = {role: name for role, name in settled.items() if role in _ROLES_TO_STATE}
    lines = [f"    {role}: {_yaml(name)}" for role, name in live.items()]
    lines += [
        f"    # Also in use, as {role}: {_yaml(settled[role])}"
        for role in settled
        if role not in live
    ]
    for question in questions:
        lines += _open_question(question, "data.columns.", "    ")
    return ["  columns:", *lines] if lines else []


def _open_question(question: OpenQuestionError, section: str, indent: str) -> list[str]:
    key = question.key.removeprefix(section)
    lines = _comment(f"OPEN QUESTION. {question}", indent)
    lines += _comment("Take the # off one of these lines:", indent)
    return lines + [f"{indent}# {key}: {_yaml(choice)}" for choice in question.choices]


def _collection(history: LossHistory | None) -> list[str]:
    """Threshold, window and currency: what the file can suggest, but only the user can know."""
    meaning = "The amount from which all losses were recorded."
    if history:
        meaning += f" The smallest here is {in_full(history.events['nominal'].min())}."
    lines = _comment(meaning, "  ")
    lines += ["  threshold: 0"]
    if history:
        advice = "The time in which all losses were recorded. Unless stated, it is inferred as:"
        lines += [*_comment(advice, "  "), f"  # start: {history.start}", f"  # end: {history.end}"]
    if history and history.currency:
        return [*lines, f"  currency: {_yaml(history.currency)}"]
    return [*lines, *_comment("The report's currency, such as:", "  "), "  # currency: EUR"]


def _yaml(value: Any) -> str:
    """JSON is YAML, and quotes every name that YAML would take for something else."""
    text = json.dumps(value, ensure_ascii=False, default=str)
    return text if text.isprintable() else json.dumps(value, default=str)


def _comment(text: str, indent: str = "") -> list[str]:
    printable = "".join(char if char.isprintable() or char == "\n" else "?" for char in text)
    lead = f"{indent}# "
    return [
        line
        for paragraph in printable.split("\n")
        for line in textwrap.wrap(paragraph, 100, initial_indent=lead, subsequent_indent=lead)
    ]
