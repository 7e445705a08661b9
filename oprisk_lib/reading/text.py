"""Comparing and quoting the words of a user's file."""

import re
import unicodedata
from functools import lru_cache

# Cells that say "nothing here", in lower case.
BLANKS = frozenset({"", "na", "n/a", "n.a.", "n/d", "#n/a", "nan", "nat", "null", "none", r"\n"})
# What a spreadsheet shows for a formula that failed, in any language.
ERRORS = r"#[¡¿]?[A-ZÁ-Ú/0]{2,12}[!?]|#N/?[ABDV]|#NOM\w*|#ERROR|Err:5[0-9]{2}"
DASHES = frozenset({"-", "--", "–", "—", "−"})

_INVISIBLE = re.compile(r"\x1b\[[\d;]*m|[\x00-\x1f\x7f-\x9f\u200b\ufeff\u202a-\u202e\u2066-\u2069]")


def tidy(text: str) -> str:
    """The text as typed, on one line and without the characters that steer a terminal."""
    one_line = " ".join(unicodedata.normalize("NFC", text).split())
    return _INVISIBLE.sub("", one_line).strip()


def caseless(text: str) -> str:
    return tidy(text).casefold()


@lru_cache(maxsize=4096)
def words(text: str) -> str:
    """Plain lower-case words: 'PérdidaNeta_1' gives 'perdida neta 1'."""
    bare = "".join(
        letter
        for letter in unicodedata.normalize("NFKD", tidy(text))
        if not unicodedata.combining(letter)
    )
    spaced = re.sub(r"(?<=[a-z])(?=[A-Z])|(?<=[A-Z]{2})(?=[A-Z][a-z]{2})", " ", bare)
    return " ".join(re.findall(r"[^\W\d_]+|\d+", spaced.casefold()))


def quote(text: str) -> str:
    shown = tidy(text[:200])
    return f"'{shown[:57]}...'" if len(shown) > 60 else f"'{shown}'"
