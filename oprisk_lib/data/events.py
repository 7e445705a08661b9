"""Postings of one event are one loss, dated by the first."""

import numpy as np
import pandas as pd

from oprisk_lib.data.account import Account
from oprisk_lib.data.settings import DataSettings
from oprisk_lib.data.taxonomy import TAXONOMIES, UNASSIGNED
from oprisk_lib.formats import listing, plural
from oprisk_lib.reading.table import OpenQuestionError
from oprisk_lib.reading.text import quote

_CANCELLED = 1e-13  # What floating point leaves of postings that cancel, relative to their size.
_MANY_POSTINGS = 20


def number_events(postings: pd.DataFrame, settings: DataSettings, account: Account) -> pd.DataFrame:
    """Add each posting's `event` and `event_date`. One without an id is an event of its own."""
    has_id = (postings["event_id"] != "").to_numpy()
    if not has_id.any():
        return postings.assign(event=np.arange(len(postings)), event_date=postings["date"])
    codes, ids = pd.factorize(postings["event_id"])
    _check_shared_ids(np.bincount(codes[has_id], minlength=len(ids)), ids, account)
    postings = postings.assign(event=np.where(has_id, codes, len(ids) + np.arange(len(postings))))
    if postings["table"].nunique() > 1:
        _check_ids_across_tables(postings[has_id], settings, account)
    return postings.assign(event_date=postings.groupby("event")["date"].transform("min"))


def _check_shared_ids(counts: np.ndarray, ids: pd.Index, account: Account) -> None:
    """A stand-in such as 999999 or MIGRATED would turn many small losses into one large one."""
    if counts.max() >= max(_MANY_POSTINGS, 0.01 * counts.sum()):
        account.find(
            "event-of-many-postings",
            f"Event {quote(ids[counts.argmax()])} has {counts.max():,} postings, which were added "
            "up as one loss.",
        )


def _check_ids_across_tables(
    postings: pd.DataFrame, settings: DataSettings, account: Account
) -> None:
    """Files that each number their events from 1, or that overlap, must not be merged by id."""
    events = postings.drop_duplicates(["table", "event"])
    shared = events.duplicated("event", keep=False)
    if not shared.any():
        return
    ids = events["event_id"][shared].unique()
    cause = f"The same event ids are in several files or sheets: {listing(map(quote, ids[:5]))}"
    if shared.groupby(events["table"]).mean().min() > 0.5 and not settings.columns.event_id:
        raise OpenQuestionError(
            f"{cause}. Set data.columns.event_id to their column if these are further postings of "
            "the same events, or to false if each file numbers its own. If the files overlap, "
            "remove the overlap.",
            "data.columns.event_id",
            [account.columns.get("event_id"), False],
        )
    account.find(
        "events-across-files",
        f"{cause} ({len(ids):,} in all). The postings of each were added up as one loss.",
    )


def net_losses(postings: pd.DataFrame, account: Account) -> pd.DataFrame:
    """One row for each event, in order of date, with its `amount` net of recoveries."""
    account.change("provisions", amount=postings["provision"].sum())
    account.change("recoveries", amount=-postings["recovery"].sum())
    if "bank_size" in postings:  # As it was on the day that dates the event.
        by_date = postings.sort_values("date", kind="stable").groupby("event")
        postings = postings.assign(bank_size=by_date["bank_size"].transform("first"))
    postings = postings.assign(
        date=postings["event_date"],
        amount=postings["amount"] + postings["provision"] - postings["recovery"],
        size=postings["amount"].abs() + postings["provision"].abs() + postings["recovery"].abs(),
    )
    further = postings.duplicated("event") if _has_ids(postings) else np.zeros(len(postings), bool)
    labels = [
        "event_id",
        "file",
        *TAXONOMIES,
        *postings.columns.intersection(["entity", "bank_size"]),
    ]
    losses = postings.loc[~further, ["event", "table", "line", "date", "amount", "size", *labels]]
    if further.any():
        account.change("merged_postings", -further.sum())
        losses = losses.set_index("event")
        losses[["amount", "size"]] = postings.groupby("event")[["amount", "size"]].sum()
        losses.update(_cells(postings[postings.duplicated("event", keep=False)], account))
    losses["amount"] = losses["amount"].mask(
        losses["amount"].abs() < _CANCELLED * losses["size"], 0
    )
    # There are few distinct days, and NumPy sorts small integers in linear time.
    ranks, days = pd.factorize(losses["date"], sort=True)
    order = np.argsort(ranks.astype(np.min_scalar_type(len(days))), kind="stable")
    return losses.take(order).reset_index(drop=True)


def _has_ids(postings: pd.DataFrame) -> bool:
    return bool((postings["event_id"] != "").any())


def _cells(postings: pd.DataFrame, account: Account) -> pd.DataFrame:
    """An event belongs where its largest labelled posting does."""
    postings = postings.sort_values("amount", ascending=False, kind="stable")
    labels = postings[list(TAXONOMIES)].replace(UNASSIGNED, np.nan).groupby(postings["event"])
    split = (labels.nunique() > 1).any(axis="columns")
    if split.any():
        ids = postings["event_id"][postings["event"].isin(split.index[split])].unique()
        account.find(
            "events-across-cells",
            f"The postings of {plural(len(ids), 'event')} differ in business line or event type, "
            f"as in {listing(map(quote, ids[:5]))}. Each went to the cell of its largest posting.",
        )
    return labels.first()
