"""The parts of the bank that a setting names, as `data.threshold` and `data.coverage` do.

An entry's *scope* is the labels that it names. It applies to the losses that have them all.
"""

from collections import Counter
from collections.abc import Iterable
from itertools import combinations
from pathlib import PurePath
from typing import NamedTuple, TypeVar

import numpy as np
import pandas as pd

from oprisk_lib.data.settings import DataSettings, Scoped
from oprisk_lib.data.taxonomy import TAXONOMIES
from oprisk_lib.errors import InputError
from oprisk_lib.formats import ALL_LOSSES, listing, sentence_case
from oprisk_lib.reading.text import caseless, quote

S = TypeVar("S", bound=Scoped)
Scope = tuple[tuple[str, str], ...]  # Pairs such as ("entity", "Leasing"), in `Scoped`'s order.

OTHERS = "Other losses"


class Group(NamedTuple):
    """The losses to which the same `scopes` apply, by the positions of their `rows`."""

    name: str
    scopes: tuple[Scope, ...]
    rows: np.ndarray


def scope_of(entry: Scoped) -> Scope:
    """The labels that an entry names."""
    return tuple(entry.scope.items())


def title(scope: Scope) -> str:
    """A name for the losses of a scope, such as 'Retail Banking / entity Leasing'."""
    words = [label if key in TAXONOMIES else f"{key} {label}" for key, label in scope]
    name = " / ".join(words)
    return name if scope[0][0] in TAXONOMIES else sentence_case(name)


def group_losses(entries: Iterable[Scoped], losses: pd.DataFrame) -> list[Group]:
    """The `losses`, grouped by the scopes of the `entries` that apply to them."""
    stated = {scope_of(entry) for entry in entries}
    named = {pair for scope in stated for pair in scope}
    if not named:
        return [Group(ALL_LOSSES, tuple(stated), np.arange(len(losses)))]

    columns = {}
    for key in Scoped.model_fields:
        labels = [label for its_key, label in named if its_key == key]
        if labels:
            columns[key] = losses[key].astype("str").where(losses[key].isin(labels), "")
    members: dict[tuple[Scope, ...], list[np.ndarray]] = {}
    for values, rows in losses.groupby([*columns.values()]).indices.items():
        pairs = list(zip(columns, values if len(columns) > 1 else [values], strict=True))
        subsets = (one for size in range(len(pairs) + 1) for one in combinations(pairs, size))
        scopes = tuple(scope for scope in subsets if scope in stated)
        members.setdefault(scopes, []).append(rows)

    # A business line and an event type may have the same label.
    uses = Counter([OTHERS, *(title((pair,)) for pair in named)])
    groups = []
    for scopes in sorted(members):
        scope = tuple(dict.fromkeys(sum(scopes, ())))
        name = title(scope) if scope else OTHERS
        if any(uses[label] > 1 for _, label in scope):
            name += f" ({', '.join(dict(scope))})"
        groups.append(Group(name, scopes, np.concatenate(members[scopes])))
    return groups


def group_names(groups: list[Group]) -> pd.Categorical:
    """The name of each loss's group."""
    codes = np.zeros(sum(len(group.rows) for group in groups), np.intp)
    for code, group in enumerate(groups):
        codes[group.rows] = code
    return pd.Categorical.from_codes(codes, [group.name for group in groups])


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
