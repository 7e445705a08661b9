"""The headline figures that a text states, against results.json.

They are found by their names and not by their place, so any layout of any release can be read.
"""

import math
import re
from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

from oprisk_lib.runs.audit.compare import FIGURE, Difference, read_figure
from oprisk_lib.runs.audit.tolerances import ROUNDING

_KEYS = {
    "capital at risk": "car",
    "adjusted capital": "adjusted_car",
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
_CURRENCIES = ("EUR", "USD", "GBP", "CHF", "JPY")  # With the run's own. FFT is not one.
_SCALES = (1, 1e3, 1e6, 1e9)  # A table may say in its caption that it is in thousands.


@dataclass(frozen=True)
class Statement:
    """One that is `plain` has no words before it, such as "under stress", to qualify it.

    One that is `flat` can only be the run's own figure.
    """

    key: str
    amount: str
    words: str
    is_row: bool = False
    is_plain: bool = False
    is_flat: bool = False

    def gives(self, value: object) -> bool:
        """To the digits that are printed."""
        if not isinstance(value, int | float) or not math.isfinite(value):
            return False
        figure, step = read_figure(self.amount)
        is_bare = self.is_row and not re.search("[A-Za-z€$£]", self.amount)
        scales = _SCALES if is_bare else _SCALES[:1]
        room = ROUNDING * abs(value)
        return any(abs(figure * one - value) <= step * one / 2 + room for one in scales)


def statements(lines: list[str], results: Any) -> list[Statement]:
    codes = "|".join([*_CURRENCIES, re.escape(str(_at(results, "data.currency")))])
    amount = rf"(?:(?:{codes}|[€$£])\s?)?{FIGURE}(?!{_NO_AMOUNT})"
    named = (
        rf"(?P<the>\bThe\s)?\b(?P<name>(?i:{_NAME}))(?:\s\([^()]{{1,30}}\))?(?P<verb>{_VERB})?"
        rf"(?:\s(?:about|only|now|just))?(?P<gap>\s)(?P<amount>{amount})"
    )
    interval = rf"(?P<low>{amount})\s(?:to|and)\s(?P<high>{amount}),?\swith\s[\d.]+%\sconfidence"
    text, rows = "\n".join(lines), {"capital", "value at risk"}  # These two name other rows too.
    stated = [_statement(found, rows) for found in re.finditer(named, text)]
    stated += [
        Statement(end, found[end], " ".join(found[0].split()))
        for found in re.finditer(interval, text)
        for end in ("low", "high")
    ]
    return list(dict.fromkeys(filter(None, stated)))


def _statement(found: re.Match[str], rows: set[str]) -> Statement | None:
    """`rows` gathers the names that have had a row. The first of each is the summary's."""
    name, amount = " ".join(re.split(r"[\s-]", found["name"].lower())), found["amount"]
    is_plain = bool(found["the"]) or found["name"][0].isupper()
    said = _KEYS[name], amount, " ".join(found[0].split())
    if found["verb"]:
        is_flat = is_plain and name == "capital at risk" and found["verb"].strip() != "of"
        is_ours = is_plain or name == "capital at risk"
        return Statement(*said, False, is_plain, is_flat) if is_ours else None
    has_currency, is_first = not re.match(FIGURE, amount), name not in rows
    is_row = found["gap"] == " " and found.string[found.start() - 1 : found.start()] in ("", "\n")
    # Of rows with no currency, the later ones may be of another model, as in a backtest.
    if not is_plain or not (has_currency or (is_row and is_first)):
        return None
    rows.add(name)
    return Statement(*said, True, True, is_first)


def contradictions(
    file: str, stated: list[Statement], results: Any, honest: list[Statement]
) -> Iterator[Difference]:
    """`honest` are statements of the rerun, which may be of something else, such as one unit."""
    currency = _at(results, "data.currency")
    for one in stated:
        field = ("sensitivity.interval." if one.key in ("low", "high") else "capital.") + one.key
        own, figure = _at(results, field), read_figure(one.amount)[0]
        # The results have other cases too: last year's capital, a unit's, or one under stress.
        is_true = any(map(one.gives, [own] if one.is_flat else _under(results, one.key)))
        if currency and one.amount[:3] in _CURRENCIES and one.amount[:3] != currency:
            is_true = False
        alike = (other for other in honest if (other.key, other.is_flat) == (one.key, one.is_flat))
        if one.is_row or not one.is_flat:
            is_true |= any(other.amount == one.amount or other.gives(figure) for other in alike)
        if not is_true and (own is not None or not one.is_row):
            yield Difference(file, "contradicts results.json", field, one.words, own)


def states_capital(stated: list[Statement]) -> bool:
    return any(one.key == "car" and one.is_flat for one in stated)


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
