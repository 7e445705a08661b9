"""Which losses were added, removed, restated or reclassified between two histories.

Losses are paired by event id. Those without one go by date, cell and amount before indexing.
"""

from typing import Any

import numpy as np
import pandas as pd

from oprisk_lib.data import LossHistory
from oprisk_lib.data.describe import CELL

MOST_LISTED = 10
_BITS = 36  # Amounts that agree to eleven digits differ only by the order of some sum.


def loss_changes(before: LossHistory, after: LossHistory) -> dict[str, Any]:
    """For each kind: how many, their effect on the total before indexing, and the largest."""
    old, new = _losses(before), _losses(after)
    if not _share_ids(old, new):
        old["id"] = new["id"] = ""
    same, old, new = _paired(old, new, ["id", "date", *CELL, "size"])
    reclassified, old, new = _paired(old, new, ["id", "date", "size"])
    restated, old, new = _paired(old, new, ["id", "date", *CELL])
    changed, old, new = _paired(old, new, ["id"], by_id_alone=True)
    added, removed = new.rename(columns={"nominal": "after"}), old.assign(before=old["nominal"])
    late = added["date"].between(str(before.start), str(before.end))
    withdrawn = removed["date"].between(str(after.start), str(after.end))
    kinds = {
        "added_outside_window": added[~late],
        "added": added[late],
        "removed_outside_window": removed[~withdrawn],
        "removed": removed[withdrawn],
        "restated": pd.concat([restated, changed]),
        "reclassified": reclassified,
    }
    return {"unchanged": len(same)} | {kind: _summary(rows) for kind, rows in kinds.items()}


def _losses(history: LossHistory) -> pd.DataFrame:
    """The largest first, so that of several on one day and cell the largest are paired."""
    events = history.events.assign(event_id=history.events.get("event_id", ""))
    events = events[["date", *CELL, "nominal", "event_id"]].assign(id=events["event_id"])
    events = events.astype(dict.fromkeys([*CELL, "id"], object))
    mantissa, exponent = np.frexp(events["nominal"].to_numpy())
    events = events.assign(size=np.ldexp(np.round(mantissa * 2**_BITS), exponent - _BITS))
    return events.sort_values("nominal", ascending=False, kind="stable")


def _share_ids(old: pd.DataFrame, new: pd.DataFrame) -> bool:
    """Not if only one history has ids, or if each export numbers its events afresh."""
    alike = _paired(old, new, ["date", "size"])[0]
    kept = _paired(old, new, ["id", "date", "size"])[0]
    return all((side["id"] != "").any() for side in (old, new)) and 2 * len(kept) >= len(alike)


def _paired(
    old: pd.DataFrame, new: pd.DataFrame, keys: list[str], by_id_alone: bool = False
) -> tuple[pd.DataFrame, pd.DataFrame, pd.DataFrame]:
    """The losses that agree on `keys`, one to one, and those left on each side."""
    left, right = (
        side[keys].assign(turn=side.groupby(keys).cumcount(), row=side.index) for side in (old, new)
    )
    pairs = left.merge(right, on=[*keys, "turn"])
    if by_id_alone:
        pairs = pairs[pairs["id"] != ""]
    ours, theirs = pairs["row_x"].to_numpy(), pairs["row_y"].to_numpy()
    both = new.loc[theirs].rename(columns={"nominal": "after"})
    return both.assign(before=old["nominal"].loc[ours].to_numpy()), old.drop(ours), new.drop(theirs)


def _summary(rows: pd.DataFrame) -> dict[str, Any]:
    rows = rows.reindex(columns=["event_id", "date", *CELL, "before", "after"])
    change = rows["after"].fillna(0) - rows["before"].fillna(0)
    ranked = rows.assign(weight=change.abs()).sort_values(
        ["weight", "after"], ascending=False, kind="stable"
    )
    largest = ranked.head(MOST_LISTED).drop(columns="weight")
    largest = largest.assign(date=largest["date"].dt.strftime("%Y-%m-%d")).astype(object)
    records = largest.where(largest.notna() & (largest != ""), None).to_dict("records")
    return {"events": len(rows), "change": float(change.sum()), "largest": records}
