"""Matching the labels that a setting names to those of the losses."""

from pathlib import PurePath
from typing import TypeVar

import pandas as pd

from oprisk_lib.data.settings import DataSettings, Scoped
from oprisk_lib.data.taxonomy import TAXONOMIES
from oprisk_lib.errors import InputError
from oprisk_lib.formats import listing
from oprisk_lib.reading.text import caseless, quote

S = TypeVar("S", bound=Scoped)


def with_loss_labels(
    entries: list[S], setting: str, settings: DataSettings, postings: pd.DataFrame
) -> list[S]:
    """The `entries` of a `setting`, such as "threshold", with labels spelt as the losses have them.

    A label that no loss has is refused: the entry would be ignored without a sign.
    """
    keys = {key for entry in entries for key in entry.scope}
    held = {
        key: {caseless(label): label for label in postings[key].unique() if label} for key in keys
    }

    def match(key: str, given: str) -> str:
        meant = [PurePath(given).name if key == "file" else given]
        if key in TAXONOMIES:
            meant += TAXONOMIES[key].standardise(meant, settings.category_mappings[key]).values()
        found = [held[key][caseless(one)] for one in meant if caseless(one) in held[key]]
        names = f"{settings.section}.{setting} names the {key} {quote(given)}"
        if not found:
            labels = listing(map(quote, sorted(held[key].values())), 15)
            raise InputError(f"{names}, which no loss has. The losses have {labels or 'none'}.")
        if key == "file" and [path.name for path in settings.files].count(found[0]) > 1:
            raise InputError(
                f"{names}, and several have that name. Rename them, or tell their losses apart by "
                "an entity."
            )
        return found[0]

    return [
        entry.model_copy(update={key: match(key, given) for key, given in entry.scope.items()})
        for entry in entries
    ]
