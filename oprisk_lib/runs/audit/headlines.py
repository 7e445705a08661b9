"""Checking the headline figures that a text states against results.json.

They are found by their names and not by their place, so any layout of any release can be read.
"""

import math
import re
from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import Any

from oprisk_lib.runs.audit.compare import FIGURE, ROUNDING, Difference, read_figure

CONTRADICTION = "contradicts results.json"  # The `problem` of a false statement.

_KEYS = {
    "capital at risk": "car",
    "adjusted capital": "adjusted_car",
    "prudent capital": "prudent_car",
    "risk appetite": "risk_appetite",
    "unexpected loss": "unexpected_loss",
    "expected loss": "expected_loss",
    "expected shortfall": "expected_shortfall",
    "value at risk": "car",
    "capital": "car",
}
_NAME = "|".join(name.replace(" ", r"[\s-]") for name in _KEYS)
_VERB = r"\s?[:=]|\s(?:is|of|equals|stands\sat|comes\sto|amounts\sto)"
_NO_AMOUNT = (
    r"[\w%]|[.,]\d|\s(?:times|years?|losses|per\scent|higher|lower|more|less|above|below)\b"
)
_CURRENCIES = ("EUR", "USD", "GBP", "CHF", "JPY")  # Not any three capitals: FFT is no currency.
_SCALES = (1, 1e3, 1e6, 1e9)  # A table may say in its caption that it is in thousands.


@dataclass(frozen=True)
class Statement:
    """An `amount` that a text gives for the measure `key` of the results, in these `words`.

    `is_row` marks a row of a table, as against a sentence. `is_unqualified` means that no words
    such as "under stress" come before it. `is_headline` means that it can only be the run's figure.
    """

    key: str
    amount: str
    words: str
    is_row: bool = False
    is_unqualified: bool = False
    is_headline: bool = False

    def gives(self, value: object) -> bool:
        """Whether the amount is `value`, to the digits that are printed."""
        if not isinstance(value, int | float) or not math.isfinite(value):
            return False
        figure, digit = read_figure(self.amount)
        may_be_scaled = self.is_row and not re.search("[A-Za-z€$£]", self.amount)
        return any(
            abs(figure * scale - value) <= digit * scale / 2 + ROUNDING * abs(value)
            for scale in (_SCALES if may_be_scaled else [1])
        )


def statements(lines: list[str], results: Any) -> list[Statement]:
    """Find the headline figures in the `lines` of a document. `results` gives the currency."""
    codes = "|".join([*_CURRENCIES, re.escape(str(_at(results, "data.currency")))])
    amount = rf"(?:(?:{codes}|[€$£])\s?)?{FIGURE}(?!{_NO_AMOUNT})"
    named = (
        rf"(?P<the>\bThe\s)?\b(?P<name>(?i:{_NAME}))(?:\s\([^()]{{1,30}}\))?(?P<verb>{_VERB})?"
        rf"(?:\s(?:about|only|now|just))?(?P<gap>\s)(?P<amount>{amount})"
    )
    interval = rf"(?P<low>{amount})\s(?:to|and)\s(?P<high>{amount}),?\swith\s[\d.]+%\sconfidence"
    text = "\n".join(lines)
    seen_in_rows = {"capital", "value at risk"}  # These also name rows that are no headline.
    stated = [_statement(found, seen_in_rows) for found in re.finditer(named, text)]
    stated += [
        Statement(end, found[end], " ".join(found[0].split()))
        for found in re.finditer(interval, text)
        for end in ("low", "high")
    ]
    return list(dict.fromkeys(filter(None, stated)))


def contradictions(
    file: str, stated: list[Statement], results: Any, trusted: list[Statement]
) -> Iterator[Difference]:
    """Yield a difference for each statement in `file` that `results` does not bear out.

    `trusted` are the rerun's statements, which may be about something else, such as one unit.
    """
    currency = _at(results, "data.currency")
    for one in stated:
        section = "sensitivity.interval" if one.key in ("low", "high") else "capital"
        field = f"{section}.{one.key}"
        expected = _at(results, field)
        # The results have other cases too: last year's capital, a unit's, or one under stress.
        is_true = any(map(one.gives, [expected] if one.is_headline else _under(results, one.key)))
        if currency and one.amount[:3] in _CURRENCIES and one.amount[:3] != currency:
            is_true = False
        if one.is_row or not one.is_headline:
            is_true = is_true or any(_repeats(one, other) for other in trusted)
        if not is_true and (expected is not None or not one.is_row):
            yield Difference(file, CONTRADICTION, field, one.words, expected)


def states_capital(stated: list[Statement]) -> bool:
    """Whether any of the statements is the run's capital at risk."""
    return any(one.key == "car" and one.is_headline for one in stated)


def _statement(found: re.Match[str], seen_in_rows: set[str]) -> Statement | None:
    """`seen_in_rows` collects the names that have had a row, as only the first is the summary's."""
    name = " ".join(re.split(r"[\s-]", found["name"].lower()))
    statement = Statement(
        key=_KEYS[name],
        amount=found["amount"],
        words=" ".join(found[0].split()),
        is_unqualified=bool(found["the"]) or found["name"][0].isupper(),
    )
    if found["verb"]:
        if name == "capital at risk":
            is_headline = statement.is_unqualified and found["verb"].strip() != "of"
            return replace(statement, is_headline=is_headline)
        return statement if statement.is_unqualified else None
    has_currency = not re.match(FIGURE, statement.amount)
    is_first = name not in seen_in_rows
    starts_line = found.string[found.start() - 1 : found.start()] in ("", "\n")
    # Of rows with no currency, the later ones may be of another model, as in a backtest.
    is_first_row = is_first and starts_line and found["gap"] == " "
    if not statement.is_unqualified or not (has_currency or is_first_row):
        return None
    seen_in_rows.add(name)
    return replace(statement, is_row=True, is_headline=is_first)


def _repeats(statement: Statement, other: Statement) -> bool:
    if (statement.key, statement.is_headline) != (other.key, other.is_headline):
        return False
    return statement.amount == other.amount or other.gives(read_figure(statement.amount)[0])


def _at(content: Any, path: str) -> Any:
    for key in path.split("."):
        content = content.get(key) if isinstance(content, dict) else None
    return content


def _under(content: Any, key: str) -> Iterator[Any]:
    """Every value of that key, at any depth."""
    if isinstance(content, dict) and key in content:
        yield content[key]
    if isinstance(content, dict | list):
        for member in content.values() if isinstance(content, dict) else content:
            yield from _under(member, key)
