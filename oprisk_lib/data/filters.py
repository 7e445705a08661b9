"""Rows of a loss table that are not to be modelled: what the study's filters drop."""

import numpy as np

from oprisk_lib.data.account import Account
from oprisk_lib.data.columns import Casting
from oprisk_lib.data.settings import DataSettings
from oprisk_lib.data.taxonomy import TAXONOMIES
from oprisk_lib.errors import InputError
from oprisk_lib.formats import listing
from oprisk_lib.reading.table import Column
from oprisk_lib.reading.text import caseless, quote

YES = (
    *("true", "yes", "y", "1", "x", "si", "sí", "s", "sim", "oui", "ja", "j"),
    *("verdadero", "verdadeiro", "vrai", "wahr"),
)
_NO = ("false", "no", "n", "0", "não", "nao", "non", "nein", "falsch", "faux", "falso")


class Filters:
    """Applies `data.include` and `data.exclude`, and notices values that no table holds."""

    def __init__(self, settings: DataSettings) -> None:
        self.rules = {"include": settings.include, "exclude": settings.exclude}
        self.mappings = category_mappings(settings)
        self.matched: set[tuple[str, str, str]] = set()
        self.seen: dict[str, list[str]] = {}

    def dropped(self, casting: Casting) -> np.ndarray:
        table = casting.table
        dropped = np.zeros(len(table), dtype=bool)
        for kind, rules in self.rules.items():
            for name, values in rules.items():
                column = casting.cast.get(name) or table.column(name, f"data.{kind}")
                role = next((role for role in TAXONOMIES if casting.cast.get(role) is column), None)
                table.used.append(column)
                cells = column.text.unique().tolist()
                self.seen.setdefault(name, []).extend(cells[:20])
                meaning = self._meanings([*cells, *values], role)
                present = {meaning[cell] for cell in cells}
                self.matched |= {(kind, name, one) for one in values if meaning[one] in present}
                listed = _holds(column, meaning, {meaning[value] for value in values})
                dropped |= ~listed if kind == "include" else listed
                verb = "is" if kind == "include" else "is not"
                table.reading.append(("Filter", f"{column.name} {verb} {' or '.join(values)}"))
        # The cells of a misshapen row are out of place: it is for the user to judge.
        return dropped & (table.misshapen == 0)

    def _meanings(self, texts: list[str], role: str | None) -> dict[str, str]:
        if role:
            labels = TAXONOMIES[role].standardise(texts, self.mappings[role])
            return {text: caseless(label) for text, label in labels.items()}
        plain = {text: caseless(text) for text in texts}
        # Yes and no match a flag however it is spelt. Other values are compared as they are.
        for truth, spellings in (("true", YES), ("false", _NO)):
            if {*spellings[:2]} & {*plain.values()}:
                plain = {text: truth if said in spellings else said for text, said in plain.items()}
        return plain

    def check(self, account: Account) -> None:
        """A misspelt value would drop or keep the wrong rows without a sign."""
        for kind, rules in self.rules.items():
            for name, values in rules.items():
                missing = [value for value in values if (kind, name, value) not in self.matched]
                if not missing:
                    continue
                cause = f"No row has {listing(map(quote, missing))} in column {quote(name)}"
                if kind == "include":
                    held = listing(map(quote, dict.fromkeys(self.seen[name])), 15)
                    raise InputError(f"{cause}, which holds {held}. Correct data.include.")
                account.find("filter-matches-nothing", f"{cause}.")


def _holds(column: Column, meaning: dict[str, str], wanted: set[str]) -> np.ndarray:
    return column.text.isin([text for text in meaning if meaning[text] in wanted]).to_numpy()


def category_mappings(settings: DataSettings) -> dict[str, dict[str, str]]:
    return {"business_line": settings.business_lines, "event_type": settings.event_types}
