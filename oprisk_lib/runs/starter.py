"""The study that `oprisk init` writes for a loss file: what was found, and what is still open."""

import json
import textwrap
from pathlib import Path
from typing import Any

import jinja2

from oprisk_lib.data import DataSettings, LossHistory
from oprisk_lib.data.columns import column_label
from oprisk_lib.data.history import Account
from oprisk_lib.data.load import load_with_account
from oprisk_lib.errors import InputError
from oprisk_lib.formats import in_full, plural, printable
from oprisk_lib.model.study import STUDY_FORMAT, ReportSettings
from oprisk_lib.reading.table import OpenQuestionError
from oprisk_lib.runs.draft import relative_path
from oprisk_lib.schema import validate

Tree = dict[str, Any]

# Naming one of the other columns would also answer questions that a later export may raise.
_ROLES_TO_STATE = ("date", "amount", "gross", "business_line", "event_type")


def starter_study(losses: Path, folder: Path) -> str:
    """Return the text of a study of the loss file `losses`, to be saved in `folder`.

    An ambiguous file gives a study whose open questions are settings that are commented out. One
    that cannot be read at all raises `InputError`.
    """
    columns, history, questions = _inspect({"file": losses})
    column_questions = [one for one in questions if one.key.startswith("data.columns.")]
    open_roles = {question.key.removeprefix("data.columns.") for question in column_questions}
    if "amount" in open_roles:
        open_roles.add("gross")
    total = ""
    if history:
        total = f"{in_full(history.events['amount'].sum())} {history.currency or ''}".strip()
    templates = jinja2.Environment(
        loader=jinja2.PackageLoader("oprisk_lib.runs"),
        undefined=jinja2.StrictUndefined,
        trim_blocks=True,
        keep_trailing_newline=True,
    )
    templates.filters |= {"comment": _comment, "yaml": _yaml}
    return templates.get_template("study.yml.j2").render(
        name=losses.name,
        file=relative_path(losses, folder),
        format=STUDY_FORMAT,
        title=ReportSettings().title,
        losses=history,
        total=total,
        columns={role: name for role, name in columns.items() if role not in open_roles},
        column_labels=list(map(column_label, columns)),
        roles_to_state=_ROLES_TO_STATE,
        questions=questions,
        column_questions=column_questions,
        in_full=in_full,
        plural=plural,
    )


def _with(tree: Tree, key: str, value: Any) -> Tree:
    """A copy of the `data` section with one setting changed."""
    first, _, rest = key.removeprefix("data.").partition(".")
    return tree | {first: _with(tree.get(first) or {}, rest, value) if rest else value}


def _inspect(given: Tree) -> tuple[dict[str, str], LossHistory | None, list[OpenQuestionError]]:
    """Read the file, trying an answer to each question so as to meet the next one too.

    Returns the columns by role, the losses if no question is open, and the questions.
    """
    questions: list[OpenQuestionError] = []
    while True:
        account = Account()
        try:
            history = load_with_account(validate(DataSettings, given, "data"), account)
        except OpenQuestionError as question:
            # Unreadable rows may be caused by an answer that was only tried.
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


def _yaml(value: Any) -> str:
    """JSON is YAML, and quotes every name that YAML would take for something else."""
    text = json.dumps(value, ensure_ascii=False, default=str)
    return text if text.isprintable() else json.dumps(value, default=str)


def _comment(text: str, indent: int = 0) -> str:
    lead = " " * indent + "# "
    return "\n".join(
        line
        for paragraph in printable(text, "?").split("\n")
        for line in textwrap.wrap(paragraph, 100, initial_indent=lead, subsequent_indent=lead)
    )
